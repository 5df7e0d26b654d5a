"""The functional group lasso of Gertheiss, Maity and Staicu (2013)."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.arrays import Array
from ...data.errors import DataError, check_choice, check_count, check_grid, check_number
from ...models.scalar.families import FAMILIES
from ..linalg import one_thread
from ..progress import Progress
from .design import ScalarProblem, prepare
from .reml import reml_fit
from .result import ScalarFit
from .solver import GroupLasso
from .tuning import choose, fold_rows

PHI_GRID = (1e-8, 1e-6, 1e-4, 1e-2)
_TOL, _FOLD_TOL = 1e-8, 1e-4


@dataclass(frozen=True)
class Penalised:
    """The problem on some rows, with each term's weights w and v (terms,) and its multiplier in the penalty."""

    problem: ScalarProblem
    rows: Array
    w: Array
    v: Array
    multiplier: Array

    @classmethod
    def of(cls, problem: ScalarProblem, rows: Array, adaptive: str | None, size_weights: bool) -> "Penalised":
        design = problem.design
        w = v = np.ones(len(design.terms))
        if adaptive:
            start = reml_fit(
                problem.z[rows], problem.y[rows], problem.family, design.column_term, design.roughness, 1e-2
            )
            w = _reciprocal(design.norms(start.coefficients[1:]))
            if adaptive == "both":
                v = _reciprocal(design.norms(start.coefficients[1:] * np.sqrt(design.roughness)))
        return cls(problem, rows, w, v, np.sqrt(np.bincount(design.column_term)) if size_weights else np.ones(len(w)))

    @property
    def offset(self) -> float:
        """A Gaussian response is centred, so that a large mean costs no precision."""
        return float(self.problem.y.mean()) * (self.problem.family == "gaussian")

    def scale(self, phi: float) -> Array:
        """(d,) the penalty is lambda times the sum over terms of |scale * coefficients|."""
        design = self.problem.design
        term = design.column_term
        return self.multiplier[term] * np.sqrt(self.w[term] + phi * self.v[term] * design.roughness)

    def solver(self, phi: float) -> GroupLasso:
        problem, term = self.problem, self.problem.design.column_term
        z, kept = problem.z[self.rows], problem.kept[term]
        free, group = np.column_stack([np.ones(len(z)), z[:, kept]]), (np.cumsum(~problem.kept) - 1)[term[~kept]]
        return GroupLasso(
            free, (z / self.scale(phi))[:, ~kept], group, problem.y[self.rows] - self.offset, FAMILIES[problem.family]
        )

    def path(self, phi: float, lambdas: Array, tol: float) -> Iterator[tuple[Array, float]]:
        """The intercept and coefficients (1 + d,) at each lambda, and the violation as a share of lambda."""
        kept, scale = self.problem.kept[self.problem.design.column_term], self.scale(phi)
        for lam, solution in zip(lambdas, self.solver(phi).path(lambdas, tol), strict=True):
            coefficients = np.empty(len(kept))
            coefficients[kept], coefficients[~kept] = solution.free[1:], solution.penalised / scale[~kept]
            yield np.append(solution.free[0] + self.offset, coefficients), solution.violation / lam


