"""Selection depends on neither origins nor reference levels, and coefficients come back in the formula's coding."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import flcm

FORMULA = "y ~ x * g + x * z + z * h + g:h | t"


def table(seed, signal=1.0, noise=1.0):
    """With the default signal, several terms are in doubt."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(40), 10)
    data = pd.DataFrame({"id": subject, "t": np.tile(np.arange(10), 40)})
    data["x"], data["z"] = rng.normal(size=400) + rng.normal(size=40)[subject], rng.gamma(4.0, 0.5, 400)
    data["g"], data["h"] = rng.choice(list("abc"), 400, p=[0.5, 0.3, 0.2]), np.where(subject % 3, "u", "v")
    mean = 0.3 * data["x"] * (data["g"] == "b") + 0.15 * data["x"] * (data["z"] - 2) + 0.4 * (data["g"] == "c")
    return data.assign(y=signal * mean + noise * (rng.normal(size=40)[subject] + rng.normal(size=400)))


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(-500, 500), st.floats(-500, 500), st.permutations("abc"), st.permutations("uv"))
def test_shifts_and_labels_move_no_probability(seed, x, z, g, h):
    data = table(seed)
    other = data.assign(x=data["x"] + x, z=data["z"] + z)
    other = other.replace({"g": dict(zip("abc", g, strict=True)), "h": dict(zip("uv", h, strict=True))})
    first, second = (quietly(flcm.fit, FORMULA, own) for own in (data, other))
    pd.testing.assert_series_equal(first.inclusion, second.inclusion, rtol=0, atol=0.02)
    np.testing.assert_allclose(first.predict(data), second.predict(other), atol=0.02)


def test_coefficients_are_those_of_the_formulas_coding():
    data = table(0, noise=0.01).eval("x = x + 70")
    estimates = quietly(flcm.fit, "y ~ x * g + x * z | t", data).coef([4.5]).set_index("term")["estimate"]
    truth = {"x": -0.3, "g[T.b]": -21.0, "g[T.c]": 0.4, "z": -10.5, "x:g[T.b]": 0.3, "x:g[T.c]": 0.0, "x:z": 0.15}
    assert estimates[list(truth)].to_dict() == pytest.approx(truth, rel=0.03, abs=0.01)


@pytest.mark.parametrize("formula", ["y ~ x * g + x * z | t", "y ~ x + x:g | t", "y ~ x:z | t"])
def test_predictions_are_the_reported_functions_times_the_columns_as_written(formula):
    data = table(1, signal=3.0).eval("x = x + 10")
    fit, rows = quietly(flcm.fit, formula, data, between=False, nonlinear=False, past=False), data[data["t"] == 3]
    factors = {"Intercept": 1.0, "x": rows["x"], "z": rows["z"]}
    factors |= {f"g[{mark}{level}]": rows["g"] == level for level in "abc" for mark in ("", "T.")}
    total = 0.0
    for name, estimate in fit.coef([3])[["term", "estimate"]].to_numpy():
        total += estimate * np.prod([np.ones(len(rows)) * factors[part] for part in name.split(":")], axis=0)
    np.testing.assert_allclose(fit.predict(rows), total, atol=1e-8)


def test_an_interaction_is_found_far_from_the_origin():
    data = table(2, signal=3.0).eval("x = 8 * x + 70")
    fit = quietly(flcm.fit, "y ~ x * g | t", data)
    slope = fit.contrast({"x": 1, "x:g[T.b]": 1}, t=[4.5], level=0.9999).iloc[0]
    assert fit.inclusion["x:g"] > 0.99
    assert slope["lower"] < 0.9 / 8 < slope["upper"]
