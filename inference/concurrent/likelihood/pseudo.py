"""Normal pseudo-observations, at the fixed point of Gaussian variational Bayes (Opper and Archambeau 2009).

Let a row's linear predictor be N(m, v), and let g and h be the expected first and minus second derivative of its log
density. Its pseudo-observation has the precision h and the value m + g / h. docs/derivations.md derives this.
"""

from typing import NamedTuple

import numpy as np

from ....models.concurrent import Panel, Whitener
from ....models.families.family import PseudoObservations
from ....support.arrays import Array
from .normal import Likelihood

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# By Stein's lemma, these give the expected derivatives from the log density alone.
_MOMENTS = (WEIGHTS * np.stack([np.ones(len(NODES)), NODES, 1 - NODES**2])).T
DAMPING = 0.85
_LEAST_VARIANCE, _LEAST_PRECISION = 1e-8, 1e-8


class PredictorMoments(NamedTuple):
    """The mean and the variance of each row's linear predictor, which is normal, without the offset."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, whitener: Whitener, whitened: Array) -> "PredictorMoments":
        """From whitened residuals: their mean in the first column, and in the others a root of their covariance."""
        noise = whitener.noise(whitened)
        variance = whitener.noise_variance() + np.einsum("nc,nc->n", noise[:, 1:], noise[:, 1:])
        return cls(whitener.panel.target - noise[:, 0], np.maximum(variance, _LEAST_VARIANCE))

    def nodes(self) -> Array:
        """The linear predictor (N, nodes) at the points of a quadrature."""
        return self.mean[:, None] + np.sqrt(self.variance)[:, None] * NODES

    def assessed(self, likelihood: Likelihood, panel: Panel, shared: Array) -> tuple[Array, PseudoObservations]:
        """By how much each row's expected log density exceeds its pseudo-observation's, and the better ones."""
        value, gradient, curvature = (likelihood.log_density(panel, shared, self.nodes()) @ _MOMENTS).T
        gradient, curvature = gradient / np.sqrt(self.variance), curvature / self.variance
        least = likelihood.family.least_curvature
        precision = np.maximum(curvature, (least * gradient**2 if least else 0.0) + _LEAST_PRECISION)
        better = PseudoObservations(self.mean + gradient / precision, precision)
        return value - _pseudo_density(panel, self.mean, self.variance), better


def _pseudo_density(panel: Panel, mean: Array, variance: Array | float = 0.0) -> Array:
    """The expected log density (..., N) of each pseudo-observation, for a linear predictor with these moments."""
    assert panel.pseudo is not None
    value, precision = panel.pseudo
    return (np.log(precision / (2 * np.pi)) - precision * ((value - mean) ** 2 + variance)) / 2


def excess(likelihood: Likelihood, panel: Panel, shared: Array, eta: Array) -> Array:
    """By how much each row's log density exceeds its pseudo-observation's, at linear predictors (N, n)."""
    return likelihood.log_density(panel, shared, eta) - _pseudo_density(panel, eta.T).T


def mixed(old: PseudoObservations, new: PseudoObservations, share: Array | float) -> PseudoObservations:
    """Move this share of the way, in the natural parameters."""
    kept, added = (1 - share) * old.precision, share * new.precision
    return PseudoObservations((kept * old.value + added * new.value) / (kept + added), kept + added)


def without_offset(panel: Panel, pseudo: PseudoObservations) -> PseudoObservations:
    """Those (N, 1) of the family's linear predictor as those (N,) of the model's."""
    return PseudoObservations((pseudo.value - panel.offset)[:, 0], pseudo.precision[:, 0])


def draw_predictor(whitener: Whitener, fitted: Array, n: int, rng: np.random.Generator) -> Array:
    """Draws (N, n) of the linear predictor, given the pseudo-observations and `X* b` (Durbin and Koopman 2002)."""
    panel, covariance = whitener.panel, whitener.covariance
    effects, noise = covariance.draw_effects(panel, n, rng), covariance.draw_noise(panel, n, rng)
    surprise = (panel.target - fitted)[:, None] - effects - noise
    return panel.target[:, None] - noise - whitener.noise(whitener.whiten(surprise))
