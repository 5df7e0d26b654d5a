import jax
import numpy as np
import pandas as pd
import pytest
from diaries import at_random_values, diary, rich_fit
from helpers import AS_GIVEN, ROOT, dense, quietly, residual_covariance, small_fit
from jax.flatten_util import ravel_pytree
from numpyro.handlers import seed, substitute, trace
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import flcm
from flcm.models.concurrent.collapsed import collapsed_model
from flcm.models.concurrent.generative import Structure
from flcm.models.concurrent.model import adaptive_model, published_model
from flcm.models.concurrent.prior_jax import sample_parameters
from flcm.support.precision import double_precision


def prior_draw(model):
    """Compiled whole, like `density`, since compiling each operation alone takes several times as long."""

    def draw(key):
        sites = trace(seed(model, key)).get_trace()
        return {name: site["value"] for name, site in sites.items() if site["type"] == "sample" and name != "y"}

    return {name: np.asarray(value) for name, value in jax.jit(draw)(jax.random.key(0)).items()}


def density(model, arguments, keywords):
    return jax.jit(lambda values: log_density(model, arguments, keywords, values)[0])


def test_the_published_model_is_equation_5():
    problem = small_fit(v0=0.05, **AS_GIVEN).problem
    (y, design, theta), subject = dense(problem), problem.rows.subject
    with double_precision():
        arguments = (problem.rows.values[:, 1:], theta, subject, y), {"v0": 0.05}
        v = prior_draw(lambda: published_model(*arguments[0], **arguments[1])) | {"state": np.array([1, 0, 1])}
        ours = float(density(published_model, *arguments)(v))
    sigma, half = np.sqrt(v["noise_variance"]), stats.invgamma(0.5, scale=0.5)
    mean = design @ v["b"] + (theta @ v["components"] * v["scores"][subject]).sum(axis=1)
    terms = [
        stats.norm.logpdf(y, mean, sigma),
        stats.norm.logpdf(v["b"], 0, sigma * np.sqrt(np.repeat([100, 0.05, 100], 5))),
        stats.bernoulli.logpmf(v["state"], v["rate"]),
        stats.beta.logpdf(v["rate"], 0.5, 0.5),
        stats.norm.logpdf(v["components"], 0, np.sqrt(v["component_variance"])),
        stats.norm.logpdf(v["scores"]),
        half.logpdf(v["component_variance"]),
        half.logpdf(v["noise_variance"]),
    ]
    assert ours == pytest.approx(sum(np.sum(term) for term in terms), rel=1e-10)


def test_adaptive_prior_draws_are_zero_constant_or_varying():
    problem = small_fit().problem
    x, theta = problem.design.matrix(problem.rows, problem.moments)[1], problem.basis(problem.rows.time)
    predictive = Predictive(adaptive_model, num_samples=500)
    draws = jax.jit(lambda key: predictive(key, x, theta, problem.rows.subject))(jax.random.key(0))
    state, used = np.asarray(draws["state"]), np.count_nonzero(np.reshape(draws["coefficients"], (500, 4, 10)), axis=2)
    np.testing.assert_array_equal(used, np.array([0, 1, 10, 10])[state])
    assert (state[:, 0] >= 2).all() and set(state[:, 1:].ravel()) == {0, 1, 2, 3}
    assert draws["y"].shape == (500, len(x))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("prior", ["adaptive", "published"])
def test_the_collapsed_model_integrates_the_scores_and_sums_the_states(prior):
    problem = small_fit(n_predictors=1, prior=prior, v0=0.01, n_basis=5).problem
    (y, design, theta), summaries, table = dense(problem), problem.summaries, problem.prior(0.01)
    with double_precision():
        v = prior_draw(lambda: sample_parameters(table, 3)) | {"noise_variance": 0.7}
        v["b"] = np.random.default_rng(0).normal(0, 0.05, len(v["b"]))
        structure = Structure(table, 3, summaries.n_subjects, summed=True)
        ours = float(density(collapsed_model, (summaries.arrays(True), structure), {})(v))
        every = np.ndindex(*[table.coefficients.n_states] * table.coefficients.n_terms)
        log_prior = density(sample_parameters, (table, 3), {})
        priors = [float(log_prior(v | {"state": np.array(states)})) for states in every]
    covariance = residual_covariance(theta, problem.rows.subject, v["components"], 0.7)
    assert ours == pytest.approx(logsumexp(priors) + stats.multivariate_normal.logpdf(y, design @ v["b"], covariance))


def test_the_generative_model_under_the_published_prior_is_the_published_model():
    fit = small_fit(v0=0.05, **AS_GIVEN)
    (y, _, theta), rows, named = dense(fit.problem), fit.rows, fit.numpyro_model(named=True)
    arguments = (rows.values[:, 1:], theta, rows.subject, y), {"v0": 0.05}
    with double_precision():
        v = prior_draw(named) | {"state": np.array([1, 0, 1])}
        assert set(v) == set(prior_draw(lambda: published_model(*arguments[0], **arguments[1])))
        assert float(density(named, (), {})(v)) == pytest.approx(float(density(published_model, *arguments)(v)))


@pytest.fixture(scope="module")
def rich():
    data = diary(n_subjects=4, n_days=2, most_rows=4).assign(w=lambda table: 1 + table.index % 3)
    return at_random_values(rich_fit(data, n_basis=4, n_components=1, weights="w", keep="x"))


