"""The functional group lasso of Gertheiss, Maity and Staicu (2013)."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...models.families.catalogue import CANONICAL
from ...support.arrays import Array
from ...support.choices import (
    AdaptiveWeights,
    CurveSmoothing,
    CurveStandardizing,
    FamilyName,
)
from ...support.errors import DataError, check_choice, check_count, check_grid, check_number
from ...support.inputs import Column, Grids, NamedCurves, ScalarTable
from ...support.progress import Progress, shows_wait
from ..linalg import one_thread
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
    def of(
        cls, problem: ScalarProblem, rows: Array, adaptive: AdaptiveWeights | Literal[False] | None, size_weights: bool
    ) -> "Penalised":
        """Learn the weights on these rows. Adaptive ones come from a first fit by REML."""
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
        return float(self.problem.y.mean()) if self.problem.family == "gaussian" else 0.0

    def scale(self, phi: float) -> Array:
        """The factors (d,) that make the penalty lambda times the sum over terms of |scale * coefficients|."""
        design = self.problem.design
        term = design.column_term
        return self.multiplier[term] * np.sqrt(self.w[term] + phi * self.v[term] * design.roughness)

    def solver(self, phi: float) -> GroupLasso:
        """The plain group lasso that the problem becomes once its columns are divided by `scale`."""
        problem, term = self.problem, self.problem.design.column_term
        z, kept = problem.z[self.rows], problem.kept[term]
        free, group = np.column_stack([np.ones(len(z)), z[:, kept]]), (np.cumsum(~problem.kept) - 1)[term[~kept]]
        return GroupLasso(
            free, (z / self.scale(phi))[:, ~kept], group, problem.y[self.rows] - self.offset, CANONICAL[problem.family]
        )

    def path(self, phi: float, lambdas: Array, tol: float) -> Iterator[tuple[Array, float]]:
        """The intercept and coefficients (1 + d,) at each lambda, and the violation as a share of lambda."""
        kept, scale = self.problem.kept[self.problem.design.column_term], self.scale(phi)
        for lam, solution in zip(lambdas, self.solver(phi).path(lambdas, tol), strict=True):
            coefficients = np.empty(len(kept))
            coefficients[kept], coefficients[~kept] = solution.free[1:], solution.penalised / scale[~kept]
            yield np.append(solution.free[0] + self.offset, coefficients), solution.violation / lam


@shows_wait("Fitting")
def group_lasso(
    y: Column,
    curves: NamedCurves | None,
    scalars: ScalarTable | None = None,
    family: FamilyName = "gaussian",
    adaptive: AdaptiveWeights | Literal[False] | None = None,
    seed: int = 0,
    *,
    lam: float | Iterable[float] | None = None,
    phi: float | Iterable[float] | None = None,
    n_lambda: int = 20,
    folds: int = 5,
    groups: ArrayLike | None = None,
    one_se: bool = False,
    keep: str | Iterable[str] | None = None,
    size_weights: bool = False,
    n_basis: int = 30,
    grids: Grids | None = None,
    smoothing: CurveSmoothing | Mapping[str, CurveSmoothing] = "auto",
    explained: float = 0.99,
    standardize: CurveStandardizing = "pointwise",
    progress: bool | None = None,
) -> ScalarFit:
    """Select the predictors of a scalar response by the group lasso (Gertheiss, Maity and Staicu 2013).

    It minimises `deviance / (2 n) + lam * sum_j sqrt(w_j |beta_j|^2 + phi v_j |beta_j''|^2)`, with each curve's domain
    mapped to the unit interval.

    Args:
        y: The response, with one value for each observation. A binary one may hold two labels.
        curves: Each functional predictor by name, as a 2-D array, a wide frame whose columns name the times, or a long
            frame of id, time and value. None fits the scalars alone.
        scalars: A frame of scalar predictors, in which a text column is a factor.
        family: The distribution of the response: "gaussian", "binomial" or "poisson".
        adaptive: Which weights are learnt from a first smooth fit: None for neither (the paper's Standard), "both"
            (Adapt1), or "norm" for `w` alone (Adapt2).
        seed: The seed from which the folds are drawn.
        lam: The weight of the penalty, or a grid to cross-validate. The default grid falls from the least value that
            selects nothing to 1e-4 of it.
        phi: The weight of roughness, or a grid to cross-validate, by default 1e-8, 1e-6, 1e-4 and 0.01. Zero is the
            paper's Simple.
        n_lambda: The number of values in the default grid of `lam`.
        folds: The number of folds of the cross-validation.
        groups: Each row's subject, to keep subjects whole in the folds.
        one_se: Take the largest `lam` whose error is within one standard error of the best.
        keep: Scalars that are not penalised.
        size_weights: Multiply each term's penalty by the root of its number of coefficients, as Cheng, Shi and Eyre do.
        n_basis: The number of cubic B-splines for each coefficient function.
        grids: The times of each array's columns, by name. By default they are evenly spaced from 0 to 1.
        smoothing: How to smooth the curves, for all or by name: "none", "spline" or "fpca". "auto" is "fpca" for curves
            with gaps, and otherwise "none".
        explained: The share of the curves' variance that "fpca" keeps.
        standardize: "pointwise" or True gives curves unit variance at each time, and "global" uses one scale for each
            predictor. False scales neither curves nor scalars. All are centred in any case.
        progress: Whether the cross-validation shows a bar. By default it does on a terminal.

    Returns:
        The fit at the chosen `lam` and `phi`. Its `path` has a row for each `lam`, and `cv` has the errors.

    Raises:
        DataError: The data or an argument cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import flcm
        >>> sim = flcm.simulate("gertheiss-toy", seed=0)
        >>> flcm.group_lasso(sim.y, sim.curves, adaptive="norm", one_se=True).selected
        ['x1']
    """
    check_choice("adaptive", adaptive, (None, False, *get_args(AdaptiveWeights)))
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
                part = Penalised.of(problem, np.flatnonzero(fold_of != fold), adaptive, size_weights)
                held = fold_of == fold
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
    notes = []
    if cv is not None:
        if 0 < column == lambdas.shape[1] - 1:
            notes.append("The chosen lam is the smallest tried; a smaller one may predict better.")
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
