"""A count, with the log link."""

import numpy as np
from scipy.special import gammaincc, gammaln, xlogy

from ...support.arrays import Array
from .family import CanonicalFamily, PseudoObservations

# NumPy cannot draw a count whose mean is much larger, and only a prior's far tail asks for one.
LARGEST = 1e15


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 300.0))  # a trial step may overshoot; the line search then rejects it


FAMILY = CanonicalFamily(
    link_name="log",
    mean=_exp,
    link=np.log,
    variance=np.asarray,
    deviance=lambda y, eta: 2 * (xlogy(y, y) - y * eta - y + _exp(eta)),
    admits=lambda y, trials: (y >= 0) & (y == y.round()),
    support="a whole number from 0",
    log_density=lambda rows, eta, phi: rows.weights * (rows.y * eta - _exp(eta) - gammaln(rows.y + 1)),
    cdf=lambda rows, eta, phi: gammaincc(np.maximum(rows.y + 1, 1), _exp(eta)) * (rows.y >= 0),
    draw=lambda rows, eta, phi, rng: rng.poisson(np.minimum(_exp(eta), LARGEST)),
    distribution=lambda dist, rows, eta, phi: dist.Poisson(np.e**eta),
    start=lambda rows: PseudoObservations(np.log(rows.y + 0.5), rows.weights * (rows.y + 0.5)),
    ratio="rate ratio",
    discrete=True,
    robust="negative_binomial",
)