def test_each_parameter_has_a_site_under_the_manuals_prior(rich):
    model = rich.numpyro_model(named=True)
    gaps = np.concatenate([panel.gaps for panel in rich.problem.panels])
    gap, half = np.median(gaps[(gaps > 0) & np.isfinite(gaps)]), rich.model.estimate.parts.scales.dof / 2
    priors = dict.fromkeys(["level_sd", "curve_sd", "day_level_sd", "day_curve_sd"], stats.halfcauchy())
    scales = {site: np.exp(own.centre / 2) for site, own in model.structure.parameter_sites.items() if "slope" in site}
    priors |= {
        site: stats.halfcauchy(scale=scales[site]) for site in ("slope_sd[x]", "slope_sd[z]", "slope_curve_sd[x]")
    }
    priors |= {"logit_serial_share": stats.hypsecant(), "log_serial_range": stats.hypsecant(np.log(2 * gap))}
    priors |= {f"spread[{j}]": stats.hypsecant(0, (2 / max(j, 2)) ** 2 / 3) for j in (1, 2, 3)}
    priors |= {"subject_variance": stats.invgamma(half, scale=half)}
    with double_precision():
        sites = trace(substitute(seed(model, 0), model.start)).get_trace()
        for name, prior in priors.items():
            np.testing.assert_allclose(sites[name]["fn"].log_prob(model.start[name]), prior.logpdf(model.start[name]))
    assert {"level", "curve", "day_level", "slope[x]", "slope_curve[x]", "serial_shocks", "serial_range"} <= set(sites)
    assert not {"parts", "log_spread", "subject_effects", "day_effects"} & set(sites)


def test_the_collapsed_model_is_the_generative_one_with_its_effects_integrated_out(rich):
    """The generative density is normal in the effects, so Laplace's method is exact."""
    whole, collapsed = (rich.numpyro_model(named=True, integrated=own) for own in (False, True))
    with double_precision():
        start = collapsed.start
        effects, unravel = ravel_pytree({name: own for name, own in whole.start.items() if name not in start})

        def joint(flat):
            return log_density(whole, (), {}, start | unravel(flat))[0]

        value, gradient, hessian = (
            np.asarray(jax.jit(own)(effects)) for own in (joint, jax.grad(joint), jax.hessian(joint))
        )
        ours = float(density(collapsed, (), {})(start))
    volume = -np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2
    assert ours == pytest.approx(value - gradient @ np.linalg.solve(hessian, gradient) / 2 + volume)


@pytest.mark.parametrize("family", ["student", "negative_binomial"])
def test_the_named_and_the_gathered_sites_are_one_model(family):
    sim, rng = flcm.simulate("nested", 4, family=family, n_days=2, n_rows=3, n_predictors=1), np.random.default_rng(0)
    fit = quietly(flcm.fit, sim.formula, sim.data, sim.id, family=family, n_basis=4, between=False)
    named, gathered = fit.numpyro_model(named=True), fit.numpyro_model()
    with double_precision():
        own, other = dict(named.start), dict(gathered.start)
        for tier in ("subject", "day"):
            names = list(named.structure.effect_sites(tier))
            own |= {name: rng.normal(size=own[name].shape) for name in names}
            other[f"{tier}_effects"] = np.hstack([own[name] for name in names])
        difference = float(density(named, (), {})(own) - density(gathered, (), {})(other))
    sds = [value for name, value in own.items() if "_sd" in name or name in ("scale", "root_dispersion")]
    assert difference == pytest.approx(np.log(2 / np.array(sds)).sum())  # the Jacobian from SDs to log variances


def test_draws_of_the_named_sites_become_a_fit(rich):
    rng, fits = np.random.default_rng(0), []
    changes = rng.normal(0, 0.1, (30, len(rich.model.estimate.variances.shared)))
    noise = np.exp(rng.normal(0, 0.1, 30))
    for model in (rich.numpyro_model(named=True), rich.numpyro_model()):
        draws = {name: np.stack([value] * 30) for name, value in model.start.items()}
        for name, change in zip(model.structure.parameter_sites, changes.T, strict=False):
            draws[name] = draws[name] * np.exp(change / 2) if "_sd" in name else draws[name] + change
        draws |= {"noise_variance": noise} | ({"parts": draws["parts"] + changes} if "parts" in draws else {})
        fits.append(quietly(flcm.from_numpyro, model, draws))
    pd.testing.assert_frame_equal(fits[0].residual_parts, fits[1].residual_parts)
    np.testing.assert_allclose(*(fit.model.estimate.samples.shared for fit in fits))
    model = rich.numpyro_model(named=True)
    draws = {name: np.stack([value] * 30) for name, value in model.start.items()} | {"level_sd": -noise}
    with pytest.raises(flcm.DataError, match="level_sd are undefined or impossible"):
        flcm.from_numpyro(model, draws)


@pytest.mark.parametrize("name", ["gaussian", "student", "binomial", "trials", "poisson", "negative_binomial"])
def test_every_family_draws_responses_that_it_admits(name):
    fit = flcm.load(ROOT / "tests" / "saved" / f"v3-{name}-vb.nc")
    with double_precision():
        model = fit.numpyro_model(named=True)
        draw = Predictive(substitute(model, model.start), num_samples=20)
        y = np.asarray(jax.jit(lambda key: draw(key, y=None)["y"])(jax.random.key(0)))
    assert y.shape == (20, fit.n_rows) and np.ptp(y, axis=0).any()
    assert fit.model.family.admits(y, fit.rows.extras.get("trials", 1.0)).all()
