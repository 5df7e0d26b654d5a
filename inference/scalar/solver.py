"""The group lasso path: minimise deviance / (2 n) + lambda * sum_g |gamma_g|.

Block coordinate descent crawls on curves as correlated as spectra. So each quadratic is solved through
|gamma| = min over eta of (|gamma|^2 / eta + eta) / 2: for given sizes eta the solution is a ridge fit, and what is
left is a smooth convex problem in one number a group, which Newton's method solves in a few steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from ...models.families.family import CanonicalFamily
from ...support.arrays import Array
from ..linalg import cholesky

_MOST_STEPS = 200


class Solution(NamedTuple):
    """`free` (f,) and `penalised` (d,) coefficients. `violation` is the largest error in the optimality conditions."""

    free: Array
    penalised: Array
    violation: float


class GroupLasso:
    """`free` (n, f) holds the unpenalised columns, the intercept first; `group` (d,) numbers the groups of `z`."""

    def __init__(self, free: Array, z: Array, group: Array, y: Array, family: CanonicalFamily) -> None:
        self.free, self.z, self.group, self.y, self.family = free, z, group, y, family
        self.n_groups = int(group.max(initial=-1)) + 1
        self._weights, self._quadratic = np.empty(0), (np.empty(0), np.empty(0))
        start = np.zeros(free.shape[1])
        start[0] = family.link(y.mean())
        self.null = self._solve(
            Solution(start, np.zeros(z.shape[1]), np.inf), np.inf, np.zeros(self.n_groups, bool), 1e-11 * y.std()
        )

    @property
    def largest_lambda(self) -> float:
        """The least lambda at which every group is zero."""
        return float(self._pull(self.null).max(initial=0.0))

    def path(self, lambdas: Array, tol: float) -> Iterator[Solution]:
        """Solutions for falling lambdas, each started from the last, to a violation of `tol` * lambda."""
        solution, previous = self.null, self.largest_lambda
        for lam in lambdas:
            # The strong rule (Tibshirani et al. 2012). `_solve` checks the groups that it sets aside.
            candidates = (self._norms(solution.penalised) > 0) | (self._pull(solution) >= 2 * lam - previous)
            solution, previous = self._solve(solution, lam, candidates, tol * lam), lam
            yield solution

    def predictor(self, solution: Solution) -> Array:
        """The linear predictor (n,) of a solution."""
        return self.free @ solution.free + self.z @ solution.penalised

    def _norms(self, values: Array) -> Array:
        return np.sqrt(np.bincount(self.group, values**2, self.n_groups))

    def _residual(self, solution: Solution) -> Array:
        return (self.y - self.family.mean(self.predictor(solution))) / len(self.y)

    def _pull(self, solution: Solution) -> Array:
        return self._norms(self._residual(solution) @ self.z)

    def _objective(self, solution: Solution, lam: float) -> float:
        size = self._norms(solution.penalised).sum()
        return float(self.family.deviance(self.y, self.predictor(solution)).mean() / 2 + (lam * size if size else 0.0))

    def _solve(self, solution: Solution, lam: float, candidates: Array, tol: float) -> Solution:
        """Proximal Newton steps, of which a Gaussian response needs one."""
        for step in range(_MOST_STEPS):
            residual, sizes = self._residual(solution), self._norms(solution.penalised)
            gradient, inside = residual @ self.z, sizes[self.group] > 0
            gradient[inside] -= lam * solution.penalised[inside] / sizes[self.group[inside]]
            errors = np.maximum(self._norms(gradient) - np.where(sizes > 0, 0.0, lam), 0.0)
            solution = solution._replace(
                violation=float(max(errors.max(initial=0.0), np.abs(residual @ self.free).max()))
            )
            if solution.violation <= tol or step == _MOST_STEPS - 1:
                break
            candidates = candidates | (errors > tol) if step else candidates
            target, before = self._newton(solution, residual, lam, candidates, tol / 2), self._objective(solution, lam)
            for share in 0.5 ** np.arange(30):
                free, penalised = (old + share * (new - old) for old, new in zip(solution[:2], target, strict=True))
                trial = Solution(free, penalised, np.inf)
                if self._objective(trial, lam) <= before + 1e-13 * abs(before):
                    break
            solution = trial
        return solution

    def _newton(
        self, solution: Solution, residual: Array, lam: float, candidates: Array, tol: float
    ) -> tuple[Array, Array]:
        """The minimiser of the quadratic approximation, with the free columns profiled out."""
        weights = np.maximum(self.family.variance(self.family.mean(self.predictor(solution))), 1e-10) / len(self.y)
        root = np.sqrt(weights)[:, None]
        if not np.array_equal(weights, self._weights):
            inverse = np.linalg.pinv(root * self.free)
            rest = root * (self.z - self.free @ (inverse @ (root * self.z)))
            self._weights, self._quadratic = weights, (inverse, rest.T @ rest)
        inverse, matrix = self._quadratic
        working = weights * self.predictor(solution) + residual
        vector = (working - weights * (self.free @ (inverse @ (working / root[:, 0])))) @ self.z
        columns, penalised = np.flatnonzero(candidates[self.group]), np.zeros(len(self.group))
        if len(columns):
            own = matrix if len(columns) == len(matrix) else matrix[columns][:, columns]
            group, sizes = (np.cumsum(candidates) - 1)[self.group[columns]], self._norms(solution.penalised)[candidates]
            penalised[columns] = _quadratic_lasso(own, vector[columns], group, lam, sizes, tol)
        return inverse @ (working / root[:, 0] - root[:, 0] * (self.z @ penalised)), penalised


def _quadratic_lasso(matrix: Array, vector: Array, group: Array, lam: float, sizes: Array, tol: float) -> Array:
    """Minimise gamma'A gamma / 2 - c'gamma + lambda sum |gamma_g|, from a guess of the groups' sizes."""
    member = group[:, None] == np.arange(len(sizes))

    def ridge(sizes: Array) -> tuple[float, Array, Array, Array, Array]:
        active = np.flatnonzero(sizes[group])
        gamma, root = np.zeros(len(vector)), np.sqrt(sizes[group[active]])
        lower = np.empty((0, 0))
        if len(active):
            own = matrix if len(active) == len(matrix) else matrix[active][:, active]
            lower = cholesky(root[:, None] * own * root, lam)
            half = solve_triangular(lower, root * vector[active], lower=True, check_finite=False)
            gamma[active] = root * solve_triangular(lower, half, lower=True, trans="T", check_finite=False)
        return float(lam * sizes.sum() - vector @ gamma) / 2, gamma, active, root, lower

    value, gamma, active, root, lower = ridge(sizes)
    for _ in range(_MOST_STEPS):
        pulls = member * (vector - matrix @ gamma)[:, None]
        excess = np.linalg.norm(pulls, axis=0) - lam
        if np.where(sizes > 0, np.abs(excess), excess).max() <= tol:
            break
        moving = np.flatnonzero((sizes > 0) | (excess > 0))
        pushed = matrix @ pulls[:, moving]
        absorbed = solve_triangular(lower, root[:, None] * pushed[active], lower=True, check_finite=False)
        hessian = (pulls[:, moving].T @ pushed - absorbed.T @ absorbed) / lam**2
        gradient = -(excess * (excess + 2 * lam))[moving] / (2 * lam)
        # Groups that repeat each other make the Hessian singular. Damping changes the step, not the solution.
        factor = cholesky(hessian, 1e-10 * (pulls[:, moving] * pushed).sum(axis=0) / lam**2 + 1e-300)
        target = nnls(
            factor.T,
            factor.T @ sizes[moving] - solve_triangular(factor, gradient, lower=True),
            maxiter=100 * len(moving),
        )[0]
        for share in 0.5 ** np.arange(30):
            trial = sizes.copy()
            trial[moving] = (1 - share) * sizes[moving] + share * target
            result = ridge(trial)
            if result[0] <= value + 1e-4 * gradient @ (trial - sizes)[moving] + 1e-12 * abs(value):
                break
        sizes, (value, gamma, active, root, lower) = trial, result
    return gamma
