"""The scores of any engine's result on simulated data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...inference.concurrent.results.result import Fit
from ...inference.scalar.result import ScalarFit
from ...support.choices import Band
from ...support.errors import DataError
from ..metrics import BANDS, accuracy, coverage, estimated_curves, selection
from .protocol import Scores


def score_functions(
    sim: object, result: object, bands: Sequence[Band] = BANDS, n_null: int | None = 1, n_times: int = 31
) -> Scores:
    """The whole model's scores, and those of each true term and the first `n_null` others, with their curves."""
    truth: Any = getattr(sim, "truth", None)
    if not hasattr(truth, "functions"):
        raise DataError("The design's result has no `truth` to score against. Give it a flcm.Truth, or pass `score`.")
    grid = truth.grid()
    curves, inclusion = estimated_curves(result, grid), _inclusion(result)
    errors = accuracy(curves, truth)
    scores = Scores().add(selection(list(inclusion.index[inclusion > 0.5]), truth))
    scores.add({"size": (inclusion > 0.5).sum(), "ise": sum(errors.values())})
    if isinstance(result, Fit):
        scores.add(coverage(result, truth, bands))
    kept = np.linspace(grid[0], grid[-1], n_times)
    shown = estimated_curves(result, kept) if n_times else {}
    for term in truth.selected + [term for term in truth.terms if term not in truth.functions][:n_null]:
        probability = inclusion.get(term, 0.0)
        scores.add({"ise": errors.get(term, 0.0), "inclusion": probability, "selected": probability > 0.5}, term)
        if n_times:
            scores.curves[term] = kept, shown.get(term, np.zeros_like(kept))
    return scores


def _inclusion(result: Fit | ScalarFit | pd.DataFrame) -> pd.Series:
    if isinstance(result, Fit | ScalarFit):
        return result.inclusion
    by_term = result[result["term"] != "Intercept"].groupby("term", sort=False)
    if "inclusion" in result.columns:
        return by_term["inclusion"].first()
    return by_term["estimate"].agg(lambda values: float(values.any()))
