"""Stock NumPyro on a fit's model, and its results brought back as fits."""

from itertools import product

import jax
import numpy as np
import numpyro
import pytest
from diaries import rich_fit
from helpers import long_check, quietly, small_fit
from numpyro.infer import MCMC, NUTS, SVI, DiscreteHMCGibbs, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import flcm
from flcm.inference.concurrent.results.diagnostics import samples_of
from flcm.support.precision import double_precision

WIDE = {"prior": "published", "v0": 0.1, "v1": 1.0, "n_basis": 4, "n_components": 1, "n_subjects": 25}


@pytest.fixture(scope="module")
def fit():
    return small_fit(**WIDE)


@pytest.fixture(scope="module")
def exact():
    return small_fit(**WIDE, method="gibbs", chains=2)


def sites_of(fit, model):
    """The fit's draws as sites. The rate is drawn given the states."""
    samples = samples_of(fit, 400)
    inside = samples.states.sum(axis=2, keepdims=True)
    rate = np.random.default_rng(0).beta(0.5 + inside, 0.5 + 3 - inside)
    sites = {"noise_variance": samples.noise_variance, "b": samples.coefficients, "components": samples.components}
    return sites | {"rate": rate} | ({} if model.summed else {"state": samples.states})


@pytest.mark.parametrize("integrated", [False, True])
@pytest.mark.parametrize("parts", [False, long_check(True)])
def test_the_summed_model_is_the_sum_over_all_the_states(parts, integrated):
    fit = (
        rich_fit(n_basis=4) if parts else small_fit(n_basis=4, between=False, keep=["x1", "x2"], residual="components")
    )
    with double_precision():
        summed, discrete = (fit.numpyro_model(own, integrated=integrated, v0=0.02) for own in (True, False))
        values = summed.start | {"b": summed.start["b"] + 0.01}
        states = np.array(list(product(range(4), repeat=len(discrete.start["state"]))))
        each = jax.jit(jax.vmap(lambda own: log_density(discrete, (), {}, values | {"state": own})[0]))(states)
        assert "state" not in values and ("scores" in values) != integrated
        assert float(log_density(summed, (), {}, values)[0]) == pytest.approx(logsumexp(np.asarray(each)), abs=1e-7)


def test_the_summed_prior_draws_from_its_own_density(fit):
    with double_precision():
        given = {"rate": np.array([0.25]), "noise_variance": np.array(2.0)}
        model = numpyro.handlers.substitute(numpyro.handlers.seed(fit.numpyro_model(True), 0), given)
        draws = numpyro.handlers.trace(model).get_trace()["b"]["fn"].sample(jax.random.key(0), (20_000,))
    assert np.var(draws) == pytest.approx(2 * (0.25 * 1.0 + 0.75 * 0.1), rel=0.05)


def test_the_discrete_form_says_what_it_needs(fit):
    model = fit.numpyro_model()
    with pytest.raises(RuntimeError, match=r"use numpyro_model\(summed=True\)"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1, progress_bar=False).run(jax.random.key(0))


@pytest.mark.parametrize("summed", [False, True])
def test_draws_come_back_as_the_fit_that_made_them(exact, summed, tmp_path):
    model = exact.numpyro_model(summed)
    again = quietly(flcm.from_numpyro, model, sites_of(exact, model), name="mine")
    assert again.converged and again.method == "mine" and "mine" in again.summary()
    np.testing.assert_allclose(again.coef().iloc[:, 1:], exact.coef().iloc[:, 1:], atol=1e-10)
    np.testing.assert_allclose(again.inclusion, exact.inclusion, atol=0.05)
    again.save(tmp_path / "fit.nc")
    assert flcm.load(tmp_path / "fit.nc").summary() == again.summary()


