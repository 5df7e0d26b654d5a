from itertools import product

import jax
import numpy as np
import pytest
from helpers import AS_GIVEN, dense, long_check, quietly, small_fit
from scipy import stats
from scipy.special import betaln, softmax

import flcm
from flcm.inference.convergence import r_hat_and_ess


def exact_inclusion(fit):
    """All 2^p models of the published prior with no components, where y is multivariate t."""
    (y, design, _), p = dense(fit.problem), len(fit.inclusion)
    models = np.array(list(product([0, 1], repeat=p)))
    scores = [
        stats.multivariate_t.logpdf(
            y, shape=np.eye(len(y)) + design * np.repeat(np.where(model, fit.settings.v1, fit.v0), 4) @ design.T, df=1
        )
        + betaln(0.5 + model.sum(), 0.5 + p - model.sum())
        for model in models
    ]
    return softmax(scores) @ models


def monte_carlo_error(draws):
    return draws.std(axis=(0, 1)) / np.sqrt(np.nan_to_num(r_hat_and_ess(draws.astype(float))[1], nan=1.0))


@pytest.mark.parametrize(
    ("engine", "v0"),
    [
        ({"method": "gibbs"}, 1e-6),
        ({"method": "gibbs"}, 0.02),
        ({"method": "nuts"}, 1e-6),
        long_check({"method": "nuts", "indicators": "summed"}, 0.02),
    ],
    ids=str,
)
def test_inclusion_matches_enumeration(engine, v0):
    model = {"v0": v0, "v1": 0.15, "n_basis": 4, "n_components": 0} | AS_GIVEN
    fit = small_fit(n_subjects=20, n_predictors=4, **model, **engine, chains=2, draws=2000, warmup=300, n_jobs=1)
    exact = exact_inclusion(fit)
    assert ((exact > 0.1) & (exact < 0.9)).any()
    error = monte_carlo_error(fit.model.estimate.samples.states)
    assert error.max() < 0.04 and (np.abs(fit.inclusion - exact) < 4.5 * error + 1e-3).all()
    assert not jax.config.jax_enable_x64


def watched(fit):
    samples, posterior = fit.model.estimate.samples, fit.model.estimate.coefficients
    b = np.zeros((*samples.noise_variance.shape, posterior.size))
    b[..., posterior.support] = samples.coefficients
    surface = (samples.components**2).sum(axis=3)
    return np.concatenate([b[..., : 3 * fit.n_basis], surface, samples.noise_variance[..., None]], axis=2)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("model", "indicators"),
    [({"n_basis": 5}, "collapsed"), ({"prior": "published", "v0": 0.01, "select": False}, "summed")],
    ids=str,
)
def test_nuts_and_gibbs_agree(model, indicators):
    gibbs, nuts = (
        watched(small_fit(n_subjects=40, chains=2, n_jobs=1, **model, **engine))
        for engine in ({"method": "gibbs"}, {"method": "nuts", "indicators": indicators})
    )
    error = np.hypot(monte_carlo_error(gibbs), monte_carlo_error(nuts))
    assert (np.abs(gibbs.mean(axis=(0, 1)) - nuts.mean(axis=(0, 1))) < 5 * error).all()
    np.testing.assert_allclose(nuts[..., -1].std(), gibbs[..., -1].std(), rtol=0.15)
    assert not jax.config.jax_enable_x64


def test_vb_is_close_to_gibbs_for_the_true_terms(default_fit, gibbs_fit):
    assert gibbs_fit.converged and gibbs_fit.selected == default_fit.selected
    for curve in (default_fit.model.curves(np.linspace(0.1, 0.9, 9))[name] for name in ("x1", "x2")):
        (mean, sd), (exact_mean, exact_sd) = (fit.model.mean_and_sd(curve) for fit in (default_fit, gibbs_fit))
        assert (np.abs(mean - exact_mean) < 0.3 * exact_sd).all()
        np.testing.assert_allclose(sd, exact_sd, rtol=0.12)


def test_draws_depend_on_the_seed_and_not_on_the_processes():
    def draws(**options):
        return small_fit(method="gibbs", draws=20, warmup=5, chains=3, **options).model.estimate.samples.noise_variance

    np.testing.assert_allclose(draws(n_jobs=1), draws(n_jobs=2), rtol=1e-9)
    data = flcm.simulate(n_subjects=12, n_predictors=3).data
    other = quietly(flcm.fit, "y ~ . | t", data, method="gibbs", draws=20, warmup=5, chains=3, n_jobs=1, seed=1)
    assert not np.allclose(draws(n_jobs=1), other.model.estimate.samples.noise_variance)


