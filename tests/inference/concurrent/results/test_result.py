from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import dense, quietly, residual_covariance, small_fit
from scipy.special import ndtri

import flcm
from flcm.inference.concurrent.results.stand_ins import find_stand_ins


@pytest.mark.parametrize("standardize", ["global", "local", False])
@pytest.mark.parametrize("prior", ["adaptive", "published"])
def test_raw_coefficients_reproduce_the_predictions(frame, prior, standardize):
    frame["x1"] = 50 + 10 * frame["x1"] + 30 * frame["t"]
    linear = {"between": False, "nonlinear": False, "past": False}
    fit = quietly(flcm.fit, "y ~ x1 + x2 | t", frame, prior=prior, standardize=standardize, v0=0.01, **linear)
    rows = frame.iloc[:20].assign(Intercept=1.0)
    by_hand = sum(own["estimate"].to_numpy() * rows[term] for term, own in fit.coef(rows["t"]).groupby("term"))
    np.testing.assert_allclose(fit.predict(rows), by_hand, atol=1e-9)


@pytest.mark.parametrize("standardize", ["global", False])
def test_the_standardized_scale_is_per_sd(frame, standardize):
    frame["x1"] *= 3
    fit = flcm.fit("y ~ x1 | t", frame, standardize=standardize)
    raw, scaled = (fit.coef(terms="x1", scale=scale)["upper"] for scale in ("raw", "standardized"))
    np.testing.assert_allclose(scaled, raw * frame["x1"].std(), atol=1e-8)


def test_bands_nest(default_fit):
    narrow, usual, whole = default_fit.coef(level=0.5), default_fit.coef(), default_fit.coef(band="simultaneous")
    assert list(usual.columns) == ["term", "time", "estimate", "lower", "upper"]
    order = [
        whole["lower"],
        usual["lower"],
        narrow["lower"],
        usual["estimate"],
        narrow["upper"],
        usual["upper"],
        whole["upper"],
    ]
    steps = np.diff(order, axis=0)
    assert steps.min() > -1e-9 and steps[:, usual["term"] == "x1"].min() > 0.01


def test_components_are_orthonormal_in_the_times_units():
    data = flcm.simulate(n_subjects=1000, n_predictors=3).data
    fpca = flcm.fit("y ~ . | t", data.assign(t=24 * data["t"]), domain=(0, 24)).fpca
    values, t = fpca.functions.to_numpy(), fpca.functions.index.to_numpy()
    np.testing.assert_allclose(np.trapezoid(values[:, :, None] * values[:, None], t, axis=0), np.eye(2), atol=1e-3)
    np.testing.assert_allclose(fpca.eigenvalues, [9 * 12, 12], rtol=0.25)
    assert abs(np.trapezoid(values[:, 0] * np.sin(2 * np.pi * t / 24), t)) / np.sqrt(12) > 0.99
    assert fpca.explained.sum() == pytest.approx(1)
    assert fpca.scores["PC1"].var() == pytest.approx(fpca.eigenvalues[0], rel=0.1)


def test_dynamic_prediction_is_gaussian_conditioning():
    fit = small_fit(n_subjects=20, between=False)
    data, model = flcm.simulate(n_subjects=20, n_predictors=3).data, fit.model
    (y, design, theta), posterior = dense(fit.problem), model.estimate.coefficients
    past = (data["t"] < 0.5).to_numpy() & (data["id"] != 4)  # subject 4 has no history
    cov = residual_covariance(theta, fit.problem.rows.subject, model.loadings, model.estimate.noise_variance)
    gain = cov[~past][:, past] @ np.linalg.inv(cov[past][:, past])
    slope = design[~past] - gain @ design[past]
    mean, slope = slope @ posterior.mean + gain @ y[past], slope[:, posterior.support]
    variance = np.diag(cov[~past][:, ~past] - gain @ cov[past][:, ~past] + slope @ posterior.covariance @ slope.T)
    ours = fit.predict_interval(data[~past], history=data[past].astype({"id": str}), level=0.9)
    np.testing.assert_allclose(ours["estimate"], data["y"].mean() + data["y"].std() * mean)
    np.testing.assert_allclose(ours["upper"] - ours["estimate"], ndtri(0.95) * data["y"].std() * np.sqrt(variance))


def test_prediction_intervals_cover_new_subjects():
    fit, new = small_fit(n_subjects=400, domain=(0, 1)), flcm.simulate(n_subjects=1000, seed=1, n_predictors=3).data
    early, late = new[new["t"] < 0.5], new[new["t"] >= 0.5]
    population, own = fit.predict_interval(late), fit.predict_interval(late, history=early)
    for interval in (population, own):
        assert 0.92 < late["y"].between(interval["lower"], interval["upper"]).mean() < 0.98
    assert ((late["y"] - own["estimate"]) ** 2).mean() < 0.5 * ((late["y"] - population["estimate"]) ** 2).mean()


def test_residuals_agree_with_prediction_from_a_subjects_own_rows():
    data = flcm.simulate("within-between", 40, n_predictors=2).data
    fit = flcm.fit("y ~ . | t", data)
    rows = fit.residuals()
    np.testing.assert_allclose(rows["population"], fit.predict(data))
    np.testing.assert_allclose(rows["fitted"], fit.predict(data, history=data))
    with pytest.warns(flcm.DataWarning, match="no column 'id'"):
        fit.predict(data.drop(columns="id"))


