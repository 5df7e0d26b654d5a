"""Geweke's (2004) test and simulation-based calibration, for a world of prior `draws`, `summaries` and `advance`."""

import numpy as np
from scipy import stats

from flcm.inference.convergence import r_hat_and_ess
from flcm.inference.linalg import one_thread


def geweke(world, features):
    n = len(world.draws)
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


def calibration(world, features):
    """The truth's rank among nine thinned draws is uniform. Chains start from an unrelated draw."""
    ranks = []
    with one_thread():
        for truth, start in zip(world.draws[1:], world.draws, strict=False):
            kept = list(world.advance(start, world.summaries(truth), 60))[19::5]
            values = np.array([features(position) for position in [truth, *kept]])
            values += 1e-9 * world.rng.standard_normal(values.shape)  # breaks ties
            ranks.append((values[1:] < values[0]).sum(axis=0))
    assert min(stats.chisquare(np.bincount(own, minlength=10)).pvalue for own in np.transpose(ranks)) > 1e-6
