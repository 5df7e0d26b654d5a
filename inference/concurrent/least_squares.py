"""The engines without a prior: least squares, and P-splines with a smoothing weight for each term.

Both may first whiten each subject's rows, and both have a covariance that is robust to correlation within subjects.
"""

from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from ...data.rows import Rows, series_keys
from ...data.smoothing import knot_penalty
from ...models.concurrent import Panel
from ...support.arrays import Array
from ...support.errors import DataError, check_choice, check_number
from ...support.groups import Groups
from ...support.limits import require_memory
from ..covariance.fit import cholesky_covariance
from ..covariance.result import CovarianceFit
from ..covariance.series import Series
from ..linalg import inverse_root
from ..posterior import Gaussian
from .estimate import Estimate
from .jackknife import Jackknife, left_out
from .problem import Problem
from .task import Options, Task

Block = tuple[Array, Array, Array]
Criterion = Literal["reml", "gcv"]


def run(task: Task, options: Options) -> Estimate:
    """Solve the least squares, penalised if the options name a penalty, with a sandwich covariance by subject."""
    problem, sums = task.problem, task.problem.summaries
    size, n_columns = problem.basis.size, sums.n_columns
    roughness, rotation = _diagonal_penalty(problem, options)
    turn, term = np.kron(np.eye(n_columns), rotation), np.repeat(problem.design.column_term, size)

    def solved(xx: Array, xy: Array, yy: float, n: int) -> tuple["_Penalised", Array, bool]:
        system = _Penalised(turn.T @ xx @ turn, xy @ turn, yy, n, np.tile(roughness, n_columns), term)
        return system, *system.weights(options.get("smoothing", 0.0), list(problem.design.terms))

    system, weights, converged = solved(sums.xx_whole, sums.xy, sums.yy, sums.n_rows)
    blocks: list[Block] | None = None
    if options["prewhiten"]:
        blocks = [_whitened(problem, turn @ system.solve(weights)[0], options["prewhiten"])]
        x, y, _ = blocks[0]
        system, weights, converged = solved(x.T @ x, y @ x, float(y @ y), len(y))

    rotated, root, _ = system.solve(weights)
    inverse, penalty, mean = root.T @ root, weights[term] * system.roughness, turn @ rotated
    freedom = 1 - penalty * inverse.diagonal()
    n, n_subjects, spare = system.n, sums.n_subjects, system.n - freedom.sum()
    root, by_subject = turn @ root.T, []
    for x, y, subject in blocks or map(_block, problem.panels):
        subjects, residuals = Groups.of(subject), y - x @ mean
        by_subject.append([subjects.sums(x * residuals[:, None]), left_out(subjects, x @ root, residuals) @ root.T])
    scores, changes = map(np.vstack, zip(*by_subject, strict=True))
    # The clustered sandwich with its usual small-sample factor (CR1), plus the penalty's allowance for bias.
    meat = np.sqrt(n_subjects / (n_subjects - 1) * (n - 1) / spare) * scores @ turn
    bias = np.diag(np.sqrt(penalty * system.squares(rotated) / spare))[penalty > 0]
    moved = bias @ inverse @ turn.T
    squares = sums.yy + mean @ (sums.xx_whole @ mean - 2 * sums.xy)
    smoothing = {"weight": weights, "edf": np.bincount(term, freedom)}
    return Estimate(
        coefficients=Gaussian.of(mean, np.linalg.qr(np.vstack([meat, bias]), mode="r") @ inverse @ turn.T),
        probabilities=np.tile([0.0, 1.0], (len(weights), 1)),
        noise_variance=max(float(squares), 0.0) / (sums.n_rows - freedom.sum()),
        residual_cov=np.zeros((size, size)),
        n_components=0,
        converged=converged,
        smoothing=pd.DataFrame(smoothing, pd.Index(problem.design.terms, name="term")),
        jackknife=Jackknife.of(np.arange(len(mean)), changes, moved.T @ moved, problem.metric),
    )


