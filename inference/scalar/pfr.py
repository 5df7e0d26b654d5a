"""Penalised functional regression: smooth, with no selection."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...support.choices import (
    CurveSmoothing,
    CurveStandardizing,
    FamilyName,
)
from ...support.errors import DataError
from ...support.inputs import Column, Grids, NamedCurves, ScalarTable
from ...support.progress import shows_wait
from ..linalg import one_thread
from ..posterior import Gaussian
from .design import prepare
from .reml import reml_fit
from .result import ScalarFit


@shows_wait("Fitting")
def pfr(
    y: Column,
    curves: NamedCurves | None,
    scalars: ScalarTable | None = None,
    family: FamilyName = "gaussian",
    *,
    n_basis: int = 30,
    grids: Grids | None = None,
    smoothing: CurveSmoothing | Mapping[str, CurveSmoothing] = "auto",
    explained: float = 0.99,
    standardize: CurveStandardizing = "pointwise",
) -> ScalarFit:
    """Fit a smooth functional regression of a scalar response, with no selection (Goldsmith et al. 2011).

    It minimises `deviance + sum_j weight_j |beta_j''|^2`, and chooses each weight by REML.

    Args:
        y: The response, with one value for each observation. A binary one may hold two labels.
        curves: Each functional predictor by name, as a 2-D array, a wide frame whose columns name the times, or a long
            frame of id, time and value. None fits the scalars alone.
        scalars: A frame of scalar predictors, in which a text column is a factor.
        family: The distribution of the response: "gaussian", "binomial" or "poisson".
        n_basis: The number of cubic B-splines for each coefficient function.
        grids: The times of each array's columns, by name. By default they are evenly spaced from 0 to 1.
        smoothing: How to smooth the curves, for all or by name: "none", "spline" or "fpca". "auto" is "fpca" for curves
            with gaps, and otherwise "none".
        explained: The share of the curves' variance that "fpca" keeps.
        standardize: "pointwise" or True gives curves unit variance at each time, and "global" uses one scale for each
            predictor. False scales neither curves nor scalars. All are centred in any case.

    Returns:
        The fit, with bands. Its `path` has each term's weight and degrees of freedom.

    Raises:
        DataError: The data or an argument cannot be used, or the rows are too few for the unpenalised coefficients.
    """
    with one_thread():
        problem = prepare(
            y,
            curves,
            scalars,
            family=family,
            keep=None,
            n_basis=n_basis,
            grids=grids,
            smoothing=smoothing,
            explained=explained,
            standardize=standardize,
        )
        design = problem.design
        if (free := 1 + int((design.roughness == 0).sum())) >= len(problem.y):
            raise DataError(
                f"{free} unpenalised coefficients need more than {len(problem.y)} rows. Use flcm.group_lasso."
            )
        fit = reml_fit(problem.z, problem.y, family, design.column_term, design.roughness)
    weights = np.where(np.arange(len(fit.weights)) < len(design.curves), fit.weights, 0.0)
    path = pd.DataFrame({"term": list(design.terms), "weight": weights, "df": fit.degrees})
    posterior, details = Gaussian.of(fit.coefficients, fit.root), {"df": float(1 + fit.degrees.sum())}
    return ScalarFit.of(
        "pfr", problem, fit.coefficients, details, path=path, posterior=posterior, converged=fit.converged
    )
