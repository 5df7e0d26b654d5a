"""The closed-form bounds against Monte Carlo estimates from the NumPyro model and guide."""

import jax
import numpy as np
import pytest
from helpers import long_check, small_fit
from numpyro.infer import Trace_ELBO

from flcm.inference.concurrent.results.draws import guide_samples, log_ratios
from flcm.support.precision import double_precision

CASES = [
    {"method": "cavi", "prior": "published", "v0": 0.05},
    {"method": "cavi", "prior": "published", "v0": 0.5, "v1": 1.0, "n_components": 0, "keep": "x1"},
    {"method": "supplement", "v0": 0.05},
    {"method": "cavi", "n_basis": 5},
    {"method": "vb", "prior": "published", "v0": 0.05},
    {"method": "vb", "n_basis": 5},
]


@pytest.mark.parametrize("arguments", [long_check(case) if "prior" in case else case for case in CASES], ids=str)
def test_the_bound_equals_its_monte_carlo_estimate(arguments):
    fit = small_fit(n_predictors=4, **arguments)
    with double_precision():
        model, guide = fit.numpyro_model(), fit.numpyro_guide()
        keys = jax.random.split(jax.random.key(0), 20_000)
        values = -np.asarray(jax.jit(jax.vmap(lambda key: Trace_ELBO().loss(key, {}, model, guide)))(keys))
    # The guide of `vb` is its best single model, which is the trace's last entry but one.
    bound = fit.model.estimate.elbo[-2 if fit.method == "vb" else -1]
    error = values.std() / np.sqrt(len(values))
    assert error < 0.06
    assert abs(values.mean() - bound) < 4.5 * error


@pytest.mark.parametrize("arguments", CASES, ids=str)
def test_importance_ratios_lie_just_above_the_bound(arguments):
    fit = small_fit(n_subjects=40, n_predictors=4, **arguments)
    samples = guide_samples(fit.model.estimate, 4000, np.random.default_rng(0))
    ratios = log_ratios(fit.problem, fit.problem.prior(fit.v0), fit.model.estimate, samples)
    gap = ratios.mean() - fit.model.estimate.elbo[-1]
    assert -5 * ratios.std() / np.sqrt(4000) < gap < 15
