"""The adaptive prior's constants as arguments, and the draws from the prior that show them."""

import jax
import numpy as np
import pytest
from diaries import rich_fit
from helpers import quietly, small_fit
from numpyro.infer import Predictive
from scipy import stats

import flcm
from flcm.inference.concurrent.results.arviz_data import prior_samples
from flcm.models.concurrent.prior_jax import sample_parameters, sample_variances
from flcm.support.precision import double_precision


def test_the_constants_mean_what_they_say():
    usual = prior_samples(small_fit(n_predictors=8, between=False), 20_000).flat()
    fit = small_fit(n_predictors=8, between=False, expected_terms=3, slab_scale=4, shape_chances=[0.5, 0.2, 0.3])
    draws = prior_samples(fit, 20_000).flat()
    states = draws.states[:, 1:]
    assert (states > 0).sum(axis=1).mean() == pytest.approx(3, abs=0.1)
    assert (usual.states[:, 1:] > 0).sum(axis=1).mean() == pytest.approx(0.8, abs=0.05)
    np.testing.assert_allclose(np.bincount(states[states > 0])[1:] / (states > 0).sum(), [0.5, 0.2, 0.3], atol=0.02)

    def typical_level(own):
        levels = own.coefficients[:, fit.n_basis :: fit.n_basis] / np.sqrt(own.noise_variance)[:, None]
        return np.median(np.abs(levels[levels != 0]))

    assert typical_level(draws) / typical_level(usual) == pytest.approx(4, rel=0.1)
    varying = fit.time_varying().dropna().query("0.001 < probability < 0.999")
    np.testing.assert_allclose(varying["bayes_factor"], varying["probability"] / (1 - varying["probability"]))
    assert len(varying) and "expected_terms = 3, slab_scale = 4" in " ".join(fit.summary().split())


def test_the_prior_draws_are_those_of_the_numpyro_model():
    fit = rich_fit(expected_terms=0.5)
    estimate, ours = fit.model.estimate, prior_samples(fit, 3000).flat()

    def model():
        sample_parameters(fit.problem.prior(0.0, estimate.parts), estimate.n_components)
        sample_variances(estimate.parts, 1)

    with double_precision():
        theirs = jax.tree.map(np.asarray, jax.jit(Predictive(model, num_samples=3000))(jax.random.key(0)))
    for own, name in zip(ours, ["coefficients", "state", "components", "noise_variance", None, "parts"], strict=True):
        if name:
            assert stats.ks_2samp(own.reshape(3000, -1), theirs[name].reshape(3000, -1)).pvalue.min() > 1e-7


def test_expecting_more_terms_raises_every_doubtful_probability(tmp_path):
    few, many = (small_fit(n_subjects=25, n_predictors=8, signal=0.2, expected_terms=count) for count in (0.5, 4))
    assert (many.inclusion >= few.inclusion - 1e-6).all() and many.inclusion.sum() > few.inclusion.sum() + 0.1
    many.save(tmp_path / "fit.nc")
    assert flcm.load(tmp_path / "fit.nc").settings.constants.expected_terms == 4


def test_the_scalar_model_takes_them_too():
    sim = flcm.simulate("gertheiss-toy", seed=0)
    few, many = (flcm.spike_slab(sim.y, sim.curves, expected_terms=count).inclusion.min() for count in (0.1, 1.5))
    assert many > 2 * few


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"expected_terms": 3}, "must be below the number of terms.*which is 3"),
        ({"expected_terms": 0}, "expected_terms must be a number above 0"),
        ({"slab_scale": "wide"}, "slab_scale must be a number"),
        ({"shape_chances": (0.5, 0.5)}, "three chances that sum to 1"),
        ({"shape_chances": (0.5, 0.4, 0.3)}, "three chances that sum to 1"),
        ({"slab_scale": 2, "prior": "published"}, "Only the adaptive prior has slab_scale"),
    ],
)
def test_bad_constants(arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        small_fit(**arguments)


def test_a_method_without_a_prior_says_that_it_ignores_them(frame):
    with pytest.warns(flcm.DataWarning, match="ignores slab_scale"):
        ignoring = flcm.fit("y ~ x1 | t", frame, method="ols", slab_scale=2)
    assert ignoring.coef().equals(quietly(flcm.fit, "y ~ x1 | t", frame, method="ols").coef())