def group_lasso(
    y: Any,
    curves: Any,
    scalars: Any = None,
    family: str = "gaussian",
    adaptive: str | None = None,
    seed: int = 0,
    *,
    lam: float | Iterable[float] | None = None,
    phi: float | Iterable[float] | None = None,
    n_lambda: int = 20,
    folds: int = 5,
    groups: Any = None,
    one_se: bool = False,
    keep: str | Iterable[str] | None = None,
    size_weights: bool = False,
    n_basis: int = 30,
    grids: Mapping[str, Any] | None = None,
    smoothing: str | Mapping[str, str] = "auto",
    explained: float = 0.99,
    standardize: str | bool = "pointwise",
    progress: bool | None = None,
) -> ScalarFit:
    """Minimise deviance / (2 n) + lam * sum_j sqrt(w_j |beta_j|^2 + phi v_j |beta_j''|^2).

    Args:
        y: the response.
        curves: maps each name to a 2-D array, a wide frame whose columns are the grid, or a long frame.
        scalars: a frame of scalar predictors.
        family: "gaussian", "binomial" or "poisson".
        adaptive: None (the paper's Standard), "both" (Adapt1) or "norm" (Adapt2). `phi=0` is its Simple.
        lam, phi: a value, or a grid to cross-validate. By default `n_lambda` values and `PHI_GRID`.
        groups: each row's subject, to keep subjects whole in the folds.
        one_se: take the largest lam within one standard error of the best.
        keep: scalars that are not penalised.
        size_weights: multiply each term's penalty by the root of its size, as Cheng, Shi and Eyre do.
        n_basis, grids, smoothing, explained, standardize: see docs/scalar.md.

    >>> import flcm
    >>> sim = flcm.simulate("gertheiss-toy", seed=0)
    >>> flcm.group_lasso(sim.y, sim.curves, adaptive="norm", one_se=True).selected
    ['x1']
    """
    check_choice("adaptive", adaptive, (None, False, "both", "norm"))
    phis = sorted(
        {check_number("phi", value, closed=True) for value in check_grid("phi", PHI_GRID if phi is None else phi)}
    )
    given = None if lam is None else np.unique([check_number("lam", value) for value in check_grid("lam", lam)])[::-1]
    with one_thread():
        problem = prepare(
            y,
            curves,
            scalars,
            family=family,
            keep=keep,
            n_basis=n_basis,
            grids=grids,
            smoothing=smoothing,
            explained=explained,
            standardize=standardize,
        )
        if problem.kept[: len(problem.design.curves)].any() or problem.kept.all():
            raise DataError("keep is for scalars, and must leave a term to penalise. To keep every term, use flcm.pfr.")
        phis = phis if problem.design.curves else phis[:1]
        whole = Penalised.of(problem, np.arange(len(problem.y)), adaptive, size_weights)
        shares = np.geomspace(1, 1e-4, check_count("n_lambda", n_lambda, 2))
        lambdas = np.array([whole.solver(value).largest_lambda * shares if given is None else given for value in phis])
        if not lambdas.all():
            raise DataError("The kept scalars leave nothing for the other terms to explain. Keep fewer.")
        row, column, cv, settled = 0, 0, None, True
        details: dict[str, float] = {}
        if lambdas.size > 1:
            fold_of = fold_rows(problem, groups, check_count("folds", folds, 2), seed)
            eta = np.empty((len(problem.y), *lambdas.shape))
            for fold in Progress.of(progress).track(range(folds), "Cross-validating"):
                part, held = (
                    Penalised.of(problem, np.flatnonzero(fold_of != fold), adaptive, size_weights),
                    fold_of == fold,
                )
                for k, value in enumerate(phis):
                    fits, violations = map(np.array, zip(*part.path(value, lambdas[k], _FOLD_TOL), strict=True))
                    eta[held, k] = fits[:, 0] + problem.z[held] @ fits[:, 1:].T
                    settled = settled and violations.max() <= _FOLD_TOL
            row, column, cv, details = choose(problem, eta, fold_of, phis, lambdas, one_se)
        fits, violations = map(np.array, zip(*whole.path(phis[row], lambdas[row], _TOL), strict=True))

    sizes = pd.DataFrame([problem.design.norms(fit[1:]) for fit in fits], columns=list(problem.design.terms))
    path = pd.DataFrame(
        {"lam": lambdas[row], "n_selected": (sizes > 0).sum(axis=1), "violation": violations * lambdas[row]}
    )
    notes = (
        ["The chosen lam is the smallest tried; a smaller one may predict better."]
        if cv is not None and 0 < column == lambdas.shape[1] - 1
        else []
    )
    if cv is not None:
        notes.append("The cross-validated figures are those of the chosen tuning, so they are slightly optimistic.")
    converged = bool(settled and violations[column] <= 100 * _TOL)
    details |= {"lam": float(lambdas[row, column]), "phi": phis[row]}
    return ScalarFit.of(
        "group_lasso",
        problem,
        fits[column],
        details,
        path=path,
        coef_path=sizes,
        cv=cv,
        converged=converged,
        notes=notes,
    )


def _reciprocal(sizes: Array) -> Array:
    """1 / size, relative to the largest size so that lam and phi keep their scale, and at most a million."""
    return 1 / np.maximum(sizes / (sizes.max() or 1.0), 1e-6)
