import numpy as np
import pandas as pd
import pytest
from helpers import quietly, small_fit
from hypothesis import given
from hypothesis import strategies as st

import flcm
from flcm.comparisons.metrics import score_fit


def fitted(data, formula="y ~ . | t", **arguments):
    return quietly(flcm.fit, formula, data, "id", **arguments)


@given(st.integers(0, 1000), st.sampled_from(["goldsmith-schwartz", "hard"]), st.sampled_from(["normal", "heavy"]))
def test_the_bound_never_falls(seed, design, errors):
    fit = fitted(flcm.simulate(design, 20, seed, n_predictors=8, errors=errors).data)
    assert fit.converged and np.diff(fit.elbo).min() >= 0


def test_the_papers_design_is_recovered_with_honest_bands():
    sims = [flcm.simulate(n_subjects=50, seed=seed) for seed in range(20)]
    scores = pd.DataFrame([score_fit(fitted(sim.data, domain=(0, 1)), sim.truth) for sim in sims]).mean()
    assert scores["found"] == 1 and scores["false"] <= 0.25 and scores["ise"] < 0.045
    assert scores["pointwise"] > 0.87 and scores["simultaneous"] > 0.8


def test_no_signal_gives_the_empty_model():
    assert sum(bool(small_fit(seed, 40, 20, signal=0).selected) for seed in range(20)) <= 3


def test_inclusion_is_graded_and_uncertain_terms_get_bands():
    fits = [fitted(flcm.simulate("hard", 25, seed, n_predictors=12).data, between=False) for seed in range(5)]
    unsure = [(fit, term) for fit in fits for term, value in fit.inclusion.items() if 0.15 < value < 0.5]
    assert unsure
    for fit, term in unsure:
        assert (fit.coef(terms=term).eval("upper - lower") > 0).all()


def test_opposite_effects_within_and_between_subjects():
    data = flcm.simulate("within-between", 300, n_predictors=3).data
    fit = fitted(data)
    effects = fit.coef().groupby("term")["estimate"].mean()
    assert effects["x1"] == pytest.approx(1, abs=0.1) and effects["mean(x1)"] == pytest.approx(-2, abs=0.2)
    assert "history" in fit.summary()
    assert "mean(x1)" not in fitted(data, between=False).inclusion


@pytest.mark.validate
def test_few_rows_and_heavy_errors_do_not_flood_the_model_with_means():
    sims = [flcm.simulate("hard", 60, seed, n_predictors=20, errors="heavy", n_rows=(4, 8)) for seed in range(10)]
    assert np.mean([sum("mean" in term for term in fitted(sim.data).selected) for sim in sims]) < 0.8


def test_evidence_of_varying_with_time():
    evidence = small_fit(n_subjects=200).time_varying()
    assert (evidence["bayes_factor"][["x1", "x2"]] > 1000).all() and evidence["bayes_factor"]["x3"] < 3


@pytest.mark.parametrize("arguments", [{}, {"method": "cavi"}, {"prior": "published", "v0": 0.001}], ids=str)
def test_a_factor_is_selected_whole_and_keep_holds(frame, arguments):
    frame["f"] = np.random.default_rng(0).choice(list("abc"), len(frame))
    frame["y"] += 3 * (frame["f"] == "c")
    fit = fitted(frame, "y ~ x1 + x2 + x3 + x4 + f | t", keep="x4", **arguments)
    assert fit.selected == ["x1", "x2", "x3", "x4", "f"] and fit.inclusion["x4"] == 1
    effects = fit.coef(terms="f").groupby("term")["estimate"].mean()
    np.testing.assert_allclose(effects[["f[T.b]", "f[T.c]"]], [0, 3], atol=0.45)


def test_twins_share_their_probability_and_are_named(frame):
    frame["twin"] = frame["x1"]
    with pytest.warns(flcm.SelectionWarning, match="x1 and twin"):
        fit = flcm.fit("y ~ . | t", frame)
    assert fit.inclusion["x1"] == pytest.approx(fit.inclusion["twin"], abs=0.05) and 0.45 < fit.inclusion["x1"] < 0.7


def test_a_subject_level_effect_is_not_lost_to_a_component():
    data = flcm.simulate(n_subjects=30, n_predictors=3, n_rows=40).data
    data["group"] = data["id"] % 2
    data["y"] += 4 * data["group"] * np.sin(6 * np.pi * data["t"])
    assert "group" in fitted(data).selected


def test_sizes_follow_the_data():
    data = flcm.simulate(n_subjects=150, n_predictors=3, n_rows=20).data
    plain = fitted(data)
    assert (plain.n_basis, plain.n_components) == (10, 2)
    rng = np.random.default_rng(1)
    extra = sum(
        rng.standard_normal(151)[data["id"]] * shape
        for shape in (1, np.sin(4 * np.pi * data["t"]), np.cos(4 * np.pi * data["t"]))
    )
    rich = fitted(data.assign(y=data["y"] + extra + 3 * np.sin(12 * np.pi * data["t"])))
    assert rich.n_basis > 10 and rich.n_components in (5, 6)
    assert fitted(data.assign(y=data["x1"] + rng.standard_normal(len(data)))).n_components == 0


SCALES, ORIGINS = st.sampled_from([1e-6, 0.03, 7.0, 1e7]), st.sampled_from([0.0, -3.0, 1e4])


@given(st.integers(0, 1000), st.tuples(SCALES, SCALES, SCALES), st.tuples(ORIGINS, ORIGINS, ORIGINS), st.booleans())
def test_order_labels_units_and_origins_do_not_matter(seed, scales, origins, flip):
    data = flcm.simulate("hard", 30, seed, n_predictors=5, signal=2).data
    other = data.sample(frac=1, random_state=seed)
    other["id"] = other["id"].map(lambda number: f"p{number * 7 % 31}")
    for name, scale, origin in zip(
        ("y", "x1", "t"), np.multiply(scales, [1, -1 if flip else 1, 1]), origins, strict=True
    ):
        other[name] = scale * (other[name] + origin)
    first, second = fitted(data), fitted(other)
    assert first.selected == second.selected
    np.testing.assert_allclose(second.inclusion, first.inclusion, atol=1e-6)
    np.testing.assert_allclose(
        second.predict(other).sort_index() / scales[0] - origins[0], first.predict(data), atol=1e-6
    )
