"""Subjects' own slopes and slope curves: which predictors call for them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ....models.adaptive import decay
from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import Kind, Parameter
from ....support.arrays import Array
from .whitener import Whitener

SLOPE_KINDS: tuple[Kind, Kind] = "slope", "slope curve"
_SHAPES = 4
_CELLS = 2_000_000


class SlopeScores(NamedTuple):
    """Score tests of each predictor's slope variance (row 0) and slope curve variance (row 1).

    With u = w'V^-1 r and a = w'V^-1 w for a subject's column w, the sum of u^2 has the mean sum a and the variance
    2 sum a^2 if the subjects do not differ.
    """

    observed: Array
    expected: Array
    information: Array

    @classmethod
    def of(cls, panel: Panel, whitener: Whitener, whitened: Array, curved: Array) -> "SlopeScores":
        """From some subjects' whitened residuals. Only the `curved` (P,) are tested for curves. Panels add up."""
        function, column = np.nonzero((np.arange(_SHAPES) == 0)[:, None] | curved)
        sums = np.zeros((3, _SHAPES, len(curved)))
        for own in np.array_split(np.arange(len(column)), len(panel) * len(column) // _CELLS + 1):
            shapes = np.take(panel.shapes, function[own], axis=1) * decay(function[own], 1)
            w = whitener.whiten(shapes * np.take(panel.deviations, 1 + column[own], axis=1))
            u, a = panel.subjects.sums(w * whitened[:, None]), panel.subjects.sums(w * w)
            sums[:, function[own], column[own]] = np.stack([u**2, a, a**2]).sum(axis=1)
        return cls(*np.add.reduceat(sums, [0, 1], axis=1))

    def p_values(self, pooled: Array | None = None) -> Array:
        """Of each variance (2, P), or of the sum over the `pooled` predictors (2,), after Satterthwaite (1946)."""
        observed, expected, information = self
        if pooled is not None:
            unit = pooled / np.sqrt(np.maximum(information, 1e-300))
            observed, expected, information = (
                (own * unit).sum(axis=1) for own in (observed, expected, information * unit)
            )
        scale = expected / np.maximum(information, 1e-300)
        return np.where(expected > 1e-6, chdtrc(np.maximum(expected * scale, 1e-9), observed * scale), 1.0)

    def parameters(self, wanted: Array) -> list[tuple[Parameter, float]]:
        """The variances marked in `wanted` (2, P), with their moment estimates as first values."""
        information = np.maximum(self.information, 1e-12)
        first = np.log(np.maximum((self.observed - self.expected) / information, 0.5 / np.sqrt(information)))
        return [(Parameter(SLOPE_KINDS[row], int(k) + 1), float(first[row, k])) for row, k in np.argwhere(wanted)]
