"""Means and variances of every column, overall and by subject, from one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..support.arrays import Array, group_sums
from .rows import Rows, Source, series_keys


@dataclass(frozen=True)
class Moments:
    """The means and sums of squares from which the scaling and the subjects' means are learnt.

    Attributes:
        counts: (I,) rows of each subject.
        subject_means: (I, 1 + P), the response first.
        mean, squares: (1 + P,) the overall mean, and the sum of squares about it.
        day_share: (I,) the sum of the squared shares of a subject's days in its rows; 1 without days.
        n_series: The number of days of all subjects, or without days that of the subjects.
        day_squares: (1 + P,) the part of the sum of squares that lies between the days of one subject.
    """

    counts: Array
    subject_means: Array
    mean: Array
    squares: Array
    day_share: Array
    n_series: int
    day_squares: Array

    @classmethod
    def of(cls, rows: Source, series: Callable[[Source], Array] = series_keys) -> "Moments":
        """Pool the moments of the chunks, each taken about its own mean to keep precision."""
        keys, first, lengths = np.unique(series(rows), return_index=True, return_counts=True)
        chunks, sums = [], None
        for present, part, *overall in rows.map(partial(_chunk_moments, series)):
            sums = np.zeros((len(keys), part.shape[1])) if sums is None else sums
            sums[np.searchsorted(keys, present)] += part
            chunks.append(overall)
        assert sums is not None
        sizes, means, squares = (np.array(part) for part in zip(*chunks, strict=True))
        mean, owner, n = sizes @ means / sizes.sum(), rows.subject[first], len(rows.labels)
        counts = np.bincount(rows.subject, minlength=n)
        own = group_sums(sums, owner, n) / counts[:, None]
        return cls(
            counts,
            own,
            mean,
            squares.sum(axis=0) + sizes @ (means - mean) ** 2,
            day_share=np.bincount(owner, lengths**2, n) / counts**2,
            n_series=len(keys),
            day_squares=lengths @ (sums / lengths[:, None] - own[owner]) ** 2,
        )

    def of_subjects(self, chosen: Array) -> "Moments":
        """The same with only the chosen subjects' own figures. The sums of squares stay those of all subjects."""
        own = {name: getattr(self, name)[chosen] for name in ("counts", "subject_means", "day_share")}
        return replace(self, **own)

    @property
    def sd(self) -> Array:
        """Each column's standard deviation over all rows."""
        return np.sqrt(self.squares / (self.counts.sum() - 1))

    @property
    def usable_sd(self) -> Array:
        """The same, but 1 for a constant column, as in some training folds. It is all zeros after centring."""
        return np.where(self.sd > 1e-14 * np.abs(self.mean), self.sd, 1.0)

    @property
    def between_squares(self) -> Array:
        """The part of each column's sum of squares that lies between subjects."""
        return self.counts @ (self.subject_means - self.mean) ** 2

    @property
    def within_squares(self) -> Array:
        """The part that lies within subjects; exactly zero for a column that is constant within each."""
        within = self.squares - self.between_squares
        return np.where(within > 1e-9 * self.squares, within, 0.0)


def _chunk_moments(series: Callable[[Source], Array], rows: Rows) -> tuple[Array, Array, int, Array, Array]:
    present, subject = np.unique(series(rows), return_inverse=True)
    mean = (values := rows.net_values).mean(axis=0)
    centred = np.subtract(values, mean, order="C")
    sums = group_sums(centred, subject, len(present)) + np.bincount(subject)[:, None] * mean
    return present, sums, len(subject), mean, np.einsum("np,np->p", centred, centred)
