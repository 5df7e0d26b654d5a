import warnings

import numpy as np
import pytest
from diaries import at_random_values, dense_covariance, rich_fit
from helpers import dense, quietly, residual_covariance, small_fit
from scipy import signal, stats

import flcm
from flcm.inference.arviz_adapter import _arviz, _is_legacy, smooth_weights
from flcm.inference.concurrent.estimate import Samples
from flcm.inference.concurrent.results.diagnostics import log_likelihood, mean_responses, samples_of
from flcm.inference.convergence import r_hat_and_ess

GROUPS = ["posterior", "log_likelihood", "observed_data", "posterior_predictive", "prior", "prior_predictive"]


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_k_hat_recovers_a_pareto_tail_with_the_right_sign(shape):
    log_weights = np.log(stats.genpareto.rvs(shape, size=(20, 10_000), random_state=0))
    smoothed, k = smooth_weights(log_weights)
    assert k.mean() == pytest.approx(shape, abs=0.12)
    assert (smoothed.argmax(axis=1) == log_weights.argmax(axis=1)).any()
    np.testing.assert_allclose(np.exp(smoothed).sum(axis=1), 1)


@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.7, 0.98])
def test_r_hat_and_ess_equal_arvizs(memory):
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, (4, 301, 3)), axis=1)
    draws[0, :, 1] += 1
    draws[:, :, 2] *= draws[:, :, 2] > 0
    r_hat, ess = r_hat_and_ess(draws)
    np.testing.assert_allclose(r_hat, [float(_arviz().rhat(draws[..., k])) for k in range(3)], rtol=1e-6)
    np.testing.assert_allclose(ess, [float(_arviz().ess(draws[..., k])) for k in range(3)], rtol=0.01)


def test_log_likelihood_is_each_subjects_multivariate_normal():
    fit = small_fit(residual="components")
    (y, design, theta), subject, samples = dense(fit.problem), fit.problem.rows.subject, samples_of(fit, 3)
    unit, flat = fit.model.design.response_scale, samples.flat()
    for draw, ours in enumerate(log_likelihood(fit, samples)[0]):
        residual = unit * (y - design[:, fit.model.estimate.coefficients.support] @ flat.coefficients[draw])
        cov = unit**2 * residual_covariance(theta, subject, flat.components[draw], flat.noise_variance[draw])
        exact = [
            stats.multivariate_normal.logpdf(residual[subject == i], cov=cov[subject == i][:, subject == i])
            for i in range(12)
        ]
        np.testing.assert_allclose(ours, exact)


def test_a_samplers_groups_work_with_arviz(gibbs_fit):
    data, az = gibbs_fit.to_arviz(t=[0.25, 0.5]), _arviz()
    assert all(len(data[group].data_vars) for group in [*GROUPS, "sample_stats"])
    posterior = data["posterior"]
    assert posterior["beta"].dims == ("chain", "draw", "term", "time")
    assert data["log_likelihood"]["y"].shape == (4, 1000, 60)
    means = posterior["beta"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        means.values.ravel(), gibbs_fit.coef([0.25, 0.5], terms=means["term"].values)["estimate"], atol=1e-10
    )
    assert float(az.rhat(data, var_names=["eigenfunction"])["eigenfunction"].max()) < 1.02
    assert float(az.ess(data, var_names=["sigma"])["sigma"]) == pytest.approx(
        gibbs_fit.diagnostics()["ess_bulk"]["sigma"], rel=0.01
    )
    assert float(data["posterior_predictive"]["y"].std()) == pytest.approx(
        float(data["observed_data"]["y"].std()), rel=0.1
    )
    with np.errstate(all="ignore"):
        theirs = az.loo(data)
    assert quietly(gibbs_fit.loo).elpd == pytest.approx(
        theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo, abs=0.3
    )


@pytest.mark.parametrize(
    "arguments", [{}, {"method": "supplement", "v0": 0.01}, {"method": "cavi", "n_components": 0}], ids=str
)
def test_variational_fits_give_the_same_groups(arguments):
    fit = small_fit(n_subjects=40, **arguments)
    data = fit.to_arviz(t=[0.3])
    assert all(len(data[group].data_vars) for group in GROUPS)
    band = np.quantile(data["posterior"]["beta"].sel(term="x1"), [0.1, 0.9])
    np.testing.assert_allclose(band, fit.coef([0.3], level=0.8, terms="x1")[["lower", "upper"]].iloc[0], atol=0.05)
    assert float(data["posterior"]["sigma"].mean()) == pytest.approx(fit.sigma, rel=0.02)