@pytest.mark.validate
@pytest.mark.parametrize("kernel", ["summed", "discrete"])
def test_stock_samplers_are_exact_under_a_wide_spike(fit, exact, kernel):
    with double_precision():
        model = fit.numpyro_model(kernel == "summed", integrated=True)
        nuts = NUTS(model, init_strategy=init_to_value(values=model.start))
        mcmc = MCMC(
            nuts if model.summed else DiscreteHMCGibbs(nuts), num_warmup=300, num_samples=1500, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
    ours = quietly(flcm.from_numpyro, model, mcmc)
    row = flcm.Comparison({"gibbs": exact, "stock": ours}, {"gibbs": 1.0, "stock": 1.0}).table.loc["stock"]
    assert row["mean_error"] < 0.15 and abs(row["sd_ratio"] - 1) < 0.1 and row["inclusion_error"] < 0.1


def test_chains_that_never_leave_the_slab_are_caught():
    data = flcm.simulate(n_subjects=40, n_predictors=3, signal=0.0).data
    arguments = {"prior": "published", "v0": 1e-5, "n_basis": 4, "n_components": 1}
    all_in = quietly(flcm.fit, "y ~ . | t", data, select=False, method="gibbs", chains=2, **arguments)
    model = quietly(flcm.fit, "y ~ . | t", data, **arguments).numpyro_model(True)
    with pytest.warns(flcm.ConvergenceWarning, match=r"do not cross.*x1 \(1.00 against 0.0"):
        assert not flcm.from_numpyro(model, sites_of(all_in, model)).converged


def test_an_autoguide_comes_back_and_is_compared(fit):
    with double_precision():
        model = fit.numpyro_model(summed=True, integrated=True)
        guide = AutoNormal(model, init_loc_fn=init_to_value(values=model.start), init_scale=0.02)
        result = SVI(model, guide, numpyro.optim.Adam(0.003), Trace_ELBO()).run(
            jax.random.key(0), 2500, progress_bar=False
        )
    ours = quietly(flcm.from_numpyro, model, guide=guide, params=result, name="auto", n_draws=1000)
    assert ours.converged and np.isfinite(ours.pareto_k())
    assert ours.model.estimate.samples.stats["log_ratio"].mean() == pytest.approx(-result.losses[-500:].mean(), abs=1.5)

    data = flcm.simulate(n_subjects=25, n_predictors=3).data
    comparison = quietly(flcm.compare, "y ~ . | t", data, methods=[ours], reference="vb")
    assert comparison.fits["vb"].v0 == 0.1 and comparison.fits["auto"] is ours
    assert comparison.table.loc["auto", "mean_error"] < 0.5
    assert flcm.plot(comparison, "accuracy").axes
    with pytest.raises(flcm.DataError, match="differs from the model to compare in its rows"):
        quietly(flcm.compare, "y ~ . | t", data.iloc[1:], methods=[ours], reference="vb")
    with pytest.raises(flcm.DataError, match="must be among params"):
        flcm.from_numpyro(model, guide=guide)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sites: {name: own for name, own in sites.items() if name != "rate"}, "no site rate"),
        (lambda sites: sites | {"b": sites["b"][..., 1:]}, "draws of b have the shape"),
        (lambda sites: sites | {"noise_variance": -sites["noise_variance"]}, "unconstrained"),
        (lambda sites: sites | {"noise_variance": 0 * sites["noise_variance"] + 1}, "no posterior"),
        (lambda sites: list(sites), "must be an MCMC"),
        (lambda sites: None, "either draws"),
    ],
)
def test_bad_draws(exact, change, message):
    model = exact.numpyro_model(True)
    with pytest.raises(flcm.DataError, match=message):
        flcm.from_numpyro(model, change(sites_of(exact, model)))


def test_a_model_that_is_not_a_fits_is_refused(exact):
    with pytest.raises(flcm.DataError, match=r"numpyro_model\(\) returned"):
        flcm.from_numpyro(lambda: None, {})
    with pytest.raises(flcm.DataError, match="v0 must be a number above 0"):
        small_fit().numpyro_model(summed=True, v0=0)
