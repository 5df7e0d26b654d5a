"""The likelihood of a subject's rows with its effects integrated out, which has no closed form under a family.

At each draw it is the variational bound on fixed sites. The gap between the two changes little from draw to draw, so
it is found once, by importance sampling at the estimate.
"""

import numpy as np
from scipy.special import logsumexp

from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import Parts, Variances
from ....support.arrays import Array
from ..residual.whitener import marginal_whitener
from .sites import Belief, draw_predictor, excess

_BATCHES, _DRAWS = 8, 128


def subject_bounds(panel: Panel, parts: Parts, values: Variances, components: Array, fitted: Array) -> Array:
    """The bounds (draws, I), at some draws (draws, N) of `X* b` that share all else."""
    whitener = marginal_whitener(parts, values, panel, components)
    whitened = whitener.whiten((panel.target - fitted).T)
    variance, means = Belief.of(panel, whitener, whitened[:, :1]).variance, panel.target - whitener.noise(whitened).T
    remainders = np.array([Belief(mean, variance).assessed(panel, parts, values.shared)[0] for mean in means])
    return panel.subjects.sums(remainders.T - (whitened**2 + np.log(2 * np.pi)) / 2).T - whitener.log_det / 2


def subject_gaps(
    panel: Panel, parts: Parts, values: Variances, components: Array, fitted: Array, rng: np.random.Generator
) -> Array:
    """By how much (I,) the log-likelihoods exceed those bounds."""
    whitener = marginal_whitener(parts, values, panel, components)
    draws = (draw_predictor(panel, whitener, fitted, _DRAWS, rng) for _ in range(_BATCHES))
    ratios = np.hstack([panel.subjects.sums(excess(panel, parts, values.shared, eta)) for eta in draws])
    return logsumexp(ratios, axis=1) - np.log(ratios.shape[1]) - ratios.mean(axis=1)
