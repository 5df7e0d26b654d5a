"""The columns of `past(x)`: means of x's earlier values, with weights that fade exponentially in time.

A few rates of fading span the smooth lag curves, and each costs one pass over the rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...support.arrays import Array
from ...support.errors import DataError
from .origins import midmean

MOST_RANGES = 5
_MOST_MEMORY = 0.999
# The ranges run from this many usual steps to this share of a usual series.
_SHORTEST, _LONGEST = 0.7, 1 / 4
# A gap is ordinary if it is as much longer than the median as this quantile is shorter, and at most so many steps.
_SHORT_GAPS, _LONGEST_GAP = 0.15, 4.0
# Weights with this range, in steps, fall on the last row alone.
_LAST_ROW = 0.25


def faded_sums(kept: Array, added: Array) -> Array:
    """s_j = kept_j s_(j-1) + added_j, for columns (N, c). It is a bidiagonal system."""
    band = np.array([np.ones(len(kept)), -np.roll(kept, -1)])
    return lapack.dtbtrs(band, added, uplo="L", diag="U")[0] if added.size else added  # SciPy fails on no columns


def earlier_sums(gaps: Array, values: Array, reach: float) -> Array:
    """The faded sums (N, c) of the rows before each, given the `gaps` since the row before: infinite at a start."""
    kept = np.exp(-gaps / reach)
    return faded_sums(kept, kept[:, None] * np.roll(values, 1, axis=0))


class Spacing(NamedTuple):
    """The median time between rows, a usual series in such steps, and the longest gap that hides no row."""

    step: float
    length: float
    ordinary: float

    @classmethod
    def of(cls, gaps: Array) -> "Spacing | None":
        """None without a second row."""
        inside = gaps[np.isfinite(gaps) & (gaps > 0)]
        if not len(inside):
            return None
        short, step = np.quantile(inside, [_SHORT_GAPS, 0.5]).tolist()
        length = np.minimum(inside, _LONGEST_GAP * step).sum() / step / np.isinf(gaps).sum() + 1
        return cls(step, float(length), step * min(step / short, _LONGEST_GAP))


def faded_means(
    gaps: Array, values: Array, seen: Array, reach: float, spacing: Spacing, correlation: Callable[[Array], Any]
) -> tuple[Array, Array]:
    """Their weighted means (N, c), and the share (N, 1) of the weight that is on guesses.

    `values` are zero in the rows that are not `seen`. Before a series and in a gap, each step that lacks a value counts
    with its regression on the values at the two ends, under x's `correlation` by lag. Passing its weight to the rows
    that were seen would shrink the effect.
    """
    step, within = spacing.step, np.isfinite(gaps)
    passed = np.roll(~seen, 1) & within
    last = faded_sums(1.0 * passed, np.column_stack([~within, np.where(within, gaps, 0.0), np.roll(values, 1, axis=0)]))
    first, since, before = last[:, 0] > 0, last[:, 1], last[:, 2:]
    hidden = np.maximum(np.where(first, 50 * reach, since - spacing.ordinary), 1e-300) / reach
    weight = -np.expm1(-hidden) / np.expm1(step / reach)
    back = -step / np.expm1(-step / reach) + reach * hidden * np.exp(-hidden) / np.expm1(-hidden)  # to its centre
    near, far, across = correlation(back) * seen, correlation(since - back) * ~first, correlation(since) * ~first * seen
    guess = (near - across * far)[:, None] * values + (far - across * near)[:, None] * before
    guessed = weight[:, None] * np.column_stack([np.ones((len(gaps), 2)), guess / (1 - across**2)[:, None]])
    kept, known = np.exp(-gaps / reach), np.column_stack([seen, np.zeros(len(gaps)), values])
    # A gap's guesses stay only once a value has closed it.
    sums = faded_sums(kept, kept[:, None] * np.roll(known, 1, axis=0) + guessed * seen[:, None])
    sums += guessed * ~seen[:, None]
    return sums[:, 2:] / sums[:, :1], sums[:, 1:2] / sums[:, :1]


class Fading(NamedTuple):
    """What was learnt about the past of one predictor. Its columns are zero where x has long been zero.

    Attributes:
        spacing: That of the rows.
        ranges: (m,) the time over which each mean's weights fall by a factor of e.
        origin: A typical value of x, toward which an unobserved one is shrunk.
        memory: (2, 1 + m) some lags, and the regression of x's values about so long ago on its present one.
        mixing: (m, m) turns the means into columns whose weights on the lags are orthonormal.
        shares: (m,) each column's share of the term's prior variance.
        sd: That of x.
        errors: (m, m) a root of the covariance of the means' errors, where only the present value is known.
        shift: (m,) an error to add to the guesses, so as to see what it does to a prediction.
    """

    spacing: Spacing
    ranges: Array
    origin: float
    memory: Array
    mixing: Array
    shares: Array
    sd: float
    errors: Array
    shift: Array

    @classmethod
    def of(cls, name: str, gaps: Array, x: Array) -> "Fading":
        """From the values of x in order of series and time, which may be missing."""
        seen, spacing = ~np.isnan(x), Spacing.of(gaps)
        if spacing is None or not seen.any():
            raise DataError(f"{name} needs series with values at two times or more. Leave it out.")
        (step, length, _), origin = spacing, midmean(x[seen])
        longest, values = max(_LONGEST * length, _SHORTEST), np.nan_to_num(x - origin)
        count = min(1 + round(np.log2(longest / _SHORTEST)), MOST_RANGES)
        ranges = step * np.geomspace(_SHORTEST, longest, count)
        reaches = np.append(_LAST_ROW * step, ranges)
        sums = np.array([earlier_sums(gaps, np.column_stack([values, seen]), reach).T for reach in reaches])
        slopes = np.clip(sums[:, 0] @ values / (sums[:, 1] @ values**2 + 1e-300), 0.0, _MOST_MEMORY)
        memory = np.array([-step / np.expm1(-step / reaches), slopes])
        kept = np.exp(-step / ranges)
        root = np.linalg.cholesky(np.outer(1 - kept, 1 - kept) / (1 - np.outer(kept, kept)))
        mixing = solve_triangular(root, np.eye(count), lower=True).T
        unset = np.zeros(count)  # the shares and the errors need the means
        learnt = cls(spacing, ranges, origin, memory, mixing, unset, float(x[seen].std()), unset, np.zeros(count))
        means, guessed = learnt._means(gaps, x)
        unforeseen = (means - values[:, None] * slopes[1:]) / np.sqrt(((1 - guessed) ** 2).sum(axis=0) + 1e-300)
        variances = (means @ mixing).var(axis=0) + 1e-300
        return learnt._replace(shares=variances / variances.sum(), errors=np.linalg.qr(unforeseen)[1])

    def __call__(self, gaps: Array, x: Array) -> Array:
        means, guessed = self._means(gaps, x)
        return (self.origin + means + guessed * self.shift) @ self.mixing

    def _means(self, gaps: Array, x: Array) -> tuple[Array, Array]:
        values = np.nan_to_num(x - self.origin)[:, None]
        correlation = partial(np.interp, xp=self.memory[0], fp=self.memory[1])
        means, guessed = zip(
            *(faded_means(gaps, values, ~np.isnan(x), reach, self.spacing, correlation) for reach in self.ranges),
            strict=True,
        )
        return np.hstack(means), np.hstack(guessed)

    def reached(self, lags: Array) -> Array:
        """The columns (L, m), where x has been one unit higher for so long."""
        return -np.expm1(-np.maximum(lags, 0.0)[:, None] / self.ranges) @ self.mixing

    @property
    def headline(self) -> Array:
        """Weights (m,) that give one number for the term: the effect of a lasting change in x, in the end."""
        return self.mixing.sum(axis=0)
