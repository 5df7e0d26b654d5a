"""A count with the log link and the variance `mean + dispersion * mean^2`."""

import numpy as np
from scipy.special import betainc, betaln, expit

from ...support.arrays import Array
from ..parameters import Parameter
from . import logistic, poisson
from .family import Family, Observed, PseudoObservations

_POISSON = poisson.FAMILY


def _kernel(rows: Observed, eta: Array, phi: Array) -> tuple[Array, Array, Array]:
    return rows.weights * rows.y, rows.weights * (rows.y + 1 / phi[0]), eta + np.log(phi[0])


def _log_density(rows: Observed, eta: Array, phi: Array) -> Array:
    ways = -np.log(rows.y + 1 / phi[0]) - betaln(1 / phi[0], rows.y + 1)
    return rows.weights * ways + logistic.log_likelihood(*_kernel(rows, eta, phi))


def _cdf(rows: Observed, eta: Array, phi: Array) -> Array:
    return betainc(1 / phi[0], np.maximum(rows.y + 1, 1), expit(-eta - np.log(phi[0]))) * (rows.y >= 0)


def _draw(rows: Observed, eta: Array, phi: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(np.minimum(rng.gamma(1 / phi[0], phi[0] * _POISSON.mean(eta)), poisson.LARGEST))


def _augment(rows: Observed, eta: Array, phi: Array, rng: np.random.Generator) -> PseudoObservations:
    value, weight = logistic.augmented(*_kernel(rows, eta, phi), rng)
    return PseudoObservations(value - np.log(phi[0]), weight)


FAMILY = Family(
    link_name="log",
    mean=_POISSON.mean,
    link=np.log,
    admits=_POISSON.admits,
    support=_POISSON.support,
    # Its root has a half-Cauchy prior, which lets the counts be Poisson's.
    parameters=(Parameter("dispersion", floor=1e-6, site="root_dispersion"),),
    log_density=_log_density,
    cdf=_cdf,
    draw=_draw,
    distribution=lambda dist, rows, eta, phi: dist.NegativeBinomial2(np.e**eta, 1 / phi[0]),
    start=lambda rows: PseudoObservations(
        np.log((rows.y + rows.y.mean()) / 2 + 0.1), rows.weights * (rows.y + 0.5) / (rows.y + 1.5)
    ),
    augment=_augment,
    ratio="rate ratio",
    discrete=True,
)
