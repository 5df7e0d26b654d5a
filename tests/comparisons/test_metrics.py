from dataclasses import replace

import numpy as np
import pytest

from flcm.comparisons.designs.truth import Truth
from flcm.comparisons.metrics import BANDS, accuracy, coverage, selection

TRUTH = Truth({"x1": lambda t: t, "x2": np.ones_like}, ["x1", "x2", "x3", "x4"], domain=(0, 3))


def test_selection_counts_found_and_false_terms():
    assert selection(["x1", "x3", "x4"], TRUTH) == {"exact": 0, "found": 0.5, "false": 2}
    assert selection(["x1", "x2", "x3"], TRUTH) == {"exact": 0, "found": 1, "false": 1}


def test_missed_and_false_terms_add_their_integrated_squares():
    errors = accuracy({"x1": 2 * TRUTH.grid(), "x3": np.full(101, 2.0)}, TRUTH)
    assert errors == pytest.approx({"x1": 9, "x2": 3, "x3": 12}, rel=1e-3)


def test_one_point_outside_a_simultaneous_band_loses_the_whole_curve(default_fit):
    def estimate(term, t):
        return default_fit.coef(t, terms=term)["estimate"].to_numpy()

    functions = {"x1": lambda t: estimate("x1", t), "x2": lambda t: estimate("x2", t) + 100 * (t == t[0])}
    truth = replace(TRUTH, functions=functions, domain=default_fit.domain)
    assert coverage(default_fit, truth, BANDS) == pytest.approx({"pointwise": 201 / 202, "simultaneous": 0.5})
