"""The updates of the noise and slab precisions against dense formulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from flcm.inference.selection.evidence import solve
from flcm.inference.selection.variances import Precisions, update_precisions
from flcm.models.adaptive import adaptive_slab
from flcm.models.spike_slab import InverseGamma


@pytest.mark.parametrize("kind", [0, 1], ids=["bold", "safe"])
def test_updates_settle_at_the_mode_of_the_log_precisions(kind):
    rng, states, noise = np.random.default_rng(0), np.array([1, 2, 3, 0]), InverseGamma(2.0, 1.0)
    prior = adaptive_slab(np.arange(4), np.full(4, 5), np.zeros(4, bool), np.zeros(4, int), False, 0.0)
    x = rng.standard_normal((25, 20))
    y = x[:, :15] @ rng.normal(0, 0.5, 15) + rng.standard_normal(25)

    def loss(logs):
        variance = prior.chosen(prior.variances(np.exp(logs[1:])), states)
        covariance = (np.eye(25) + x * variance @ x.T) / np.exp(logs[0])
        shape, rate = np.r_[noise.shape, prior.slab.shape], np.r_[noise.scale, prior.slab.scale]
        log_prior = stats.gamma.logpdf(np.exp(logs), shape, scale=1 / rate) + logs
        return -stats.multivariate_normal.logpdf(y, cov=covariance) - log_prior.sum()

    precisions = Precisions(1.0, np.ones(3))
    for _ in range(300):
        variance = prior.model_variances(states, precisions.slab)
        z = x[:, variance > 0]
        solution = solve(z.T @ z, y @ z, variance[variance > 0], precisions.tau)
        squares = np.sum((y - z @ solution.mean) ** 2) + np.sum((z @ solution.root.T) ** 2) / precisions.tau
        precisions = update_precisions(prior, noise, 25, states, precisions, solution, squares)[kind]
    np.testing.assert_allclose(np.log([precisions.tau, *precisions.slab]), minimize(loss, np.zeros(4)).x, atol=1e-3)
