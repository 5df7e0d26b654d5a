"""Penalised regression of each value on its predecessors, and the smooth innovation variance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import cho_solve

from ...data.smoothing import difference_penalty
from ...models.covariance.surface import Surface
from ...support.arrays import Array
from ..linalg import cholesky
from .banding import SecondStage, solve_second_stage
from .series import Series

T = TypeVar("T")
_VARIANCE_WEIGHTS = np.logspace(5, -1, 7)


def regressors(surface: Surface, series: Series, u: Array, y: Array) -> Array:
    """Each row's sum (N, d) over its predecessors of value times features. The cost is linear in the pairs."""
    z = np.zeros((len(y), surface.features(u[:1], u[:1]).shape[1]))
    for later, earlier in series.pairs():
        for part in np.array_split(np.arange(len(later)), len(later) // 2000 + 1):
            s, t = u[earlier[part]], u[later[part]]
            z[later[part]] += y[earlier[part], None] * surface.features(t - s, (s + t) / 2)
    return z


class Normal(NamedTuple):
    """Z'D^-1 Z, Z'D^-1 y and y'D^-1 y of some rows."""

    matrix: Array
    vector: Array
    squares: float

    @classmethod
    def of(cls, z: Array, y: Array, variance: Array) -> "Normal":
        """Form the normal equations, with each row weighted by the inverse of its variance."""
        scaled = z / np.sqrt(variance)[:, None]
        return cls(scaled.T @ scaled, y / variance @ z, float(y / variance @ y))

    def without(self, other: "Normal") -> "Normal":
        """The normal equations that remain once the rows of `other` are taken out."""
        return Normal(self.matrix - other.matrix, self.vector - other.vector, self.squares - other.squares)

    def loss(self, coefficients: Array) -> float:
        """The weighted sum of squared innovations at these coefficients."""
        return float(self.squares + coefficients @ (self.matrix @ coefficients - 2 * self.vector))


def penalty_diagonal(surface: Surface, normal: Normal, weights: tuple[float, float]) -> Array:
    """The weight on the lag's roughness, then that on everything that involves the midpoint."""
    diagonal = np.where(np.arange(len(normal.vector)) < surface.n_stationary, *weights)
    # One observed lag cannot determine a line, so the free coefficients get a prior far below any data's weight.
    diagonal[: surface.n_free] = 1e-12 * (normal.matrix[0, 0] or 1.0)
    return diagonal


def solve(surface: Surface, normal: Normal, weights: tuple[float, float], stage: SecondStage | None = None) -> Array:
    """The coefficients of phi that minimise the loss plus the penalties of the first stage, and of `stage`."""
    diagonal, n = penalty_diagonal(surface, normal, weights), surface.n_stationary
    if stage is None:
        return cho_solve((cholesky(normal.matrix, diagonal), True), normal.vector, check_finite=False)
    # The second stage involves the stationary coefficients alone, so the others are profiled out.
    total = normal.matrix + np.diag(diagonal)
    rest = np.linalg.solve(total[n:, n:], np.column_stack([total[n:, :n], normal.vector[n:]]))
    stationary = solve_second_stage(
        total[:n, :n] - total[:n, n:] @ rest[:, :n], normal.vector[:n] - total[:n, n:] @ rest[:, n], stage
    )
    return np.concatenate([stationary, rest[:, n] - rest[:, :n] @ stationary])


def best_by_folds(
    candidates: Sequence[T], whole: Normal, folds: Sequence[Normal], fit: Callable[[Normal, T], Array]
) -> T:
    """The candidate with the least held-out weighted squared error; the first, among equals."""
    if len(candidates) == 1:
        return candidates[0]
    training = [whole.without(fold) for fold in folds]
    losses = [
        sum(fold.loss(fit(rest, candidate)) for rest, fold in zip(training, folds, strict=True))
        for candidate in candidates
    ]
    return candidates[int(np.argmin(losses))]


def fit_log_variance(x: Array, squares: Array, weight: float, start: Array | None = None) -> tuple[Array, bool]:
    """Coefficients of log E[squares], by penalised normal likelihood, and whether Newton's method converged.

    `x` holds splines and one last column, whose coefficient has a standard normal prior.
    """
    size = x.shape[1] - 1
    penalty = weight * np.pad(difference_penalty(size), (0, 1)) + np.diag(np.append(np.full(size, 1e-8), 2.0))
    g = np.append(np.full(size, np.log(squares.mean())), 0.0) if start is None else start
    for _ in range(100):
        ratio = squares * np.exp(-np.clip(x @ g, -200, 200))
        gradient, before = (1 - ratio) @ x + penalty @ g, _variance_loss(x @ g, squares) + g @ penalty @ g / 2
        step = np.linalg.solve(x.T * (ratio + 0.01) @ x + penalty, gradient)
        if step @ gradient < 1e-7:
            return g - step, True
        trials = (g - share * step for share in 0.5 ** np.arange(40))
        g = next((t for t in trials if _variance_loss(x @ t, squares) + t @ penalty @ t / 2 <= before), g)
    return g, False


def choose_variance_weight(x: Array, squares: Array, fold_of: Array) -> float:
    """The smoothing weight of the log variance that has the best held-out likelihood."""
    errors = np.zeros(len(_VARIANCE_WEIGHTS))
    for held in (fold_of == fold for fold in np.unique(fold_of)):
        training, g = (x[~held], squares[~held]), None
        for k, weight in enumerate(_VARIANCE_WEIGHTS):
            g = fit_log_variance(*training, weight, g)[0]
            errors[k] += _variance_loss(x[held] @ g, squares[held])
    return float(_VARIANCE_WEIGHTS[errors.argmin()])


def _variance_loss(eta: Array, squares: Array) -> float:
    return float(np.sum(eta + squares * np.exp(-np.clip(eta, -200, 200))))
