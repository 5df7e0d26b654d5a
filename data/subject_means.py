"""Subjects' means of predictors as further candidates, so that effects within and between subjects may differ."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..support.arrays import Array
from ..support.policy import Policy
from .moments import Moments
from .rows import Source


@dataclass(frozen=True)
class SubjectMeans:
    """mean(x)_i = centre + reliability_i * (xbar_i - centre), the best linear predictor of the true mean.

    Attributes:
        columns: (M,) positions in `Rows.values`.
        ratio: (M,) variance between rows over variance between subjects.
        centre, scale: (M,) the overall mean of the column, and the SD of the shrunken means.
        day_ratio: (M,) variance between days over variance between subjects.
        true_variance: (M,) that of the true means, in units of `scale`. Files of version 1 lack it.
        correlation: (M, M) that of the shrunken means, likewise.
    """

    columns: Array
    ratio: Array
    centre: Array
    scale: Array
    day_ratio: Array | float = 0.0
    true_variance: Array | None = None
    correlation: Array | None = None

    def reliability(self, moments: Moments) -> Array:
        """The share (I, M) of the variance of each subject's observed mean that is its true mean's."""
        counts = moments.counts[:, None]
        return counts / (counts + self.ratio + counts * moments.day_share[:, None] * self.day_ratio)

    def standardized(self, moments: Moments, subjects: Array | None = None) -> Array:
        """The shrunken means (I, M), centred and scaled; or a row for each of `subjects`."""
        if subjects is not None:
            present, place = np.unique(subjects, return_inverse=True)
            return self.standardized(moments.of_subjects(present))[place]
        return self.reliability(moments) * (moments.subject_means[:, self.columns] - self.centre) / self.scale

    def unknown_sd(self, moments: Moments) -> Array:
        """How much less (I, M) these subjects' rows say of their standardised means than the fitted subjects' did."""
        if self.true_variance is None:
            return np.zeros((len(moments.counts), len(self.columns)))
        return np.sqrt(np.maximum(1 - self.reliability(moments) * self.true_variance, 0.0))


class _Analysis(NamedTuple):
    """Each column's variance between rows, days and subjects, and the p-value of the last."""

    rows: Array
    days: Array
    subjects: Array
    p_value: Array

    @classmethod
    def of(cls, moments: Moments) -> "_Analysis":
        """A nested analysis of variance (Searle, Casella and McCulloch 1992)."""
        counts, n_series = moments.counts, moments.n_series
        n_rows, n, weighted = counts.sum(), len(counts), counts @ moments.day_share
        rows, days = moments.within_squares / max(n_rows - n, 1), np.zeros(len(moments.mean))
        if nested := n < n_series < n_rows:
            rows = np.maximum(moments.within_squares - moments.day_squares, 0.0) / (n_rows - n_series)
            days = np.maximum(moments.day_squares - (n_series - n) * rows, 0.0) / (n_rows - weighted)
            days *= moments.within_squares > 0
        chance = rows + days * (weighted - counts**2 @ moments.day_share / n_rows) / (n - 1)
        mean_square = moments.between_squares / (n - 1)
        subjects = (mean_square - chance) * (n - 1) / (n_rows - counts @ counts / n_rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(rows, days, subjects, fdtrc(n - 1, (n_series if nested else n_rows) - n, mean_square / chance))

    def on_both_sides(self, policy: Policy) -> Array:
        """Whether each column varies enough both within subjects and between them."""
        within = self.rows + self.days
        enough = np.minimum(within, self.subjects) > policy.mean_share * (within + self.subjects)
        return enough & (self.p_value < policy.mean_p_value / len(within))

    def means(self, moments: Moments, columns: Array, scale: Array) -> SubjectMeans:
        between = np.maximum(self.subjects, 1e-12 * (self.rows + self.days) + 1e-300)[columns]
        ratio, day_ratio = self.rows[columns] / between, self.days[columns] / between
        return SubjectMeans(columns, ratio, moments.mean[columns], scale, day_ratio)


def differing_means(rows: Source, moments: Moments, offer: Array, policy: Policy) -> Array:
    """Which of the columns (1 + P,) to `offer` have subjects' means that are worth a term.

    In a long series, autocorrelation alone makes subjects' means differ. So there they must also do so when stretches
    of the series are taken as its days. The shorter the series, the more stretches, until they are its rows.
    """
    counts, analysis = moments.counts, _Analysis.of(moments)
    wanted = offer & analysis.on_both_sides(policy)
    stretches = policy.stretches + int((policy.long_series / counts.mean()) ** 3)
    if wanted[1:].any() and rows.day is None and stretches < counts.mean():
        edges = np.quantile(rows.time, np.arange(1, stretches) / stretches)
        wanted &= _Analysis.of(Moments.of(rows, partial(_stretches, edges))).on_both_sides(policy)
    return wanted


def learn_subject_means(moments: Moments, columns: Array, policy: Policy) -> SubjectMeans:
    """Those of some columns of `Rows.values`."""
    counts, analysis = moments.counts, _Analysis.of(moments)
    unscaled = analysis.means(moments, columns, np.ones(len(columns)))
    # Where subjects are not shown to differ, shrinking would leave nothing of a mean that was asked for.
    shrunk = analysis.on_both_sides(policy)[columns]
    unscaled = replace(unscaled, ratio=unscaled.ratio * shrunk, day_ratio=unscaled.day_ratio * shrunk)
    shrunken = unscaled.standardized(moments)
    scale = np.sqrt(counts @ shrunken**2 / (counts.sum() - 1))
    correlation = (shrunken / scale).T * counts @ (shrunken / scale) / (counts.sum() - 1)
    true_variance = np.where(shrunk, analysis.subjects[columns] / scale**2, 1.0)
    return replace(unscaled, scale=scale, true_variance=true_variance, correlation=correlation)


def _stretches(edges: Array, rows: Source) -> Array:
    return rows.subject * (len(edges) + 1) + np.searchsorted(edges, rows.time)


def learn_own_means(moments: Moments) -> SubjectMeans:
    """The subjects' means of every predictor, in units of its overall SD."""
    columns = np.arange(1, len(moments.mean))
    return _Analysis.of(moments).means(moments, columns, moments.usable_sd[columns])