class _Penalised:
    """Least squares plus sum_j weight[term_j] roughness_j b_j^2, from X'X, X'y and y'y."""

    def __init__(self, xx: Array, xy: Array, yy: float, n: int, roughness: Array, term: Array) -> None:
        self.xx, self.xy, self.yy, self.n, self.roughness, self.term = xx, xy, yy, n, roughness, term
        free = xx[np.ix_(roughness == 0, roughness == 0)]
        scale = np.sqrt(np.maximum(free.diagonal(), 1e-300))
        if len(free) and (n <= len(free) or np.linalg.eigvalsh(free / np.outer(scale, scale))[0] < 1e-11):
            raise DataError(
                f"These {n} rows cannot determine {len(free)} unpenalised coefficients: the design is singular. Remove "
                "rare or repeated predictors, lower n_basis, or use a Bayesian method such as 'vb'."
            )

    def solve(self, weights: Array) -> tuple[Array, Array, float]:
        """The coefficients, the `inverse_root` of the penalised X'X, and its log determinant."""
        root, log_det = inverse_root(self.xx, weights[self.term] * self.roughness)
        return root @ self.xy @ root, root, log_det

    def squares(self, b: Array) -> float:
        """The residual sum of squares at `b`, kept above rounding error."""
        return max(float(self.yy + b @ (self.xx @ b - 2 * self.xy)), 1e-14 * self.yy)

    def weights(self, smoothing: Criterion | float | Mapping[str, float], names: list[str]) -> tuple[Array, bool]:
        """Each term's weight, and whether their search converged."""
        if not isinstance(smoothing, str):
            given = smoothing if isinstance(smoothing, Mapping) else dict.fromkeys(names, smoothing)
            if set(given) != set(names):
                raise DataError(f"smoothing must give a weight for exactly these terms: {', '.join(names)}.")
            return np.array([check_number("A smoothing weight", given[name], closed=True) for name in names]), True
        check_choice("smoothing", smoothing, get_args(Criterion))
        start = np.log((np.bincount(self.term, self.xx.diagonal()) + 1e-9) / np.bincount(self.term, self.roughness))
        bounds = np.column_stack([start - 15, start + 20])
        stopping = {"ftol": 1e-11, "gtol": 1e-4}
        best = minimize(self._criterion, start + 2, (smoothing,), "L-BFGS-B", jac=True, bounds=bounds, options=stopping)
        inside = (best.x > bounds[:, 0]) & (best.x < bounds[:, 1])
        return np.exp(best.x), bool(best.success or np.abs(best.jac[inside]).max(initial=0.0) < 0.01)

    def _criterion(self, log_weights: Array, kind: Criterion) -> tuple[float, Array]:
        """Minus twice the restricted log-likelihood, or n log GCV, with its gradient."""
        b, root, log_det = self.solve(np.exp(log_weights))
        inverse, penalty, squares = root.T @ root, np.exp(log_weights)[self.term] * self.roughness, self.squares(b)
        if kind == "reml":
            total, spare, penalised = squares + penalty @ b**2, self.n - (penalty == 0).sum(), penalty > 0
            value = spare * np.log(total) + log_det - np.log(penalty[penalised]).sum()
            return value, np.bincount(self.term, penalty * (spare * b**2 / total + inverse.diagonal()) - penalised)
        spare = max(self.n - len(b) + float(penalty @ inverse.diagonal()), 1e-9)
        change = 2 * (inverse @ (penalty * b)) * b / squares - 2 * (inverse.diagonal() - inverse**2 @ penalty) / spare
        return self.n * np.log(squares / spare**2), self.n * np.bincount(self.term, penalty * change)


def _diagonal_penalty(problem: Problem, options: Options) -> tuple[Array, Array]:
    """The penalty's eigenvalues and eigenvectors; all zero for least squares."""
    size, order = problem.basis.size, options.get("order", 0)
    if "penalty" not in options:
        return np.zeros(size), np.eye(size)
    if order >= (size if options["penalty"] == "difference" else 4):
        raise DataError(f"order={order} is too high: it must be below n_basis, and at most 3 for O'Sullivan's penalty.")
    basis = problem.basis
    if options["penalty"] == "difference":
        values, vectors = np.linalg.eigh(basis.rotation.T @ knot_penalty(basis.knots, order) @ basis.rotation)
    else:
        values, vectors = np.linalg.eigh(basis.gram(order))
    free = min(order, 1) if basis.periodic else order  # of the polynomials, only a constant joins up
    return np.where(np.arange(size) < free, 0.0, np.abs(values)), vectors


def _block(panel: Panel) -> Block:
    """X*, the response and the subject of some rows, each times the root of its weight."""
    root, everything = np.sqrt(panel.observed.weights), np.arange(len(panel.design.columns) * panel.basis.size)
    return root * panel.expanded(everything), root[:, 0] * panel.target, panel.rows.subject


def _whitened(problem: Problem, first: Array, covariance: CovarianceFit | bool) -> Block:
    """Whiten with the given covariance, or with that of the residuals of the coefficients `first`."""
    rows = problem.rows
    if not isinstance(rows, Rows):
        raise DataError("prewhiten needs the rows in memory. Fit from a frame, or leave it out.")
    require_memory(32.0 * len(rows.time) * len(first), "Whitening the design", "Leave prewhiten out, or lower n_basis.")
    x, y, _ = _block(Panel(rows, problem.design, problem.moments, problem.basis))
    unit = problem.design.response_scale
    # Each day is whitened by itself. The sandwich still clusters by subject.
    n_days, series_of = 1 if rows.days is None else len(rows.days), series_keys(rows)
    if not isinstance(covariance, CovarianceFit):
        residuals = pd.DataFrame({"id": series_of, "time": rows.time, "residual": unit * (y - x @ first)})
        covariance = cholesky_covariance(residuals, "residual", "time", center=False, seed=problem.settings.seed)
    series = Series.of(series_of, rows.time)
    whitening = unit * covariance.whitening(series) @ series.averaging
    return whitening @ x, whitening @ y, series.subject // n_days
