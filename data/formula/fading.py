"""The columns of `past(x)`: means of x's earlier values, with weights that fade exponentially in time.

A few rates of fading span the smooth lag curves, and each costs one pass over the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...support.arrays import Array
from ...support.errors import DataError
from .origins import midmean

MOST_RANGES = 5
# The ranges run from this many usual steps to this share of a usual series.
_SHORTEST, _LONGEST = 0.7, 1 / 4
# The part of a gap beyond so many usual steps counts as unobserved time.
_BRIDGED = 4


def faded_sums(kept: Array, added: Array) -> Array:
    """s_j = kept_j s_(j-1) + added_j, for columns (N, c). It is a bidiagonal system."""
    band = np.array([np.ones(len(kept)), -np.roll(kept, -1)])
    return lapack.dtbtrs(band, added, uplo="L", diag="U")[0] if added.size else added  # SciPy fails on no columns


def earlier_sums(gaps: Array, values: Array, reach: float) -> Array:
    """The faded sums (N, c) of the rows before each, given the `gaps` since the row before: infinite at a start."""
    kept = np.exp(-gaps / reach)
    return faded_sums(kept, kept[:, None] * np.roll(values, 1, axis=0))


def faded_means(gaps: Array, values: Array, seen: Array, reach: float, step: float, memory: float) -> Array:
    """Their weighted means, over the rows that are `seen`. `values` (N, c) are zero in the others.

    The time before a series and within a long gap counts too, with x at its best guess: `memory` times the next value.
    """
    unobserved = -np.expm1(-np.maximum(gaps - _BRIDGED * step, 0.0) / reach) / np.expm1(step / reach)
    kept, known = np.exp(-gaps / reach), np.column_stack([seen, values])
    guessed = np.column_stack([np.ones(len(gaps)), memory * values])
    sums = faded_sums(kept, kept[:, None] * np.roll(known, 1, axis=0) + unobserved[:, None] * guessed)
    return sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)


def usual_spacing(gaps: Array) -> tuple[float, float] | None:
    """The median time between rows, and the number of such steps in a usual series. None without a second row."""
    inside = gaps[np.isfinite(gaps) & (gaps > 0)]
    if not len(inside):
        return None
    step = float(np.median(inside))
    return step, float(np.minimum(inside, _BRIDGED * step).sum() / step / np.isinf(gaps).sum()) + 1


class Fading(NamedTuple):
    """What was learnt about the past of one predictor. Its columns are zero where x has long been zero.

    Attributes:
        step: The median time between rows.
        ranges: (m,) the time over which each mean's weights fall by a factor of e.
        origin: A typical value of x, toward which an unobserved one is shrunk.
        memory: (m,) the regression of x's earlier values on its present one, under those weights.
        mixing: (m, m) turns the means into columns whose weights on the lags are orthonormal.
        shares: (m,) each column's share of the term's prior variance.
        sd: That of x.
    """

    step: float
    ranges: Array
    origin: float
    memory: Array
    mixing: Array
    shares: Array
    sd: float

    @classmethod
    def of(cls, name: str, gaps: Array, x: Array) -> "Fading":
        """From the values of x in order of series and time, which may be missing."""
        seen, spacing = ~np.isnan(x), usual_spacing(gaps)
        if spacing is None or not seen.any():
            raise DataError(f"{name} needs series with values at two times or more. Leave it out.")
        (step, length), origin = spacing, midmean(x[seen])
        longest, values = max(_LONGEST * length, _SHORTEST), np.nan_to_num(x - origin)
        count = min(1 + round(np.log2(longest / _SHORTEST)), MOST_RANGES)
        ranges = step * np.geomspace(_SHORTEST, longest, count)
        sums = np.array([earlier_sums(gaps, np.column_stack([values, seen]), reach).T for reach in ranges])
        memory = np.clip(sums[:, 0] @ values / (sums[:, 1] @ values**2 + 1e-300), 0.0, 1.0)
        kept = np.exp(-step / ranges)
        root = np.linalg.cholesky(np.outer(1 - kept, 1 - kept) / (1 - np.outer(kept, kept)))
        mixing = solve_triangular(root, np.eye(count), lower=True).T
        learnt = cls(step, ranges, origin, memory, mixing, np.ones(count), float(x[seen].std()))
        variances = learnt(gaps, x).var(axis=0) + 1e-300
        return learnt._replace(shares=variances / variances.sum())

    def __call__(self, gaps: Array, x: Array) -> Array:
        values, rates = np.nan_to_num(x - self.origin)[:, None], zip(self.ranges, self.memory, strict=True)
        means = [faded_means(gaps, values, ~np.isnan(x), reach, self.step, memory) for reach, memory in rates]
        return (self.origin + np.hstack(means)) @ self.mixing

    def reached(self, lags: Array) -> Array:
        """The columns (L, m), where x has been one unit higher for so long."""
        return -np.expm1(-np.maximum(lags, 0.0)[:, None] / self.ranges) @ self.mixing

    @property
    def headline(self) -> Array:
        """Weights (m,) that give one number for the term: the effect of a lasting change in x, in the end."""
        return self.mixing.sum(axis=0)
