"""Functional principal components of noisy, gappy or sparse curves, by conditional expectation (Yao et al. 2005)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...support.arrays import Array, group_sums, interpolate, trapezoid_weights
from ...support.errors import DataError, check_count, check_number
from ...support.inputs import CurveTable
from ..smoothing import choose_smoother, knot_penalty, pspline_knots, smooth, splines
from .curves import Curves, as_curves
from .factors import CurveSums, refine

_MOST_GRID = 600
# Components that are fitted beyond those that the smoothed covariance calls for, if there are curves enough.
_SPARE = 3


@dataclass(frozen=True, repr=False, eq=False)
class CurveComponents:
    """The principal components of a set of curves, as `fpca` returns them.

    The model is `x(t) = mean(t) + sum_q score_q functions_q(t)`, observed with white noise.

    Attributes:
        grid: The `m` times at which the mean and the functions are given.
        mean: The mean curve, of shape `(m,)`.
        functions: The `Q` eigenfunctions, of shape `(m, Q)`. They are orthonormal as integrals over the grid.
        eigenvalues: The variance of each component's score, the largest first.
        explained: Each component's share of the smooth variance.
        noise_variance: The variance of the noise and of the components that were left out.
        scores: The scores of the fitted curves, a row for each. It is None inside a regression's result.
        falling: Whether the fitted curves' columns ran from the last time to the first, as a new array's then do.
    """

    grid: Array
    mean: Array
    functions: Array
    eigenvalues: Array
    explained: Array
    noise_variance: float
    scores: pd.DataFrame | None = None
    falling: bool = False

    def transform(self, curves: CurveTable, grid: ArrayLike | None = None) -> pd.DataFrame:
        """Estimate the scores of new curves, as their expectations given the observed points.

        Args:
            curves: New curves within the fitted domain, in any form that `fpca` takes.
            grid: The times of the columns of `curves`. By default an array lies on the fitted grid.

        Returns:
            A row for each curve, with the columns `PC1`, `PC2` and so on.
        """
        observed = self._observed(curves, grid)
        names = [f"PC{q}" for q in range(1, len(self.eigenvalues) + 1)]
        return pd.DataFrame(self.expected_scores(observed), observed.labels, names)

    def reconstruct(self, curves: CurveTable | None = None, grid: ArrayLike | None = None) -> pd.DataFrame:
        """Estimate whole smooth curves from their scores, which fills gaps and removes noise.

        Args:
            curves: New curves, in any form that `fpca` takes. By default the fitted ones are used.
            grid: The times of the columns of `curves`. By default an array lies on the fitted grid.

        Returns:
            A row for each curve, and a column for each time of the fitted grid.
        """
        scores = self.scores if curves is None and self.scores is not None else self.transform(curves, grid)
        return pd.DataFrame(self.mean + scores.to_numpy() @ self.functions.T, scores.index, self.grid)

    def expected_scores(self, curves: Curves) -> Array:
        """Compute the scores of curves that the package has already read. `transform` takes a user's curves.

        Args:
            curves: The observed points of `n` curves.

        Returns:
            The conditional expectations of the scores, of shape `(n, Q)`.
        """
        curves.check_filled()
        check_within(curves, self.grid)
        sd, n = np.sqrt(self.eigenvalues), len(curves.labels)
        at = interpolate(curves.grid, self.grid, np.column_stack([self.mean, self.functions * sd]))[curves.place]
        loadings = at[:, 1:]
        precision = np.stack([group_sums(loadings * column[:, None], curves.row, n) for column in loadings.T], axis=1)
        projected = group_sums(loadings * (curves.value - at[:, 0])[:, None], curves.row, n)
        return sd * np.linalg.solve(precision + self.noise_variance * np.eye(len(sd)), projected[:, :, None])[:, :, 0]

    def _observed(self, curves: CurveTable, grid: ArrayLike | None) -> Curves:
        return as_curves("curves", curves, default_grid(curves, grid, self))

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.explained)
        return (
            f"<CurveComponents: {len(self.explained)} components ({shares}); noise SD {self.noise_variance**0.5:.3g}>"
        )


def default_grid(source: CurveTable, given: ArrayLike | None, components: CurveComponents) -> ArrayLike | None:
    """New curves whose columns name no times lie on the fitted grid."""
    columns, fitted = getattr(source, "columns", None), components.grid[:: -1 if components.falling else 1]
    if given is not None or not (columns is None or isinstance(columns, pd.RangeIndex)):
        return given
    shape = np.asarray(source).shape
    if len(shape) != 2:
        return None
    if shape[1] != len(fitted):
        raise DataError(
            f"New curves have {shape[1]} columns, and the fitted grid has {len(fitted)} times. "
            "Give their times, with `grids` or as a frame's column names."
        )
    return fitted


def check_within(curves: Curves, grid: Array) -> None:
    """Refuse curves with a point outside the span of the fitted `grid`."""
    slack, seen = 1e-9 * (grid[-1] - grid[0]), curves.grid[curves.place]
    if len(seen) and (seen.min() < grid[0] - slack or seen.max() > grid[-1] + slack):
        raise DataError(
            f"Predictor {curves.name!r} runs from {seen.min():g} to {seen.max():g}, outside the fitted domain from "
            f"{grid[0]:g} to {grid[-1]:g}. Give the new curves the same grid, or drop the points outside."
        )


def fpca(
    curves: CurveTable,
    grid: ArrayLike | None = None,
    *,
    explained: float = 0.99,
    n_components: int | None = None,
    n_basis: int = 20,
) -> CurveComponents:
    """Find the principal components of noisy, gappy or sparse curves (Yao et al. 2005).

    The covariance `Cov(x(s), x(t)) = sum_q eigenvalue_q f_q(s) f_q(t)` is smoothed from the products of each curve's
    distinct points, which leaves the noise out. Its leading components start a penalised likelihood fit of the mean,
    the components and the noise. Scores are conditional expectations.

    Args:
        curves: A 2-D array with NaN in its gaps, a wide frame whose columns name the times, or a long frame of id, time
            and value.
        grid: The times of the columns. By default an array's are evenly spaced from 0 to 1.
        explained: Keep the fewest components that explain this share of the smooth variance.
        n_components: Keep this many components, whatever they explain.
        n_basis: The number of B-splines for the mean and for each margin of the covariance.

    Returns:
        The mean, the components and each curve's scores.

    Raises:
        DataError: The curves cannot be read, have too few points, or vary in fewer directions than were asked for.

    Examples:
        >>> rng, t = np.random.default_rng(0), np.linspace(0, 1, 30)
        >>> x = rng.normal(size=(200, 1)) * np.sin(np.pi * t) + rng.normal(0, 0.1, (200, 30))
        >>> x[rng.random(x.shape) < 0.5] = np.nan
        >>> fpca(x, explained=0.9).scores.shape
        (200, 1)
    """
    observed = as_curves("curves", curves, grid)
    count = None if n_components is None else check_count("n_components", n_components, 1)
    result = learn_components(
        observed, check_number("explained", explained, high=1.0), count, check_count("n_basis", n_basis, 4)
    )
    result = replace(result, falling=observed.falling)
    return replace(result, scores=result.transform(curves, grid))


def learn_components(
    curves: Curves, explained: float = 0.99, count: int | None = None, n_basis: int = 20
) -> CurveComponents:
    """Smooth the mean and the covariance, and keep `count` components or enough for the share `explained`."""
    curves.check_filled()
    n, sizes = len(curves.labels), np.bincount(curves.row)
    if len(curves.grid) < 4 or (sizes > 1).sum() < 3:
        raise DataError(
            f"Predictor {curves.name!r} needs 4 distinct times, and 3 curves with two points or more. Add data."
        )
    domain, size = (curves.grid[0], curves.grid[-1]), min(n_basis, len(curves.grid))
    knots = pspline_knots(curves.grid, domain, size)
    theta = splines(curves.grid, knots)
    mean = smooth(curves.grid[curves.place], curves.value, knots)
    residual, at = curves.value - (theta @ mean)[curves.place], theta[curves.place]

    # Sums over all pairs of a curve's points, less the pairs of a point with itself, which hold the noise.
    grams = np.stack([group_sums(at * column[:, None], curves.row, n) for column in at.T], axis=1).reshape(n, -1)
    outer = (theta[:, :, None] * theta[:, None]).reshape(len(theta), -1)
    counts = np.bincount(curves.place, minlength=len(theta))
    xx = (grams.T @ grams - outer.T * counts @ outer).reshape([size] * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    projected = group_sums(at * residual[:, None], curves.row, n)
    xy = (projected.T @ projected).ravel() - np.bincount(curves.place, residual**2, len(theta)) @ outer
    yy = float((np.bincount(curves.row, residual**2) ** 2).sum() - (residual**4).sum())
    rough, eye = knot_penalty(knots), np.eye(size)
    penalty = np.kron(rough, eye) + np.kron(eye, rough)
    smoother = choose_smoother(xx, penalty, xy, yy, n=float(sizes @ (sizes - 1)))
    surface = (smoother.inverse @ xy).reshape(size, size)

    grid = curves.grid if len(curves.grid) <= _MOST_GRID else np.linspace(*domain, _MOST_GRID // 2)
    on_grid, root_weights = splines(grid, knots), np.sqrt(trapezoid_weights(grid))[:, None]
    frame, triangle = np.linalg.qr(root_weights * on_grid)
    values, vectors = np.linalg.eigh(triangle @ surface @ triangle.T)
    values, vectors = values[::-1], vectors[:, ::-1]
    n_wanted = len(_leading(curves.name, vectors, values, explained, count)[1])
    n_started = max(n_wanted, min(n_wanted + _SPARE, n // 4, int((values > 0).sum())))

    # Smoothing flattens the surface, and what it takes off the diagonal would pass for noise. So it only starts a fit.
    loadings = np.linalg.lstsq(triangle, vectors[:, :n_started] * np.sqrt(values[:n_started]))[0]
    sums = CurveSums(grams.reshape(n, size, size), projected, float(residual @ residual), len(residual))
    shift, loadings, noise = refine(sums, loadings, rough)
    vectors, singular, _ = np.linalg.svd(triangle @ loadings, full_matrices=False)
    every, variances = frame @ vectors / root_weights, np.maximum(singular**2, 1e-11 * singular[0] ** 2)
    functions, values, shares = _leading(curves.name, every, variances, explained, count)
    omitted = interpolate(curves.grid, grid, every[:, len(values) :] ** 2) @ variances[len(values) :]
    return CurveComponents(
        grid=grid,
        mean=on_grid @ (mean + shift),
        functions=functions,
        eigenvalues=values,
        explained=shares,
        noise_variance=noise + float(counts @ omitted) / len(residual),
    )


def plain_components(name: str, grid: Array, values: Array) -> CurveComponents:
    """Unsmoothed components of complete curves, which serve to fill the gaps of later ones."""
    centred, root_weights = values - values.mean(axis=0), np.sqrt(trapezoid_weights(grid))
    _, singular, vectors = np.linalg.svd(centred * root_weights, full_matrices=False)
    functions, eigenvalues, shares = _leading(name, (vectors / root_weights).T, singular**2 / len(values), 0.99, None)
    noise = _noise(np.mean(centred**2), np.mean(functions**2 @ eigenvalues), shares)
    return CurveComponents(grid, values.mean(axis=0), functions, eigenvalues, shares, noise)


def _leading(
    name: str, functions: Array, values: Array, explained: float, count: int | None
) -> tuple[Array, Array, Array]:
    values = values[values > max(1e-12 * values[0], 0.0)]
    if len(values) < (count or 1):
        raise DataError(
            f"The curves of {name!r} vary in only {len(values)} directions. Ask for fewer components, or leave them "
            "out."
        )
    count = count or min(1 + int(np.searchsorted(np.cumsum(values) / values.sum(), explained)), len(values))
    functions = functions[:, :count]
    peak = functions[np.abs(functions).argmax(axis=0), np.arange(count)]
    return functions * np.sign(peak), values[:count], values[:count] / values.sum()


def _noise(total: float, smooth_variance: float, shares: Array) -> float:
    """The difference can come out negative; it is at least what the omitted components hold, or a thousandth."""
    return float(max(total - smooth_variance, max(1 - shares.sum(), 1e-3) * total))
