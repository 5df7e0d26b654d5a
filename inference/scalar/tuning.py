"""Cross-validation of the group lasso: the folds, and the choice of its two weights."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.columns import sorted_labels
from ...data.scalar.pairing import row_order
from ...models.families.catalogue import CANONICAL
from ...support.arrays import Array
from ...support.errors import DataError, check_count
from ..folds import assign_folds, pooled_error
from .design import ScalarProblem


def fold_rows(problem: ScalarProblem, groups: ArrayLike | None, n_folds: int, seed: int) -> Array:
    """Each row's fold. Subjects stay whole, and a binary response's classes are spread evenly."""
    unit = np.arange(len(problem.y))
    if groups is not None:
        if np.shape(groups) != (len(problem.index),) or pd.isna(np.asarray(groups)).any():
            raise DataError(
                f"groups must name the subject of each of the {len(problem.index)} rows, with none missing."
            )
        if isinstance(groups, pd.Series) and (order := row_order(groups.index, problem.index, "groups")) is not None:
            groups = groups.iloc[order]
        unit = sorted_labels(np.asarray(groups)[problem.position])[0]
    if unit.max() + 1 < n_folds:
        raise DataError(f"Too few subjects for {n_folds} folds: there are {unit.max() + 1}. Lower folds.")
    strata = np.bincount(unit, problem.y) > 0 if problem.family != "gaussian" else None
    fold_of = assign_folds(unit.max() + 1, n_folds, check_count("seed", seed, 0), strata)[unit]
    if any(np.ptp(problem.y[fold_of != fold]) == 0 for fold in range(n_folds)):
        raise DataError(
            "A training fold has one class or value only, as too few subjects differ. Give one lam and phi."
        )
    return fold_of


def choose(
    problem: ScalarProblem, eta: Array, fold_of: Array, phis: list[float], lambdas: Array, one_se: bool
) -> tuple[int, int, pd.DataFrame, dict[str, float]]:
    """The best phi and lam from held-out linear predictors (n, phi, lam), with the table and the scores there."""
    law, y = CANONICAL[problem.family], problem.y
    deviance = law.deviance(y[:, None, None], eta)
    totals = np.array([deviance[fold_of == fold].sum(axis=0) for fold in np.unique(fold_of)])
    error, standard_error = pooled_error(totals, np.bincount(fold_of))
    row, column = divmod(int(error.argmin()), error.shape[1])
    if one_se:
        column = int(np.argmax(error[row] <= error[row, column] + standard_error[row, column]))
    columns = {"phi": np.repeat(phis, lambdas.shape[1]), "lam": lambdas.ravel(), "error": error.ravel()}
    details = {
        "cv_error": float(error[row, column]),
        "cv_ratio": float(error[row, column] / law.deviance(y, law.link(y.mean())).mean()),
    }
    if problem.family == "binomial":
        details["cv_auc"] = area_under_roc(y, eta[:, row, column])
    return row, column, pd.DataFrame(columns | {"standard_error": standard_error.ravel()}), details


def area_under_roc(y: Array, score: Array) -> float:
    """The chance that a 1 scores above a 0, with ties counting half."""
    zeros = np.sort(score[y == 0])
    return float(
        np.mean(np.searchsorted(zeros, score[y == 1]) + np.searchsorted(zeros, score[y == 1], "right"))
        / (2 * len(zeros))
    )
