"""Means and variances of every column, overall and by subject, from one pass over the rows."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, group_sums
from .rows import Rows, Source


@dataclass(frozen=True)
class Moments:
    """Attributes:
    counts: (I,) rows of each subject.
    subject_means: (I, 1 + P), the response first.
    mean, squares: (1 + P,) the overall mean, and the sum of squares about it.
    """

    counts: Array
    subject_means: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, rows: Source) -> "Moments":
        counts = np.bincount(rows.subject, minlength=len(rows.labels))
        chunks, sums = [], None
        for present, part, *overall in rows.map(_chunk_moments):
            sums = np.zeros((len(counts), part.shape[1])) if sums is None else sums
            sums[present] += part
            chunks.append(overall)
        assert sums is not None
        sizes, means, squares = (np.array(part) for part in zip(*chunks, strict=True))
        mean = sizes @ means / sizes.sum()
        return cls(counts, sums / counts[:, None], mean, squares.sum(axis=0) + sizes @ (means - mean) ** 2)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.squares / (self.counts.sum() - 1))

    @property
    def between_squares(self) -> Array:
        return self.counts @ (self.subject_means - self.mean) ** 2

    @property
    def within_squares(self) -> Array:
        """Exactly zero for a column that is constant within every subject."""
        within = self.squares - self.between_squares
        return np.where(within > 1e-9 * self.squares, within, 0.0)


def _chunk_moments(rows: Rows) -> tuple[Array, Array, int, Array, Array]:
    present, subject = np.unique(rows.subject, return_inverse=True)
    mean = rows.values.mean(axis=0)
    centred = np.subtract(rows.values, mean, order="C")
    sums = group_sums(centred, subject, len(present)) + np.bincount(subject)[:, None] * mean
    return present, sums, len(subject), mean, np.einsum("np,np->p", centred, centred)
