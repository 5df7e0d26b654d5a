"""Effects given that a term is in, against Gibbs's draws and against a fit that keeps the term."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import flcm
from flcm.inference.concurrent.results.effects import any_of

LIMITS = ["estimate", "lower", "upper"]


def distance(first, second):
    """The largest difference of the estimates and limits, in widths of the second's band."""
    return ((first[LIMITS] - second[LIMITS]).abs().max(axis=1) / (second["upper"] - second["lower"])).max()


@pytest.fixture(scope="module")
def doubtful():
    data = flcm.simulate("base", 30, n_predictors=5, n_rows=12, signal=0.7).data
    arguments = {"between": False, "nonlinear": False, "past": False, "expected_terms": 3}
    return [quietly(flcm.fit, "y ~ . | t", data, method=method, **arguments) for method in ("vb", "gibbs")]


def test_a_term_that_is_out_gets_the_band_of_a_fit_that_keeps_it(sim, default_fit):
    assert default_fit.inclusion["x5"] < 0.5
    given = default_fit.coef(terms="x5", given_in=True)
    assert distance(given, flcm.fit("y ~ . | t", sim.data, keep="x5").coef(terms="x5")) < 0.15


def test_a_sure_term_keeps_its_band(default_fit):
    assert distance(default_fit.coef(terms="x1", given_in=True), default_fit.coef(terms="x1")) < 0.01


def test_the_averaged_effect_is_the_probability_times_that_given_inclusion(doubtful):
    _, gibbs = doubtful
    averaged, given = gibbs.effects(), gibbs.effects(given_in=True)
    often = averaged["inclusion"] > 0.1
    np.testing.assert_allclose(averaged["estimate"][often], (given["inclusion"] * given["estimate"])[often], atol=0.01)


def test_vb_agrees_with_gibbs(doubtful):
    vb, gibbs = doubtful
    assert distance(vb.effects(given_in=True), gibbs.effects(given_in=True)) < 0.2
    assert distance(vb.contrast({"x1": 1}, given_in=True), gibbs.coef(terms="x1", given_in=True)) < 0.25
    states = gibbs.model.estimate.samples.flat().states[:, 1:] > 0
    for fit in doubtful:
        assert any_of(fit, ["x1", "x2", "x3"]) == pytest.approx(states[:, :3].any(axis=1).mean(), abs=0.08)


def test_a_likely_term_has_a_when_given_that_it_is_in():
    """The averaged band holds zero at all times until the probability passes the level."""
    data = flcm.simulate("base", 30, n_predictors=3, signal=0).data
    fits = (quietly(flcm.fit, "y ~ x1 | t", data.eval(f"y = y + {size} * x1")) for size in np.arange(0, 0.4, 0.01))
    fit = next(own for own in fits if own.inclusion["x1"] > 0.75)
    assert fit.when().empty
    assert set(fit.when(given_in=True)["sign"]) == {1}


def test_the_summary_says_what_a_term_that_is_out_could_be(default_fit):
    text = str(default_fit.summary())
    assert "if in:" in text
    assert " 0 to 0" not in text


def test_two_terms_that_are_out_need_a_fit_that_keeps_them(sim):
    fit = flcm.fit("y ~ . | t", sim.data, expected_terms=0.01)
    with pytest.raises(flcm.DataError, match="keep="):
        fit.contrast(pd.Series(1.0, ["x4", "x5", "x6"]), given_in=True)
