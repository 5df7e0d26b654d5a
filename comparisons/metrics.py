"""How close a concurrent fit is to a known truth."""

import numpy as np

from ..inference.concurrent.result import Fit
from .truth import Truth


def score_fit(fit: Fit, truth: Truth, bands: bool = True) -> dict[str, float]:
    """Selection, integrated squared error over all terms, and the coverage of the true terms by 95% bands.

    A subject mean that is wrongly selected counts as a false term, and its estimate counts toward the error.
    """
    grid, mean = np.linspace(*truth.domain, 101), fit.model.estimate.coefficients.mean
    curves = {name: curve for name, curve in fit.model.curves(grid).items() if name in fit.inclusion.index}
    errors = [curve.at(mean) - truth.functions.get(name, np.zeros_like)(grid) for name, curve in curves.items()]
    errors += [function(grid) for name, function in truth.functions.items() if name not in curves]
    selected, true = set(fit.selected), set(truth.selected)
    scores = {
        "exact": float(selected == true),
        "found": len(selected & true) / len(true) if true else np.nan,
        "false": float(len(selected - true)),
        "ise": float(np.trapezoid(np.square(errors).sum(axis=0), grid)),
    }
    for band in ("pointwise", "simultaneous") if bands and true else ():
        table = fit.coef(grid, band=band, terms=[name for name in truth.selected if name in curves])
        table = truth.coef(grid).query("term in @truth.selected").merge(table, how="left")
        inside = table["value"].between(table["lower"].fillna(0.0), table["upper"].fillna(0.0))
        scores[band] = float(inside.mean() if band == "pointwise" else inside.groupby(table["term"]).all().mean())
    return scores
