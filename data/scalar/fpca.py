"""Functional principal components of noisy, gappy or sparse curves, by conditional expectation (Yao et al. 2005)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, group_sums, interpolate, trapezoid_weights
from ..errors import DataError, check_count, check_number
from ..smoothing import choose_smoother, difference_penalty, even_splines, smooth
from .curves import Curves, as_curves

_MOST_GRID = 600


@dataclass(frozen=True, repr=False, eq=False)
class CurveComponents:
    """x(t) = mean(t) + sum_q score_q functions_q(t), observed with white noise.

    Attributes:
        grid, mean: (m,)
        functions: (m, Q), orthonormal over the grid.
        eigenvalues, explained: (Q,) the scores' variances, and their shares of the smooth variance.
        noise_variance: that of the noise and of the components left out.
        scores: of the curves that were fitted; None inside a regression's result.
    """

    grid: Array
    mean: Array
    functions: Array
    eigenvalues: Array
    explained: Array
    noise_variance: float
    scores: pd.DataFrame | None = None

    def transform(self, curves: Any, grid: Any = None) -> pd.DataFrame:
        """The expected scores of new curves, given their observed points."""
        observed = self._observed(curves, grid)
        names = [f"PC{q}" for q in range(1, len(self.eigenvalues) + 1)]
        return pd.DataFrame(self.expected_scores(observed), observed.labels, names)

    def reconstruct(self, curves: Any = None, grid: Any = None) -> pd.DataFrame:
        """The expected smooth curves on `self.grid`: of new curves, or by default of those fitted."""
        scores = self.scores if curves is None and self.scores is not None else self.transform(curves, grid)
        return pd.DataFrame(self.mean + scores.to_numpy() @ self.functions.T, scores.index, self.grid)

    def expected_scores(self, curves: Curves) -> Array:
        curves.check_filled()
        check_within(curves, self.grid)
        sd, n = np.sqrt(self.eigenvalues), len(curves.labels)
        at = interpolate(curves.grid, self.grid, np.column_stack([self.mean, self.functions * sd]))[curves.place]
        loadings = at[:, 1:]
        precision = np.stack([group_sums(loadings * column[:, None], curves.row, n) for column in loadings.T], axis=1)
        projected = group_sums(loadings * (curves.value - at[:, 0])[:, None], curves.row, n)
        return sd * np.linalg.solve(precision + self.noise_variance * np.eye(len(sd)), projected[:, :, None])[:, :, 0]

    def _observed(self, curves: Any, grid: Any) -> Curves:
        return as_curves("curves", curves, default_grid(curves, grid, self.grid))

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.1%}" for share in self.explained)
        return (
            f"<CurveComponents: {len(self.explained)} components ({shares}); noise SD {self.noise_variance**0.5:.3g}>"
        )


def default_grid(source: Any, given: Any, fitted: Array) -> Any:
    """New curves whose columns name no times lie on the fitted grid."""
    columns = getattr(source, "columns", None)
    if given is not None or np.ndim(source) != 2 or not (columns is None or isinstance(columns, pd.RangeIndex)):
        return given
    if np.shape(source)[1] != len(fitted):
        raise DataError(
            f"New curves have {np.shape(source)[1]} columns, and the fitted grid has {len(fitted)} times. "
            "Give their times, with `grids` or as a frame's column names."
        )
    return fitted


def check_within(curves: Curves, grid: Array) -> None:
    slack, seen = 1e-9 * (grid[-1] - grid[0]), curves.grid[curves.place]
    if len(seen) and (seen.min() < grid[0] - slack or seen.max() > grid[-1] + slack):
        raise DataError(
            f"Predictor {curves.name!r} runs from {seen.min():g} to {seen.max():g}, outside the fitted domain from "
            f"{grid[0]:g} to {grid[-1]:g}. Give the new curves the same grid, or drop the points outside."
        )


def fpca(
    curves: Any, grid: Any = None, *, explained: float = 0.99, n_components: int | None = None, n_basis: int = 20
) -> CurveComponents:
    """Cov(x(s), x(t)) = sum_q eigenvalue_q f_q(s) f_q(t), smoothed from the products of each curve's distinct points.

    Args:
        curves: a 2-D array with NaN in its gaps, a wide frame whose columns are the grid, or a long frame of id,
            time and value.
        grid: the times of an array's columns.
        explained: keep the fewest components that explain this share, unless `n_components` is given.
        n_basis: B-splines for the mean and for each margin of the covariance.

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
    return replace(result, scores=result.transform(curves, grid))


def learn_components(
    curves: Curves, explained: float = 0.99, count: int | None = None, n_basis: int = 20
) -> CurveComponents:
    curves.check_filled()
    n, sizes = len(curves.labels), np.bincount(curves.row)
    if len(curves.grid) < 4 or (sizes > 1).sum() < 3:
        raise DataError(
            f"Predictor {curves.name!r} needs 4 distinct times, and 3 curves with two points or more. Add data."
        )
    domain, size = (curves.grid[0], curves.grid[-1]), min(n_basis, len(curves.grid))
    theta = even_splines(curves.grid, domain, size)
    mean = smooth(curves.grid[curves.place], curves.value, domain, size)
    residual, at = curves.value - (theta @ mean)[curves.place], theta[curves.place]

    # Sums over all pairs of a curve's points, less the pairs of a point with itself, which hold the noise.
    grams = np.stack([group_sums(at * column[:, None], curves.row, n) for column in at.T], axis=1).reshape(n, -1)
    outer, counts = (
        (theta[:, :, None] * theta[:, None]).reshape(len(theta), -1),
        np.bincount(curves.place, minlength=len(theta)),
    )
    xx = (grams.T @ grams - outer.T * counts @ outer).reshape([size] * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    projected = group_sums(at * residual[:, None], curves.row, n)
    xy = (projected.T @ projected).ravel() - np.bincount(curves.place, residual**2, len(theta)) @ outer
    yy = float((np.bincount(curves.row, residual**2) ** 2).sum() - (residual**4).sum())
    rough, eye = difference_penalty(size), np.eye(size)
    surface = (
        choose_smoother(xx, np.kron(rough, eye) + np.kron(eye, rough), xy, yy, float(sizes @ (sizes - 1))).inverse @ xy
    ).reshape(size, size)

    grid = curves.grid if len(curves.grid) <= _MOST_GRID else np.linspace(*domain, _MOST_GRID // 2)
    on_grid, root_weights = even_splines(grid, domain, size), np.sqrt(trapezoid_weights(grid))[:, None]
    frame, triangle = np.linalg.qr(root_weights * on_grid)
    values, vectors = np.linalg.eigh(triangle @ surface @ triangle.T)
    functions, values, shares = _leading(
        curves.name, frame @ vectors[:, ::-1] / root_weights, values[::-1], explained, count
    )
    smooth_variance = counts @ (interpolate(curves.grid, grid, functions) ** 2 @ values) / len(residual)
    return CurveComponents(
        grid, on_grid @ mean, functions, values, shares, _noise(np.mean(residual**2), smooth_variance, shares)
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
    count = count or 1 + int(np.searchsorted(np.cumsum(values) / values.sum(), explained))
    functions = functions[:, :count]
    peak = functions[np.abs(functions).argmax(axis=0), np.arange(count)]
    return functions * np.sign(peak), values[:count], values[:count] / values.sum()


def _noise(total: float, smooth_variance: float, shares: Array) -> float:
    """The difference can come out negative; it is at least what the omitted components hold, or a thousandth."""
    return float(max(total - smooth_variance, max(1 - shares.sum(), 1e-3) * total))