def test_k_hat_tells_a_near_exact_fit_from_a_poor_one(frame):
    exact = small_fit(n_subjects=100, method="cavi", prior="published", select=False, n_components=0)
    frame = frame.assign(**{f"level{k}": np.random.default_rng(k).standard_normal(61)[frame["id"]] for k in range(6)})
    poor = flcm.fit("y ~ . | t", frame, method="cavi", prior="published", select=False)
    assert exact.pareto_k() < 0.6 and poor.pareto_k() > 0.8


def test_loo_prefers_the_true_terms(frame, default_fit):
    assert quietly(default_fit.loo).elpd > quietly(flcm.fit("y ~ x4 | t", frame).loo).elpd + 100


def test_loo_has_arvizs_standard_error_and_effective_parameters(default_fit):
    ours, data = quietly(default_fit.loo, 500), default_fit.to_arviz(t=[0.5], draws=500, predictive=False)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=UserWarning):
        theirs = _arviz().loo(data, reff=1.0)
    if _is_legacy():
        expected = theirs[["elpd_loo", "se", "p_loo"]]
    else:  # 1.x divides the variance by one subject fewer
        expected = theirs.elpd, theirs.se * np.sqrt(1 - 1 / default_fit.n_subjects), theirs.p
    np.testing.assert_allclose([ours.elpd, ours.se, ours.p], list(expected), atol=0.01)


def test_methods_without_draws_or_chains_say_so(default_fit, gibbs_fit):
    for call in (
        small_fit(method="ols").to_arviz,
        default_fit.diagnostics,
        gibbs_fit.pareto_k,
        gibbs_fit.numpyro_guide,
    ):
        with pytest.raises(flcm.DataError, match="method"):
            call()


def test_the_trace_plot_works_with_default_arguments():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    fit = small_fit(n_subjects=25, n_predictors=5, signal=0.4, method="gibbs", chains=2, draws=40, n_components=1)
    data, az = fit.to_arviz(t=[0.2, 0.8] if _is_legacy() else None, predictive=False), _arviz()
    with warnings.catch_warnings(action="ignore"):
        az.plot_trace(data)
        assert pyplot.gcf().axes
        az.plot_trace(data, var_names=["included"])
        assert len(az.summary(data, var_names=["beta"])) == data["posterior"]["beta"][0, 0].size
    pyplot.close("all")
    assert {"beta", "covariance", "eigenfunction", "included"} <= set(data["posterior"].data_vars)


def test_loo_pit_is_arvizs_on_the_subjects_means(default_fit):
    ours, data = quietly(default_fit.loo).pointwise["pit"], default_fit.to_arviz(t=[0.5], by="subject")
    means = default_fit.residuals().groupby("id")["observed"].mean()
    np.testing.assert_allclose(data["observed_data"]["y"], means[ours.index])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        theirs = _arviz().loo_pit(data, y="y") if _is_legacy() else _arviz().loo_pit(data)["y"]
    assert np.abs(ours - np.asarray(theirs)).mean() < 0.02
    assert stats.kstest(ours, "uniform").pvalue > 1e-5


def test_a_subjects_mean_has_the_variance_of_the_dense_covariance():
    fit = at_random_values(rich_fit(residual=["components", "slopes", "serial"]))
    estimate, averaging = fit.model.estimate, np.eye(fit.n_subjects)[fit.rows.subject] / fit.problem.moments.counts
    values = estimate.coefficients.mean[estimate.coefficients.support], np.zeros(1), estimate.components
    draw = Samples(
        *(own[None, None] for own in values), np.full((1, 1), estimate.noise_variance), {}, np.empty((1, 1, 0))
    )
    _, mean, sd = mean_responses(fit, draw._replace(shared=estimate.variances.shared[None, None]))
    np.testing.assert_allclose(mean[0], fit.residuals()["population"] @ averaging)
    expected = np.diag(averaging.T @ dense_covariance(fit) @ averaging) * fit.model.design.response_scale**2
    np.testing.assert_allclose(sd[0] ** 2, expected)
