"""The rows as blocks of whole subjects, in order of subject, day and time."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..support.arrays import Array
from ..support.errors import DataError
from ..support.policy import POLICY, Policy
from .rows import Rows, Source, chunks, series_keys

_BLOCK_ROWS = 8192


class Blocks:
    """Can be iterated many times. A stream, whose subjects may lie anywhere, is first sorted into temporary files."""

    def __init__(self, source: Source, policy: Policy = POLICY) -> None:
        self.source, self.policy = source, policy

    def __iter__(self) -> Iterator[Rows]:
        if isinstance(self.source, Rows):
            return map(self.source.take, self._orders)
        return (self._read(path) for path in sorted(self._folder.iterdir()))

    @cached_property
    def sample(self) -> "tuple[Array, Blocks] | None":
        """Evenly spaced subjects, marked (I,), with the rows of some of their days. None if that saves little."""
        source, policy, n_rows = self.source, self.policy, len(self.source.time)
        if n_rows < 2 * policy.sample_rows:
            return None
        n, target = len(source.labels), max(policy.sample_rows, n_rows / policy.sample_thinning)
        keys, first, sizes = np.unique(series_keys(source), return_index=True, return_counts=True)
        owner = source.subject[first]
        least = np.minimum(policy.sample_days / np.bincount(owner), 1)[owner]  # each series' share, at the fewest days
        wanted = min(max(round(n * target / float(sizes @ least)), policy.sample_subjects), n)
        chosen = np.isin(np.arange(n), np.linspace(0, n - 1, wanted).round())
        share = np.clip(target * n / wanted / n_rows, least, 1)
        rank = np.arange(len(keys)) - np.searchsorted(owner, owner)
        kept = chosen[owner] & (np.ceil((rank + 1) * share) > np.ceil(rank * share))
        if 2 * sizes[kept].sum() > n_rows:
            return None
        parts = [block.take(np.isin(series_keys(block), keys[kept])) for block in self]
        return chosen, Blocks(Rows.joined(parts).of_subjects(chosen), policy)

    @cached_property
    def _block_of(self) -> Array:
        counts = np.bincount(self.source.subject, minlength=len(self.source.labels))
        pairs = round(counts.sum() / _BLOCK_ROWS / 2 + 0.25)  # even blocks, in pairs, keep two threads busy
        return (2 * np.cumsum(counts) - counts) * pairs // counts.sum()

    @cached_property
    def _orders(self) -> list[Array]:
        order = np.lexsort((self.source.time, series_keys(self.source)))
        return np.split(order, 1 + np.flatnonzero(np.diff(self._block_of[self.source.subject[order]])))

    @cached_property
    def _folder(self) -> Path:
        folder = Path(tempfile.mkdtemp(prefix="flcm-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        for rows in chunks(self.source):
            day = np.zeros(len(rows.time)) if rows.day is None else rows.day
            table = np.column_stack([rows.time, rows.subject, day, rows.position, *rows.extras.values(), rows.values])
            self._extras = list(rows.extras)
            self._width, block = table.shape[1], self._block_of[rows.subject]
            order = np.argsort(block, kind="stable")
            for own in np.split(order, 1 + np.flatnonzero(np.diff(block[order]))):
                try:
                    with (folder / f"{block[own[0]]:09d}").open("ab") as file:
                        file.write(table[own].tobytes())
                except OSError as error:
                    raise DataError(
                        f"Cannot sort the rows into {folder}: {error.strerror}. Set TMPDIR to a folder with more room."
                    ) from error
        return folder

    def _read(self, path: Path) -> Rows:
        table = np.fromfile(path).reshape(-1, self._width)
        subject, day, position = table[:, 1:4].T.astype(np.intp)
        extras = {name: table[:, place] for place, name in enumerate(self._extras, 4)}
        rows = Rows(table[:, 4 + len(extras) :], table[:, 0], subject, self.source.labels, position, extras=extras)
        if self.source.day is not None:
            rows = replace(rows, day=day, days=self.source.days)
        return rows.take(np.lexsort((position, rows.time, series_keys(rows))))
