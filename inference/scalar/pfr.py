"""Penalised functional regression: smooth, with no selection."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.errors import DataError
from ..linalg import one_thread
from ..posterior import Gaussian
from .design import prepare
from .reml import reml_fit
from .result import ScalarFit


def pfr(
    y: Any,
    curves: Any,
    scalars: Any = None,
    family: str = "gaussian",
    *,
    n_basis: int = 30,
    grids: Mapping[str, Any] | None = None,
    smoothing: str | Mapping[str, str] = "auto",
    explained: float = 0.99,
    standardize: str | bool = "pointwise",
) -> ScalarFit:
    """Minimise deviance + sum_j weight_j |beta_j''|^2, with the weights by REML (Goldsmith et al. 2011).

    There is no selection. The arguments are those of `group_lasso`, and `path` has each term's weight and degrees of
    freedom.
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
