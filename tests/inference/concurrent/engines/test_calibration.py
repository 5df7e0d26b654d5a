"""The Gibbs sampler against the NumPyro model's prior: Geweke's (2004) test and simulation-based calibration.

The inverse-gamma priors are given lighter tails here. The code is the same, and the real tails would make Geweke's
chain, which must random-walk across the whole prior, too slow to test anything.
"""

from copy import copy
from dataclasses import replace

import jax
import numpy as np
import pytest
from against_prior import calibration, geweke
from helpers import dense, long_check, quietly
from numpyro.infer import Predictive

import flcm
from flcm.inference.concurrent.sampling import gibbs
from flcm.inference.concurrent.sampling.collapsed import CollapsedDraws
from flcm.inference.concurrent.sampling.position import Position
from flcm.models.concurrent.prior_jax import sample_parameters
from flcm.models.spike_slab import InverseGamma
from flcm.support.precision import double_precision

PRIORS = ["adaptive", "published"]


class World:
    """A tiny design with draws from the prior, and responses simulated for any parameters."""

    def __init__(self, name, n_draws):
        data = flcm.simulate(n_subjects=5, n_predictors=3, n_rows=3).data
        arguments = {"v0": 0.01, "v1": 0.5} if name == "published" else {"between": False}
        fit = quietly(flcm.fit, "y ~ . | t", data, prior=name, n_basis=4, **arguments)
        self.problem, prior = fit.problem, fit.problem.prior(fit.v0)
        slab = prior.coefficients
        if name == "adaptive":
            slab = replace(slab, slab=InverseGamma(np.full(6, 4.0), np.linspace(0.2, 0.7, 6)))
        self.prior = replace(prior, coefficients=slab, noise=InverseGamma(4.0, 3.0), component=InverseGamma(2.5, 0.4))
        _, self.design, self.theta = dense(self.problem)
        with double_precision():
            predictive = Predictive(lambda: sample_parameters(self.prior, 2), num_samples=n_draws)
            sites = jax.jit(predictive)(jax.random.key(0))
            v = {name: np.asarray(values) for name, values in sites.items()}
        precision = 1 / v.get("slab_variance", np.full((n_draws, 1), 0.5))
        parts = v["state"], v["coefficients"], v["components"], 1 / v["noise_variance"], precision
        self.draws, self.rng = list(map(Position, *parts)), np.random.default_rng(0)

    def summaries(self, position):
        subject = self.problem.rows.subject
        y = self.design @ position.coefficients + self.rng.standard_normal(15) / np.sqrt(position.tau)
        y += (self.theta @ position.components * self.rng.standard_normal((5, 2))[subject]).sum(axis=1)
        response = np.eye(5)[subject].T @ (self.theta * y[:, None])
        sums = copy(self.problem.summaries)
        sums.xy, sums.yy, sums.response = self.design.T @ y, y @ y, response
        return sums

    def advance(self, position, summaries, steps):
        collapsed = CollapsedDraws(summaries, self.prior, self.rng)
        for _ in range(steps):
            position = gibbs.step(collapsed(position), summaries, self.prior, self.rng)
            yield position


def features(position):
    states, b, components, tau, slab, _ = position
    cov = components @ components.T
    sizes = [
        np.trace(cov),
        np.linalg.eigvalsh(cov)[-2],
        (components[:, 0] ** 2).sum(),
        tau,
        slab[0],
        slab[-1],
        tau * b @ b + 0.01,
    ]
    # The square of cov[0, 1] has infinite variance under this prior, so unbounded it would have no standard error.
    return [*np.log(sizes), *np.tanh([cov[0, 1], *b[[0, 5, 8]]]), (states > 0).sum(), states[-1], states[0]]


@pytest.mark.parametrize("name", ["adaptive", long_check("published")])
def test_joint_distribution(name):
    geweke(World(name, 6000), features)


@pytest.mark.validate
@pytest.mark.parametrize("name", PRIORS)
def test_calibration(name):
    calibration(World(name, 100), features)


@pytest.mark.validate
@pytest.mark.parametrize("name", PRIORS)
def test_joint_distribution_at_length(name):
    geweke(World(name, 60_000), features)


@pytest.mark.validate
@pytest.mark.parametrize("name", PRIORS)
def test_calibration_at_length(name):
    calibration(World(name, 700), features)
