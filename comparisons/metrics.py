"""How close an estimate is to a known truth."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
import pandas as pd

from ..data.formula.encoding import INTERCEPT
from ..inference.concurrent.results.result import Fit
from ..inference.scalar.result import ScalarFit
from ..models.families.family import Family, Observed
from ..support.arrays import Array
from ..support.choices import Band
from ..support.errors import DataError
from .designs.truth import Truth

BANDS: tuple[Band, ...] = get_args(Band)


def score_fit(fit: Fit, truth: Truth, bands: bool = True) -> dict[str, float]:
    """Selection, integrated squared error over all terms, and the coverage of the true terms by 95% bands.

    A subject mean that is wrongly selected counts as a false term, and its estimate counts toward the error.
    """
    ise = sum(accuracy(estimated_curves(fit, truth.grid()), truth).values())
    return selection(fit.selected, truth) | {"ise": ise} | coverage(fit, truth, BANDS if bands else ())


def estimated_curves(result: object, grid: Array) -> dict[str, Array]:
    """Each predictor's function on a grid, from a fit or from a frame with `term, time, estimate`."""
    if isinstance(result, Fit):
        mean = result.model.estimate.coefficients.mean
        return {name: curve.at(mean) for name, curve in result.model.curves(grid).items() if name != INTERCEPT}
    table = result.coef() if isinstance(result, ScalarFit) else result
    if not isinstance(table, pd.DataFrame) or not {"term", "time", "estimate"} <= set(table.columns):
        raise DataError(
            f"Cannot score a {type(result).__name__}. Have the engine return a fit, a frame with the columns term, "
            "time and estimate, or a dictionary of scores; or pass `score`."
        )
    by_term = table[table["term"] != INTERCEPT].sort_values("time").groupby("term")
    return {str(term): np.interp(grid, own["time"], own["estimate"]) for term, own in by_term}


def selection(selected: Sequence[str], truth: Truth) -> dict[str, float]:
    """Whether the selection is `exact`, the share of true terms `found`, and the number of `false` ones."""
    chosen, true = set(selected), set(truth.selected)
    return {
        "exact": float(chosen == true),
        "found": len(chosen & true) / len(true) if true else np.nan,
        "false": float(len(chosen - true)),
    }


def accuracy(curves: dict[str, Array], truth: Truth) -> dict[str, float]:
    """The integrated squared error of each term that is true or estimated, from curves on `truth.grid()`."""
    grid = truth.grid()
    return {
        term: float(np.trapezoid((curves.get(term, 0.0) - truth.functions.get(term, np.zeros_like)(grid)) ** 2, grid))
        for term in curves | truth.functions
    }


def coverage(fit: Fit, truth: Truth, bands: Sequence[Band], given_in: bool = False) -> dict[str, float]:
    """The share of the true terms' values, or of their whole curves, inside 95% bands."""
    grid = truth.grid()
    scores: dict[str, float] = {}
    known = [name for name in truth.selected if name in fit.model.design.columns]
    for band in bands if truth.selected else ():
        table = fit.coef(grid, band=band, terms=known, given_in=given_in)
        table = truth.coef(grid).query("term in @truth.selected").merge(table, how="left")
        inside = table["value"].between(table["lower"].fillna(0.0), table["upper"].fillna(0.0))
        scores[band] = float(inside.mean() if band == "pointwise" else inside.groupby(table["term"]).all().mean())
    return scores


def deviance(family: Family, y: Array, mean: Array, shape: Array) -> Array:
    """Twice the log-likelihood that each row of one trial loses against a perfect prediction."""
    rows = Observed(y, np.ones(len(y)), np.ones(len(y)))
    with np.errstate(divide="ignore"):
        perfect, predicted = (np.clip(family.link(own), -40.0, 40.0) for own in (y, mean))
    return 2 * (family.log_density(rows, perfect, shape) - family.log_density(rows, predicted, shape))
