"""The paper's residual, whose only effects are the scores. It is whitened in NumPy, so that its fits load no compiler.

Rows with the covariance I + Z Z' are whitened by its symmetric inverse root, I - U diag(f) U', where
U U' = I - (I + Z Z')^-1.
"""

import numpy as np

from ....support.arrays import Array
from ....support.groups import Groups


class Elimination:
    """`KalmanFilter` for the loadings (N, m) on each subject's effects alone, beside white noise of these variances."""

    def __init__(self, subjects: Groups, loadings: Array, noise: Array) -> None:
        self._subjects, self._sd, self._even = subjects, np.sqrt(noise)[:, None], bool((noise == 1).all())
        z = loadings / self._sd
        values, vectors = np.linalg.eigh(subjects.gram(z, z))
        size = np.sqrt(1 + np.maximum(values, 0.0))
        self._root, self._shrinking = subjects.times(z, vectors / size[:, None]), (size / (1 + size))[:, :, None]
        self.log_det = 2 * np.log(size).sum(axis=1) + subjects.sums(np.log(noise))

    def whiten(self, values: Array) -> Array:
        """Multiply (N, c) by an inverse root of R."""
        return self._symmetric(values if self._even else values / self._sd)

    def solve(self, whitened: Array) -> Array:
        """R^-1 values, from the whitened values."""
        return self._symmetric(whitened) / self._sd

    @property
    def diagonal(self) -> Array:
        """That of R^-1."""
        return (1 - np.einsum("nm,nm->n", self._root, self._root)) / self._sd[:, 0] ** 2

    def _symmetric(self, values: Array) -> Array:
        taken = self._subjects.times(self._root, self._shrinking * self._subjects.gram(self._root, values))
        return np.subtract(values, taken, out=taken)
