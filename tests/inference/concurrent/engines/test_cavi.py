import literal
import numpy as np
import pytest
from helpers import AS_GIVEN, dense, quietly, reference, small_fit
from hypothesis import given
from hypothesis import strategies as st

import flcm
from flcm.inference.concurrent.engines.cavi import CYCLE
from flcm.inference.concurrent.variational import mean_field


@pytest.mark.parametrize(("method", "noise_variance"), [("supplement", 1.056), ("cavi", 0.999)])
def test_matches_the_authors_package(method, noise_variance):
    expected = reference("vbvs_coefficients").set_index("t")
    fit = flcm.fit("y ~ . | t", reference("concurrent_input"), id="id", method=method, v0=0.05, **AS_GIVEN)
    ours = fit.coef(expected.index).pivot(index="time", columns="term", values="estimate")
    np.testing.assert_allclose(ours[expected.columns], expected, atol=0.02)
    assert fit.selected == ["x1", "x2", "x3"] and fit.converged
    assert fit.sigma**2 == pytest.approx(noise_variance, abs=1e-3)


@pytest.mark.parametrize(("n_components", "iterations"), [(2, 1), (2, 3), (3, 40), (0, 10)])
def test_supplement_equals_the_literal_algorithm(n_components, iterations):
    settings = {"v0": 0.05, "n_components": n_components, "max_iter": iterations, "tol": 0, "accelerate": False}
    fit = small_fit(n_subjects=20, n_predictors=6, method="supplement", **settings, **AS_GIVEN)
    pieces = [[part[fit.problem.rows.subject == i] for i in range(20)] for part in dense(fit.problem)]
    scores = np.random.default_rng(0).standard_normal((20, n_components))
    estimate, factors = fit.model.estimate, fit.model.estimate.factors
    ours = estimate.coefficients.mean, fit.inclusion, factors.components.mean, factors.score_mean, fit.sigma**-2
    for own, theirs in zip(ours, literal.supplement(*pieces, scores, 0.05, 100, iterations), strict=True):
        np.testing.assert_allclose(own, theirs, rtol=0, atol=1e-8)


def test_acceleration_keeps_the_supplements_fixed_point():
    fast, plain = (
        small_fit(n_subjects=30, n_predictors=8, method="supplement", v0=0.05, tol=1e-9, accelerate=choice)
        for choice in (True, False)
    )
    np.testing.assert_allclose(fast.coef()["estimate"], plain.coef()["estimate"], atol=1e-4)
    assert len(fast.elbo) < len(plain.elbo) / 3


@given(
    st.integers(0, 1000), st.sampled_from(["adaptive", "published"]), st.integers(0, 3), st.sampled_from([1e-3, 0.3])
)
def test_no_block_update_lowers_the_bound(seed, name, n_components, v0):
    problem = small_fit(seed, n_predictors=4, prior=name, v0=v0, n_basis=5, keep="x4").problem
    summaries, prior = problem.summaries, problem.prior(v0)
    state = mean_field.init(summaries, prior, np.random.default_rng(seed).standard_normal((12, n_components)))
    state = mean_field.step(state, summaries, prior, CYCLE)  # the start has point masses, whose bound is minus infinity
    bounds = [mean_field.elbo(state, summaries, prior)]
    for update in CYCLE * 12:
        state = update(state, summaries, prior)
        bounds.append(mean_field.elbo(state, summaries, prior))
    assert np.diff(bounds).min() > -1e-8 and bounds[-1] > bounds[0]


def test_cross_validation_equals_fitting_each_fold(frame):
    settings = {"prior": "published", "method": "cavi", "domain": (0, 1)}
    fit = flcm.fit("y ~ . | t", frame, v0=[0.01, 0.2], n_basis=[4, 6], **settings)
    fold = (np.random.default_rng(0).permutation(60) % 5)[frame["id"] - 1]
    for row in fit.tuning.scores.itertuples():
        errors = [
            frame["y"][fold == k]
            - flcm.fit("y ~ . | t", frame[fold != k], v0=row.v0, n_basis=row.n_basis, **settings).predict(
                frame[fold == k]
            )
            for k in range(5)
        ]
        assert row.error == pytest.approx(np.mean(np.concatenate(errors) ** 2), rel=1e-3)
    best = fit.tuning.scores.sort_values("error").iloc[0]
    assert (fit.n_basis, fit.v0) == (best["n_basis"], best["v0"])
    np.testing.assert_allclose(fit.tuning.path.loc[fit.v0], fit.inclusion, atol=1e-3)


def test_components_are_counted_by_explained_variance():
    settings = {"n_subjects": 300, "method": "supplement", "v0": 0.01, "n_components": "auto"}
    assert small_fit(explained=0.97, **settings).n_components == 2  # the shares are 90% and 10%
    assert small_fit(explained=0.7, **settings).n_components == 1


def test_without_selection_or_components_the_fit_is_ridge_regression():
    fit = small_fit(method="cavi", select=False, n_components=0, v1=2.0, **AS_GIVEN)
    y, design, _ = dense(fit.problem)
    ridge = np.linalg.solve(design.T @ design + np.eye(15) / 2, design.T @ y)
    np.testing.assert_allclose(fit.model.estimate.coefficients.mean, ridge, atol=1e-10)
    assert (fit.inclusion == 1).all() and fit.tuning is None


def test_ols_is_least_squares_with_a_clustered_covariance():
    fit = small_fit(n_subjects=30, method="ols", **AS_GIVEN)
    (y, design, _), subject = dense(fit.problem), fit.problem.rows.subject
    b = np.linalg.lstsq(design, y)[0]
    bread, residual = np.linalg.pinv(design), y - design @ b
    meat = np.outer(residual, residual) * (subject[:, None] == subject) * 30 / 29 * (len(y) - 1) / (len(y) - 15)
    np.testing.assert_allclose(fit.model.estimate.coefficients.mean, b, atol=1e-10)
    np.testing.assert_allclose(fit.model.estimate.coefficients.covariance, bread @ meat @ bread.T, atol=1e-10)
    with pytest.raises(flcm.DataError, match="singular"):
        small_fit(n_predictors=50, method="ols")


@pytest.mark.parametrize("method", ["vb", "cavi", "supplement"])
def test_stopping_early_is_reported(frame, method):
    arguments = {"method": method, "prior": "published", "v0": 0.01, "max_iter": 2}
    with pytest.warns(flcm.ConvergenceWarning, match="larger max_iter"):
        flcm.fit("y ~ . | t", frame, **arguments)
    assert "NOT converged" in quietly(flcm.fit, "y ~ . | t", frame, **arguments).summary()