def test_r_squared_follows_the_designs():
    table = small_fit(n_subjects=3000).r_squared([0.25, 0.5])
    np.testing.assert_allclose(table["population"], [2 / 12, 2 / 4], atol=0.12)
    assert (table["subject"] > 0.7).all()


def test_r_squared_gives_no_credit_for_the_mean_curve():
    data = flcm.simulate(n_subjects=300, n_predictors=1, signal=0).data
    table = flcm.fit("y ~ 1 | t", data.assign(y=data["y"] + 20 * data["t"])).r_squared([0.25, 0.75])
    np.testing.assert_allclose(table["population"], 0, atol=0.15)


def test_the_covariance_is_the_components_plus_the_noise(default_fit):
    fpca = default_fit.fpca
    functions = fpca.functions.iloc[::40]
    expected = (functions * fpca.eigenvalues) @ functions.T + default_fit.sigma**2 * np.eye(6)
    np.testing.assert_allclose(default_fit.covariance(functions.index.to_numpy()), expected)


def test_the_bound_is_a_density_in_the_responses_units(frame, default_fit):
    tenfold = flcm.fit("y ~ . | t", frame.assign(y=10 * frame["y"]))
    assert tenfold.elbo[-1] == pytest.approx(default_fit.elbo[-1] - len(frame) * np.log(10))


def test_the_bayes_factor_is_one_when_the_posterior_is_the_prior(default_fit):
    model = default_fit.model
    chances = np.tile([0.5, 0.125, 0.325, 0.05], (len(model.estimate.probabilities), 1))
    unmoved = replace(default_fit, model=replace(model, estimate=replace(model.estimate, probabilities=chances)))
    np.testing.assert_allclose(unmoved.time_varying()[["probability", "bayes_factor"]] - [0.75, 1], 0, atol=1e-12)


def test_the_average_effect_is_over_the_observed_times_with_a_95_percent_interval(frame):
    frame["t"] **= 2
    fit = flcm.fit("y ~ x1 | t", frame, method="ols", standardize=False, n_basis=5)
    posterior, theta = fit.model.estimate.coefficients, dense(fit.problem)[2]
    average = frame["y"].std() * np.r_[np.zeros(5), theta.mean(axis=0)]
    mean, sd = average @ posterior.mean, np.sqrt(average @ posterior.covariance @ average)
    row = fit.effects().loc["x1", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(row, mean + sd * ndtri([0.5, 0.025, 0.975]), atol=0.1 * sd)


@pytest.mark.parametrize(("weights", "pairs"), [([0, 0.5, 0.5, 0], [("x1", "x2")]), ([0.25] * 4, [])])
def test_terms_that_take_turns_are_stand_ins(default_fit, weights, pairs):
    estimate = default_fit.model.estimate
    states = np.full((4, len(estimate.inclusion)), 2)
    states[:, 1:3] = [[0, 0], [0, 2], [1, 0], [1, 2]]
    assert find_stand_ins(default_fit.problem, replace(estimate, models=(states, np.array(weights)))) == pairs


def test_opposite_columns_are_stand_ins_even_when_both_are_kept(frame):
    frame["mirror"] = 0.1 * frame["x5"] - frame["x1"]
    assert quietly(flcm.fit, "y ~ x1 + x2 + mirror | t", frame, keep=["x1", "mirror"]).stand_ins == [("x1", "mirror")]


def test_predictions_align_with_the_new_rows(default_fit, frame):
    new = frame.iloc[[30, 2, 9]].drop(columns=["y", "id"]).set_axis(["c", "a", "a"])
    new.iloc[1, 1] = np.nan
    with pytest.warns(flcm.DataWarning, match="x1: 1"):
        values = default_fit.predict(new)
    pd.testing.assert_index_equal(values.index, new.index)
    np.testing.assert_allclose(values, default_fit.predict(frame).iloc[[30, 2, 9]] * [1, np.nan, 1])
    assert default_fit.predict(frame.iloc[:0]).empty


def test_bad_input_at_prediction(frame):
    frame["f"] = np.where(frame["x5"] > 0, "a", "b")
    fit = flcm.fit("y ~ x1 + f | t", frame)
    for call, message in [
        (lambda: fit.predict(frame.assign(f="c")), "level 'c' in row 0"),
        (lambda: fit.predict(frame.assign(t=1.5)), "1.5 in row 0.*outside the fitted domain"),
        (lambda: fit.predict(frame.drop(columns="x1")), "'x1'"),
        (lambda: fit.predict(frame.assign(x1="tall")), "should hold numbers"),
        (lambda: fit.predict(frame, history=frame.drop(columns="id")), "subject column"),
        (lambda: fit.coef([2.0]), "outside the fitted domain"),
        (lambda: fit.coef(level=95), "below 1"),
        (lambda: fit.coef(band="joint"), "simultaneous"),
    ]:
        with pytest.raises(flcm.DataError, match=message):
            call()


def test_names_stay_text_in_the_notebook_view(frame):
    fit = flcm.fit("y ~ . | t", frame.rename(columns={"x1": "<b>x</b>"}))
    assert "&lt;b&gt;x" in fit._repr_html_() and "<b>x" not in fit._repr_html_()
    assert "<b>x</b>" in repr(fit) and "\\n" not in repr(fit.summary())
