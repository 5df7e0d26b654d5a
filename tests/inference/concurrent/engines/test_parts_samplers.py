"""The NumPyro model and the samplers with every part of the residual. See `test_calibration.py` for the method."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from against_prior import calibration, geweke
from diaries import EVERY_PART, at_random_values, dense_parts, diary, rich_fit
from helpers import dense, long_check, quietly
from numpyro.handlers import seed, substitute, trace
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import flcm
from flcm.data.blocks import Blocks
from flcm.inference.concurrent.sampling import gibbs
from flcm.inference.concurrent.sampling.collapsed import CollapsedDraws
from flcm.inference.concurrent.sampling.density import Density, Held, SiteMap, structure_of
from flcm.inference.concurrent.sampling.position import Position
from flcm.inference.concurrent.sampling.variance_draws import VarianceDraws
from flcm.models.concurrent.parts.in_use import Variances
from flcm.models.concurrent.prior_jax import sample_parameters, sample_variances
from flcm.models.spike_slab import InverseGamma
from flcm.support.precision import double_precision


@pytest.fixture(scope="module")
def fit():
    return rich_fit(diary(n_subjects=4, n_days=2, most_rows=4), n_basis=4, n_components=1)


def test_the_models_response_has_the_dense_law(fit):
    estimate, (y, x, theta) = at_random_values(fit).model.estimate, dense(fit.problem)
    given = {"parts": estimate.variances.shared, "log_spread": estimate.variances.subjects, "noise_variance": 0.7}
    with double_precision():
        sites = trace(seed(substitute(fit.numpyro_model(), given), 0)).get_trace()
        law, value = sites["y"]["fn"], {name: np.asarray(site["value"]) for name, site in sites.items()}
        density, draws = float(jax.jit(law.log_prob)(y)), np.asarray(law.sample(jax.random.key(0), (4000,)))
        prior = sum(float(sites[name]["fn"].log_prob(value[name])) for name in ("parts", "log_spread"))
    mean = x @ value["coefficients"] + (theta @ value["components"] * value["scores"][fit.rows.subject]).sum(axis=1)
    covariance = 0.7 * sum(dense_parts(fit.problem, estimate.parts, estimate.variances).values())
    assert density == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(y))
    assert prior == pytest.approx(estimate.parts.log_prior(estimate.variances))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(whitened @ whitened.T / 4000 - np.eye(len(y))).max() < 6 * np.sqrt(2 / 4000)


def test_the_bound_is_that_of_the_numpyro_model_and_guide(fit):
    model, guide = fit.numpyro_model(), fit.numpyro_guide()

    def ratio(key):
        sites = trace(seed(guide, key)).get_trace()
        values = {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}
        return log_density(model, (), {}, values)[0] - log_density(guide, (), {}, values)[0]

    with double_precision():
        ratios = np.asarray(jax.jit(jax.vmap(ratio))(jax.random.split(jax.random.key(0), 4000)))
    assert ratios.mean() == pytest.approx(fit.model.estimate.elbo[-2], abs=0.05 + 5 * stats.sem(ratios))


def test_gibbs_and_nuts_move_on_one_density(fit):
    estimate, problem = fit.model.estimate, fit.problem
    prior, factors = problem.prior(0.01, estimate.parts), estimate.factors
    summaries = problem.statistics(estimate.parts, estimate.variances, np.arange(1))
    start = Position(
        np.array([2, 1, 0]),
        np.zeros(12),
        factors.components.mean + 0.2,
        3.0,
        factors.slab_precision,
        estimate.variances,
    )
    drawn = CollapsedDraws(summaries, prior, np.random.default_rng(0))(start, hold_states=True)
    position, structure = drawn.position, structure_of(summaries, prior, 1, summed=False)
    site_map = SiteMap.around(position, summaries, structure, estimate.variances_cov)
    mover = VarianceDraws(summaries, prior, np.zeros(len(estimate.variances_cov)), estimate.variances_cov, None)
    density = Density(site_map, summaries.arrays(False), Held(position.states, position.coefficients))
    with double_precision():
        slope = np.asarray(jax.jit(jax.grad(lambda z: density.potential(z, structure)))(np.zeros(site_map.size)))
    expected = np.concatenate(
        [-slope[site_map.slices[name]] / site_map.unit[name] for name in ("parts", "noise_variance", "log_spread")]
    )
    np.testing.assert_allclose(mover.log_density(*mover.conditions(position, summaries.panels))[1], expected, atol=1e-5)

    start, *conditions = mover.conditions(position, summaries.panels)
    u = mover.warped(start)
    changes = [
        np.subtract(*(mover.warped_density(u + own, *conditions)[0] for own in (h, -h))) for h in 1e-6 * np.eye(len(u))
    ]
    np.testing.assert_allclose(mover.warped_density(u, *conditions)[1], np.array(changes) / 2e-6, rtol=1e-4, atol=1e-3)


class World:
    """Draws from the prior, made tighter so that a chain can cross it, and responses for any parameters."""

    def __init__(self, fit, n):
        self.problem, self.rng, parts = fit.problem, np.random.default_rng(0), fit.model.estimate.parts
        self.parts = replace(
            parts, parameters=tuple(own._replace(centre=own.centre / 2 - 0.5, width=0.4) for own in parts.parameters)
        )
        prior = fit.problem.prior(0.0)
        slab = replace(prior.coefficients, slab=InverseGamma(np.full(6, 4.0), np.linspace(0.2, 0.7, 6)))
        self.prior = replace(prior, coefficients=slab, noise=InverseGamma(4.0, 3.0), component=InverseGamma(2.5, 0.4))
        _, self.x, self.theta = dense(self.problem)
        with double_precision():
            sites = jax.jit(
                Predictive(lambda: (sample_parameters(self.prior, 1), sample_variances(self.parts, 4)), num_samples=n)
            )
            v = {name: np.asarray(values) for name, values in sites(jax.random.key(0)).items()}
        values = map(Variances, v["parts"], v["log_spread"])
        self.draws = list(
            map(
                Position,
                v["state"],
                v["coefficients"],
                v["components"],
                1 / v["noise_variance"],
                1 / v["slab_variance"],
                values,
            )
        )

    def summaries(self, position):
        rows, design, curves = self.problem.rows, self.problem.design, self.theta @ position.components
        covariance = sum(dense_parts(self.problem, self.parts, position.variances).values()) / position.tau
        covariance += curves @ curves.T * (rows.subject[:, None] == rows.subject)
        y = self.x @ position.coefficients + np.linalg.cholesky(covariance) @ self.rng.standard_normal(len(curves))
        values = np.column_stack([design.response_centre(rows.time) + design.response_scale * y, rows.values[:, 1:]])
        problem = replace(self.problem, blocks=Blocks(replace(rows, values=values)))
        return problem.statistics(self.parts, position.variances, np.arange(12))

    def advance(self, position, summaries, steps):
        collapsed = CollapsedDraws(summaries, self.prior, self.rng)
        size = len(self.parts.parameters) + 1
        mover = VarianceDraws(summaries, self.prior, np.zeros(size), 0.2 * np.eye(size) + 0.05, self.rng)
        for _ in range(steps):
            position = gibbs.step(collapsed(position), collapsed.statistics, self.prior, self.rng)
            yield (position := mover(position, summaries.panels))


def features(position):
    states, b, components, tau, _, values = position
    return [
        *np.tanh(np.concatenate([*values, b[[0, 1, 4]]])),
        np.log(tau),
        np.log(np.vdot(components, components)),
        (states > 0).sum(),
    ]


@pytest.mark.parametrize("n", [800, long_check(12_000)])
def test_joint_distribution(fit, n):
    geweke(World(fit, n), features)


@pytest.mark.validate
def test_calibration(fit):
    calibration(World(fit, 150), features)


@pytest.mark.parametrize(("method", "draws"), [("vb", 150), long_check("nuts", 400), long_check("svi", 400)])
def test_the_engines_share_the_residual_and_agree(method, draws):
    arguments = {
        "residual": EVERY_PART,
        "n_basis": 4,
        "between": False,
        "chains": 2,
        "warmup": draws // 2,
        "draws": draws,
    }
    comparison = quietly(flcm.compare, "y ~ x | t", diary(n_subjects=14), ["id", "day"], methods=[method], **arguments)
    exact, other = comparison.fits.values()
    assert (
        exact.model.estimate.parts == other.model.estimate.parts
        and "own slopes on x" in comparison.overview().facts["Residual"]
    )
    least = 0.5 if method == "svi" else 0.7  # it stays in one model, so it lacks the spread between models
    assert comparison.table.loc[method, "mean_error"] < 0.4 and least < comparison.table.loc[method, "sd_ratio"] < 1.4
    assert other.sigma == pytest.approx(exact.sigma, rel=0.3)
    assert quietly(other.loo, 200).elpd == pytest.approx(quietly(exact.loo).elpd, abs=15)
    assert "slope[x]" in quietly(other.to_arviz, draws=20).posterior["parameter"]


def test_compare_falls_back_on_the_residual_that_all_take():
    comparison = quietly(flcm.compare, "y ~ x | t", diary(), ["id", "day"], methods=["cavi"], reference="vb")
    assert not any(fit.model.estimate.parts for fit in comparison.fits.values())
