"""The elimination of the normal effects of each subject or day.

Rows with the covariance I + Z Z' in each group are whitened by its symmetric inverse root, I - U diag(f) U', where
U U' = I - (I + Z Z')^-1.
"""

import numpy as np

from ....support.arrays import Array
from ....support.groups import Groups


class Elimination:
    """One step of whitening. `columns` (N, m) is Z, for standard normal effects."""

    def __init__(self, groups: Groups, columns: Array) -> None:
        self.groups, self.columns, self._stacks = groups, columns, groups.stacks(columns)
        self._roots, self._shrunk, log_dets = [], [], []
        for z in self._stacks:
            tall = z.shape[1] > z.shape[2]
            values, vectors = np.linalg.eigh(z.mT @ z if tall else z @ z.mT)
            values = np.maximum(values, 0.0)[:, None]
            size = np.sqrt(1 + values)
            root = z @ (vectors / size) if tall else vectors * (np.sqrt(values) / size)
            self._roots.append(root)
            self._shrunk.append(root * (size / (1 + size)))
            log_dets.append(np.log1p(values).sum(axis=(1, 2)))
        self.log_det = groups.by_run(log_dets)

    def whiten(self, values: Array) -> Array:
        """Multiply (N, c) by the symmetric inverse root."""
        stacks = []
        for stack, root, shrunk in zip(self.groups.stacks(values), self._roots, self._shrunk, strict=True):
            if 2 * root.shape[2] > root.shape[1] < values.shape[1]:  # short groups: one product costs less than two
                stacks.append((np.eye(root.shape[1]) - shrunk @ root.mT) @ stack)
            else:
                taken = shrunk @ (root.mT @ stack)
                stacks.append(np.subtract(stack, taken, out=taken))
        return self.groups.rows(stacks)

    @property
    def root(self) -> Array:
        """U, with a row for each row."""
        return self.groups.rows(self._roots)

    def information(self) -> Array:
        """The sum over groups of Z'(I + Z Z')^-1 Z."""
        total = self.columns.T @ self.columns
        for z, root in zip(self._stacks, self._roots, strict=True):
            absorbed = (root.mT @ z).reshape(-1, z.shape[2])
            total -= absorbed.T @ absorbed
        return total

    def products(self, values: Array) -> Array:
        """Each group's Z' values, as (groups, m, c)."""
        return self.groups.by_run(z.mT @ own for z, own in zip(self._stacks, self.groups.stacks(values), strict=True))

    def posterior(self, values: Array) -> tuple[Array, Array]:
        """The effects' means (groups, m, c) given each column of `values` as the rows, and their covariances."""
        covariance = np.linalg.inv(np.eye(self.columns.shape[1]) + self.products(self.columns))
        return covariance @ self.products(values), covariance
