"""Turn a predictor's observed points into complete, standardised curves, alike for training and new data."""

from dataclasses import dataclass, replace

import numpy as np

from ...support.arrays import Array, interpolate
from ...support.choices import CurveSmoothing, CurveStandardizing
from ...support.errors import DataError, warn
from ..smoothing import choose_smoother, even_knots, knot_penalty, pspline_knots, splines
from .curves import Curves
from .fpca import CurveComponents, check_within, learn_components, plain_components

_SPLINES = 40
_SD_FLOOR = 0.05


@dataclass(frozen=True)
class Preparation:
    """What was learnt from one predictor's training curves, so that new curves are treated alike.

    Attributes:
        smoothing: "none" fills only the gaps from `components`; "spline" then smooths each curve with `smoother`
            (K, m); "fpca" replaces each curve by its conditional expectation.
        centre, scale: (m,) on the components' grid.
        knots: those of `smoother`; None stands for even ones.
    """

    smoothing: CurveSmoothing
    components: CurveComponents
    smoother: Array | None
    centre: Array
    scale: Array
    knots: Array | None = None

    @property
    def grid(self) -> Array:
        """The times (m,) at which prepared curves have their values."""
        return self.components.grid

    def standardized(self, curves: Curves) -> Array:
        """The curves (n, m) on the fitted grid: filled, smoothed, centred and scaled."""
        grid, components = self.grid, self.components
        check_within(curves, grid)
        if len(curves.grid) >= len(grid) / 2 and np.ptp(curves.grid) < 0.25 * np.ptp(grid):
            warn(
                f"The new curves of {curves.name!r} span under a quarter of the fitted domain. Check their times' "
                "units."
            )
        same = curves.grid.shape == grid.shape and np.allclose(curves.grid, grid, rtol=0, atol=1e-9 * np.ptp(grid))
        if (
            self.smoothing == "fpca"
            or not curves.is_complete
            or (not same and np.ptp(curves.grid) < 0.999 * np.ptp(grid))
        ):
            values = components.mean + components.expected_scores(curves) @ components.functions.T
            if self.smoothing != "fpca":
                nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, curves.grid)
                seen = (np.abs(grid[nearest] - curves.grid) <= 1e-9 * np.ptp(grid))[curves.place]
                values[curves.row[seen], nearest[curves.place[seen]]] = curves.value[seen]
        else:
            values = curves.matrix if same else interpolate(grid, curves.grid, curves.matrix.T).T
        if self.smoother is not None:
            knots = even_knots((grid[0], grid[-1]), len(self.smoother)) if self.knots is None else self.knots
            values = values @ self.smoother.T @ splines(grid, knots).T
        return (values - self.centre) / self.scale


def learn_preparation(
    curves: Curves, smoothing: CurveSmoothing, standardize: CurveStandardizing, explained: float
) -> tuple[Preparation, Array]:
    """The preparation, and the standardised training curves. "auto" is "fpca" for curves with gaps, else "none"."""
    curves.check_filled()
    if len(curves.grid) < 4:
        raise DataError(f"Predictor {curves.name!r} has only {len(curves.grid)} times. Pass them as scalar predictors.")
    if smoothing == "auto":
        smoothing = "none" if curves.is_complete else "fpca"
    if smoothing == "fpca" or not curves.is_complete:
        components = learn_components(curves, explained)
    else:
        components = plain_components(curves.name, curves.grid, curves.matrix)
    grid, components = components.grid, replace(components, falling=curves.falling)
    preparation = Preparation(smoothing, components, None, np.zeros(len(grid)), np.ones(len(grid)))
    values = preparation.standardized(curves)
    if smoothing == "spline":
        knots = pspline_knots(grid, (grid[0], grid[-1]), min(_SPLINES, len(grid)))
        theta, centred, penalty = splines(grid, knots), values - values.mean(), knot_penalty(knots)
        inverse = choose_smoother(
            theta.T @ theta, penalty, theta.T @ centred.T, float(np.sum(centred**2)), len(grid)
        ).inverse
        preparation = replace(preparation, smoother=inverse @ theta.T, knots=knots)
        values = preparation.standardized(curves)

    centre, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
    overall = np.full(len(grid), np.sqrt(np.mean(sd**2)))
    scale = {"pointwise": np.maximum(sd, _SD_FLOOR * overall), "global": overall}.get(
        str(standardize), np.ones(len(grid))
    )
    return replace(preparation, centre=centre, scale=scale), (values - centre) / scale
