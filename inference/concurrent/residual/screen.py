"""What the whitened residuals of a fit show of the parts that it lacks."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ....models.concurrent.panel import Panel, Panels
from ....models.concurrent.parts import Parts, Variances
from ....support.arrays import Array
from ....support.parallel import threaded
from .serial import Neighbours, typical_gap
from .slopes import SlopeScores
from .spread import N_FUNCTIONS
from .whitener import Whitener, marginal_whitener

T = TypeVar("T")


class Current(NamedTuple):
    """A fit so far: its parts and their values, all the coefficients, B (K, Q), and sigma."""

    parts: Parts
    values: Variances
    coefficients: Array
    components: Array
    sigma: float


class Screen:
    """Each figure is computed when it is first asked for."""

    def __init__(self, panels: Panels, fit: Current) -> None:
        self.panels, self.fit, self.counts = panels, fit, panels.moments.counts
        self._held = None if panels.held is None else list(threaded(self._whitened, panels))

    @cached_property
    def gap(self) -> float:
        """The typical time between rows."""
        return typical_gap(next(iter(self.panels)).gaps)

    @cached_property
    def neighbours(self) -> Neighbours:
        """The products of successive residuals."""
        gap = self.gap
        return Neighbours(*np.sum(self._map(lambda panel, _, z: Neighbours.of(z, panel.gaps, gap)), axis=0))

    @cached_property
    def squares(self) -> Array:
        """Each subject's sum of squares."""
        return np.concatenate(self._map(lambda panel, _, z: panel.subjects.sums(z**2)))

    @cached_property
    def trend(self) -> Array:
        """The cross-products of the smoothest shapes and the squared residuals."""

        def products(panel: Panel, _: Whitener, z: Array) -> Array:
            columns = np.column_stack([panel.shapes[:, : N_FUNCTIONS + 1], z**2])
            return columns.T @ columns

        return np.sum(self._map(products), axis=0)

    @cached_property
    def inside(self) -> Array:
        """Which predictors are in the fit."""
        design = self.panels.design
        used = np.count_nonzero(self.fit.coefficients.reshape(len(design.columns), -1), axis=1) > 0
        return used[int(design.intercept) :][: len(design.encoder.columns)]

    @cached_property
    def slopes(self) -> SlopeScores:
        """The scores of every predictor's slopes, and of the slope curves of those that are in."""
        inside = self.inside
        return SlopeScores(*np.sum(self._map(lambda panel, own, z: SlopeScores.of(panel, own, z, inside)), axis=0))

    def _map(self, function: Callable[[Panel, Whitener, Array], T]) -> list[T]:
        if self._held is None:
            return list(threaded(lambda panel: function(*self._whitened(panel)), self.panels))
        return list(threaded(lambda piece: function(*piece), self._held))

    def _whitened(self, panel: Panel) -> tuple[Panel, Whitener, Array]:
        fit = self.fit
        whitener = marginal_whitener(fit.parts, fit.values, panel, fit.components / fit.sigma)
        return panel, whitener, whitener.whiten(panel.residuals(fit.coefficients)[:, None] / fit.sigma)[:, 0]
