"""Answers that do not jump with the number of subjects, or with the units of a link."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, shared
from hypothesis import given
from hypothesis import strategies as st

import flcm
from flcm.comparisons.benchmarks.bands import common_effect
from flcm.models.concurrent.parts.screen import size_of_test
from flcm.support.policy import POLICY


@given(st.booleans())
def test_the_size_of_the_test_for_slopes_falls_smoothly(has_parts):
    sizes = np.array([size_of_test(POLICY, n, has_parts) for n in range(3, 3000)])
    assert (np.diff(sizes) <= 0).all() and (sizes[1:] / sizes[:-1]).min() > 0.6
    assert sizes[0] > 0.9 and sizes[-1] == pytest.approx(POLICY.effects_p_value, rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_common_effect_is_found_among_fewer_than_twenty_subjects(family):
    assert sum(common_effect(19, family, 6.5, 0.0, seed)["found"] for seed in range(6)) >= 5


def test_few_subjects_keep_their_levels():
    """Without them, a predictor that is constant within subjects is judged as if each row were a subject."""
    subject, t = np.divmod(np.arange(64), 8)
    for rng in map(np.random.default_rng, range(12)):
        data = pd.DataFrame({"id": subject, "t": t, "z": rng.normal(size=8)[subject]})
        data["y"] = 0.9 * (-1.0) ** subject + rng.normal(size=64)
        fit = quietly(flcm.fit, "y ~ z | t", data)
        assert fit.model.estimate.parts.effects or fit.n_components or fit.selected


@pytest.mark.parametrize(("family", "size"), [("poisson", 400), ("negative_binomial", 400), ("binomial", 1600)])
def test_the_slab_is_on_the_scale_of_the_noise(family, size):
    """A ratio of 1.014 is eight standard errors here, and 0.3 of a row's noise."""
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(900), 30)
    data = pd.DataFrame({"id": subject, "t": t, "x": rng.normal(size=900), "z": rng.normal(size=900), "n": size})
    mean = size * np.exp(0.014 * data["x"])
    data["y"] = rng.binomial(size, mean / (size + mean)) if family == "binomial" else rng.poisson(mean)
    fit = quietly(flcm.fit, "y ~ x + z | t", data, family=family, trials="n" if family == "binomial" else None)
    assert fit.model.design.link_noise == pytest.approx(1 / 400, rel=0.35)
    assert fit.inclusion["x"] > 0.99 and fit.inclusion["z"] < 0.5


def test_heat_raises_deaths_in_chicago():
    data = pd.read_csv(shared("chicago.csv.gz")).query("6 <= month <= 9").eval("hot = (temp - 25) * (temp > 25)")
    data["heat"] = data["hot"] + data.groupby("year")["hot"].shift()
    assert quietly(flcm.fit, "death ~ heat + dow | doy", data, "year", family="negative_binomial").selected[0] == "heat"


def test_a_slopes_prior_has_the_scale_of_one_subjects_standard_error():
    fit = quietly(
        flcm.fit,
        "y ~ x1 | t",
        flcm.simulate("clean", 20, n_predictors=1, n_rows=100).data,
        residual=["components", "slopes"],
    )
    (slope,) = (own for own in fit.model.estimate.parts.parameters if own.name == "slope")
    assert np.exp(slope.centre / 2) == pytest.approx(100**-0.5, rel=0.3)
