"""The Gibbs sampler against the NumPyro model's prior: Geweke's (2004) test and simulation-based calibration.

The inverse-gamma priors are given lighter tails here. The code is the same, and the real tails would make Geweke's
chain, which must random-walk across the whole prior, too slow to test anything.
"""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import dense, quietly
from numpyro.infer import Predictive
from scipy import stats

import flcm
from flcm.inference.concurrent import gibbs
from flcm.inference.concurrent.sampling import Position
from flcm.inference.convergence import r_hat_and_ess
from flcm.inference.linalg import one_thread
from flcm.inference.precision import double_precision
from flcm.models.concurrent.model import sample_parameters
from flcm.models.spike_slab import InverseGamma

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
            sites = Predictive(lambda: sample_parameters(self.prior, 2), num_samples=n_draws)(jax.random.key(0))
            v = {name: np.asarray(values) for name, values in sites.items()}
        precision = 1 / v.get("slab_variance", np.full((n_draws, 1), 0.5))
        parts = v["state"], v["coefficients"], v["components"], 1 / v["noise_variance"], precision
        self.draws, self.rng = list(map(Position, *parts)), np.random.default_rng(0)

    def summaries(self, position):
        subject = self.problem.rows.subject
        y = self.design @ position.coefficients + self.rng.standard_normal(15) / np.sqrt(position.tau)
        y += (self.theta @ position.components * self.rng.standard_normal((5, 2))[subject]).sum(axis=1)
        response = np.eye(5)[subject].T @ (self.theta * y[:, None])
        return replace(self.problem.summaries, xy=self.design.T @ y, yy=y @ y, response=response)

    def advance(self, position, summaries, steps):
        collapsed = gibbs.CollapsedDraws(summaries, self.prior, self.rng)
        for _ in range(steps):
            position = gibbs.step(collapsed(position), summaries, self.prior, self.rng)
            yield position


def features(position):
    states, b, components, tau, slab = position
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
    return [*np.log(sizes), cov[0, 1], *np.tanh(b[[0, 5, 8]]), (states > 0).sum(), states[-1], states[0]]


def geweke(name, n):
    world = World(name, n)
    position, chain = world.draws[0], []
    with one_thread():
        for _ in range(n):
            (position,) = world.advance(position, world.summaries(position), 1)
            chain.append(features(position))
    chain, exact = np.array(chain), np.array([features(draw) for draw in world.draws])
    varying = np.ptp(exact, axis=0) > 0
    chain, exact = (np.hstack([values[:, varying], values[:, varying] ** 2]) for values in (chain, exact))
    ess = r_hat_and_ess(chain[None])[1]
    assert ess.min() > n / 100
    assert (np.abs(chain.mean(axis=0) - exact.mean(axis=0)) < 5 * exact.std(axis=0) * np.sqrt(1 / ess + 1 / n)).all()


def calibration(name, n):
    """The truth's rank among nine thinned draws is uniform. Chains start from an unrelated draw."""
    world, ranks = World(name, n + 1), []
    with one_thread():
        for truth, start in zip(world.draws[1:], world.draws, strict=False):
            kept = list(world.advance(start, world.summaries(truth), 60))[19::5]
            values = np.array([features(position) for position in [truth, *kept]])
            values += 1e-9 * world.rng.standard_normal(values.shape)  # breaks ties
            ranks.append((values[1:] < values[0]).sum(axis=0))
    assert min(stats.chisquare(np.bincount(own, minlength=10)).pvalue for own in np.transpose(ranks)) > 1e-6


@pytest.mark.parametrize("name", PRIORS)
def test_joint_distribution(name):
    geweke(name, 6000)


@pytest.mark.parametrize("name", PRIORS)
def test_calibration(name):
    calibration(name, 100)


@pytest.mark.validate
@pytest.mark.parametrize("name", PRIORS)
def test_joint_distribution_at_length(name):
    geweke(name, 60_000)


@pytest.mark.validate
@pytest.mark.parametrize("name", PRIORS)
def test_calibration_at_length(name):
    calibration(name, 700)
