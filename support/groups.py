"""Matrix products within each of many runs of consecutive rows, without a loop over the runs."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array

# Runs whose lengths are within this ratio are padded to one length, and then handled as one stack.
_PADDING = 1.3


class Groups:
    """Runs of consecutive rows, of the given positive lengths."""

    def __init__(self, counts: Array) -> None:
        self.counts, self.starts = counts, np.cumsum(counts) - counts
        self.codes, self.edges = np.repeat(np.arange(len(counts)), counts), np.append(self.starts, counts.sum())
        self._cuts: dict[int, Array] = {}
        self._even = bool((counts == counts[0]).all())
        bucket = (np.log(np.maximum(counts / counts.min(), 1)) / np.log(_PADDING)).astype(int)
        self._members = [np.flatnonzero(bucket == number) for number in np.unique(bucket)]
        self._rows = []
        for members in self._members:
            steps = np.arange(counts[members].max())
            self._rows.append(np.where(steps < counts[members, None], self.starts[members, None] + steps, -1))

    @classmethod
    def of(cls, keys: Array) -> "Groups":
        """The runs of equal keys."""
        return cls(np.diff(np.flatnonzero(np.diff(keys)), prepend=-1, append=len(keys) - 1))

    def __len__(self) -> int:
        return len(self.counts)

    def sums(self, values: Array) -> Array:
        """The sum of each run's rows."""
        return self._adding @ values if values.ndim == 2 else np.add.reduceat(values, self.starts)

    @cached_property
    def _adding(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.codes)), np.arange(len(self.codes)), self.edges))

    def cut(self, longest: int) -> Array:
        """The first rows of even pieces of the runs, of which none has more than `longest`; and the end."""
        if longest not in self._cuts:
            pieces = -(-self.counts // longest)
            run = np.repeat(np.arange(len(self)), pieces)
            rank = np.arange(len(run)) - (np.cumsum(pieces) - pieces)[run]
            self._cuts[longest] = np.append(self.starts[run] + rank * self.counts[run] // pieces[run], len(self.codes))
        return self._cuts[longest]

    def stacks(self, values: Array) -> list[Array]:
        """Rows (N, c) as a few stacks (runs, length, c), padded with zeros. They may share memory with `values`."""
        if self._even:
            return [values.reshape(len(self), self.counts[0], values.shape[1])]
        stacks = [np.take(values, rows, axis=0) for rows in self._rows]
        for stack, rows in zip(stacks, self._rows, strict=True):
            stack[rows < 0] = 0.0
        return stacks

    def rows(self, stacks: list[Array]) -> Array:
        """The inverse of `stacks`. A stack with fewer columns than the others is filled with zeros."""
        width = max(stack.shape[2] for stack in stacks)
        if self._even:
            return stacks[0].reshape(len(self.codes), width)
        result = np.zeros((len(self.codes) + 1, width))  # the spare row takes the padding
        for stack, rows in zip(stacks, self._rows, strict=True):
            result[rows, : stack.shape[2]] = stack
        return result[:-1]

    def by_run(self, stacks: Iterable[Array]) -> Array:
        """One value or matrix for each run, from those of each stack."""
        result = None
        for stack, members in zip(stacks, self._members, strict=True):
            if len(self._members) == 1:
                return stack
            result = np.empty((len(self), *stack.shape[1:])) if result is None else result
            result[members] = stack
        assert result is not None
        return result

    def gram(self, left: Array, right: Array) -> Array:
        """Each run's product `left' right`, as (runs, a, b)."""
        return self.by_run(a.mT @ b for a, b in zip(self.stacks(left), self.stacks(right), strict=True))

    def times(self, values: Array, matrices: Array) -> Array:
        """Each row of `values` (N, a) times its run's matrix (runs, a, b)."""
        pairs = zip(self.stacks(values), self._members, strict=True)
        return self.rows([stack @ (matrices if self._even else matrices[members]) for stack, members in pairs])