def test_a_short_run_says_what_to_change(frame, capsys):
    with pytest.warns(flcm.ConvergenceWarning, match="raise draws"):
        fit = flcm.fit("y ~ . | t", frame, method="gibbs", draws=30, warmup=20, n_jobs=1, progress=True)
    assert not fit.converged and "200/200" in capsys.readouterr().err


def test_plain_nuts_sticks_under_a_narrow_spike_and_says_so(frame):
    options = {"indicators": "summed", "chains": 2, "draws": 200, "warmup": 200, "max_tree_depth": 6, "n_jobs": 1}
    with pytest.warns(flcm.ConvergenceWarning, match="indicators='collapsed'"):
        flcm.fit("y ~ . | t", frame, method="nuts", prior="published", v0=1e-6, n_components=0, **options)


@pytest.mark.parametrize(
    ("guide", "model"),
    [
        long_check("supplement", {"prior": "published", "v0": 0.01}),
        long_check("diagonal", {"n_basis": 5}),
        ("lowrank", {"n_basis": 5}),
    ],
    ids=str,
)
def test_svi_nears_the_closed_form_fit(guide, model):
    svi, vb = (small_fit(n_subjects=40, **model, **engine) for engine in ({"method": "svi", "guide": guide}, {}))
    assert svi.converged and svi.selected == vb.selected
    assert abs(svi.elbo[-200:].mean() - vb.elbo[-1]) < 8
    curve = vb.model.curves(np.linspace(0.1, 0.9, 9))["x1"]
    (mean, sd), (exact_mean, exact_sd) = (fit.model.mean_and_sd(curve) for fit in (svi, vb))
    assert (np.abs(mean - exact_mean) < 0.35 * exact_sd).all()
    np.testing.assert_allclose(sd, exact_sd, rtol=0.25)


def test_svi_that_runs_out_of_steps_says_so(frame):
    with pytest.warns(flcm.ConvergenceWarning, match="max_iter"):
        fit = flcm.fit("y ~ x1 | t", frame, method="svi", guide="diagonal", n_components=0, max_iter=200, draws=50)
    assert len(fit.elbo) == 200


@pytest.mark.parametrize("method", ["gibbs", long_check("nuts")])
def test_a_sampler_runs_on_until_it_has_converged(method):
    arguments = {"n_subjects": 30, "method": method, "residual": "components", "chains": 2, "draws": 50, "warmup": 150}
    short, long = small_fit(**arguments), small_fit(**arguments, max_draws=20_000)
    draws = long.model.estimate.samples.noise_variance
    assert long.converged and not short.converged and 50 < draws.shape[1] < 20_000
    np.testing.assert_array_equal(draws[:, :50], short.model.estimate.samples.noise_variance)
    assert "set max_draws" in " ".join(short.summary().split())


def test_running_on_stops_at_its_limit_and_says_so():
    data = flcm.simulate(n_subjects=12, n_predictors=3).data
    arguments = {"method": "gibbs", "residual": ["serial"], "chains": 2, "draws": 10, "warmup": 5}
    with pytest.warns(flcm.ConvergenceWarning, match="2 chains of 40 draws.*raise max_draws"):
        flcm.fit("y ~ . | t", data, max_draws=40, **arguments)
    with pytest.raises(flcm.DataError, match="max_draws=9 is below draws=10"):
        flcm.fit("y ~ . | t", data, max_draws=9, **arguments)


@pytest.mark.parametrize("init", ["empty", "full"])
def test_svi_selects_from_either_end(frame, init):
    fit = flcm.fit(
        "y ~ x1 + x2 + x3 + x4 + x5 | t", frame, method="svi", guide="diagonal", n_basis=5, init=init, draws=200
    )
    assert fit.converged and fit.selected == ["x1", "x2", "x3"]


def test_svi_that_cannot_follow_the_evidence_says_so(frame, monkeypatch):
    from flcm.inference.concurrent.variational import stochastic

    monkeypatch.setattr(stochastic, "_moved", lambda old, z, new: old)
    with pytest.warns(flcm.ConvergenceWarning, match="could not move 1 term"):
        fit = flcm.fit("y ~ x1 | t", frame, method="svi", guide="diagonal", n_basis=4, n_components=0, draws=100)
    assert not fit.converged and not fit.selected
