"""Subjects' means of predictors as further candidates, so that effects within and between subjects may differ."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from .arrays import Array
from .moments import Moments

# A mean is offered when this share of the variance or more lies on each side, beyond what chance would give any column.
LEAST_SHARE = 0.05
SIGNIFICANCE = 1e-3


@dataclass(frozen=True)
class SubjectMeans:
    """mean(x)_i = centre + n_i / (n_i + ratio) * (xbar_i - centre), the best linear predictor of the true mean.

    Attributes:
        columns: (M,) positions in `Rows.values`.
        ratio: (M,) variance within subjects over variance between them.
        centre, scale: (M,) the overall mean of the column, and the SD of the shrunken means.
    """

    columns: Array
    ratio: Array
    centre: Array
    scale: Array

    def standardized(self, moments: Moments) -> Array:
        """(I, M)"""
        counts = moments.counts[:, None]
        return counts / (counts + self.ratio) * (moments.subject_means[:, self.columns] - self.centre) / self.scale


def learn_subject_means(moments: Moments, offer: bool) -> SubjectMeans:
    """Choose the columns by a one-way analysis of variance."""
    counts = moments.counts
    n_rows, n_subjects = counts.sum(), len(counts)
    if not offer or n_rows == n_subjects:
        return SubjectMeans(np.empty(0, dtype=int), np.empty(0), np.empty(0), np.empty(0))
    within = moments.within_squares / (n_rows - n_subjects)
    mean_square = moments.between_squares / (n_subjects - 1)
    between = (mean_square - within) * (n_subjects - 1) / (n_rows - counts @ counts / n_rows)
    columns = 1 + np.flatnonzero((np.minimum(within, between) > LEAST_SHARE * (within + between))[1:])
    columns = columns[
        fdtrc(n_subjects - 1, n_rows - n_subjects, mean_square[columns] / within[columns]) < SIGNIFICANCE / len(within)
    ]
    unscaled = SubjectMeans(columns, within[columns] / between[columns], moments.mean[columns], np.ones(len(columns)))
    scale = np.sqrt(counts @ unscaled.standardized(moments) ** 2 / (n_rows - 1))
    return SubjectMeans(columns, unscaled.ratio, unscaled.centre, scale)
