"""The columns of `nonlinear(x)`: what a smooth function of x adds to its straight line (after Scheipl 2011)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...support.arrays import Array, interpolate
from ...support.errors import DataError

_WAVES, _COLUMNS = 12, 5
_QUANTILES, _EVEN_KNOTS = 200, 33
# Beyond the observed range, a curve keeps the slope that it has over this share of the range at that end.
_END = 1 / 8


class Bend(NamedTuple):
    """Functions of x that are uncorrelated with x and with each other, and are straight beyond its observed range.

    Attributes:
        knots: (n,) values of x, between which the functions are linear.
        values: (n, m) the functions there.
        shares: (m,) each one's share of the term's prior variance.
        headline: (m,) weights that give one number for the term: how far the chord from the 5% to the 95% quantile of x
            lies above the curve, halfway between them.
        sd: The factor that takes this number to the standardised scale.
    """

    knots: Array
    values: Array
    shares: Array
    headline: Array
    sd: float = 1.0

    def __call__(self, x: Array) -> Array:
        low, high = self.knots[[0, -1]]
        stretch = _END * (high - low)
        ends = interpolate(np.array([low, low + stretch, high - stretch, high]), self.knots, self.values)
        beyond = np.column_stack([np.minimum(x - low, 0.0), np.maximum(x - high, 0.0)])
        return interpolate(x, self.knots, self.values) + beyond @ np.diff(ends, axis=0)[::2] / stretch

    @classmethod
    def of(cls, name: str, x: Array) -> "Bend":
        """The leading directions of a smooth random function of x, once its line is taken out.

        It is a parabola plus cosines, on a scale halfway between x and its normal scores. Those spread out a skewed x
        where its values crowd, as a logarithm would.
        """
        x = np.sort(x)
        points = x[np.linspace(0, len(x) - 1, min(len(x), _QUANTILES)).round().astype(int)]
        if len(seen := np.unique(points)) < 3 and len(seen := np.unique(x)) < 3:
            raise DataError(f"{name} needs a predictor with at least three distinct values. Leave it out.")
        scores = ndtri((np.searchsorted(x, seen) + np.searchsorted(x, seen, "right")) / (2 * len(x)))
        knots = np.union1d(seen, np.linspace(x[0], x[-1], _EVEN_KNOTS))
        line, order = (knots - x[0]) / (x[-1] - x[0]), np.arange(1, 1 + _WAVES)
        scale = (np.interp(knots, seen, (scores - scores[0]) / np.ptp(scores)) + line) / 2
        waves = np.column_stack([3 * scale, 6 * (scale - 0.5) ** 2, np.cos(np.pi * np.outer(scale, order)) / order**2])
        lines = np.column_stack([line**0, line])
        # Each knot weighs as much as the rows that interpolation gives it.
        root = np.sqrt(np.diff(np.searchsorted(x, (knots[1:] + knots[:-1]) / 2), prepend=0, append=len(x)))[:, None]
        waves -= lines @ np.linalg.lstsq(root * lines, root * waves)[0]
        _, sizes, axes = np.linalg.svd(root * waves, full_matrices=False)
        count = min(_COLUMNS, int((sizes > 1e-6 * sizes[0]).sum()))
        values, variances = waves @ axes[:count].T, sizes[:count] ** 2
        low, high = ends if np.ptp(ends := np.quantile(x, [0.05, 0.95])) else (x[0], x[-1])
        headline = np.array([0.5, -1.0, 0.5]) @ interpolate(np.array([low, (low + high) / 2, high]), knots, values)
        return cls(knots, values, variances / variances.sum(), headline)

    def count_beyond(self, x: Array) -> int:
        """How many values lie outside the observed range by over a twentieth of it."""
        low, high = self.knots[[0, -1]]
        return int((np.abs(x - (low + high) / 2) > 0.55 * (high - low)).sum())
