"""A count with the log link and the variance `mean + dispersion * mean^2`."""

import numpy as np
from scipy.special import betainc, betaln, expit

from ...support.arrays import Array
from . import logistic, poisson
from .family import Family, Observed, Shape, Sites

_POISSON = poisson.FAMILY


def _kernel(rows: Observed, eta: Array, shape: Array) -> tuple[Array, Array, Array]:
    return rows.weights * rows.y, rows.weights * (rows.y + 1 / shape[0]), eta + np.log(shape[0])


def _log_density(rows: Observed, eta: Array, shape: Array) -> Array:
    ways = -np.log(rows.y + 1 / shape[0]) - betaln(1 / shape[0], rows.y + 1)
    return rows.weights * ways + logistic.log_likelihood(*_kernel(rows, eta, shape))


def _cdf(rows: Observed, eta: Array, shape: Array) -> Array:
    return betainc(1 / shape[0], np.maximum(rows.y + 1, 1), expit(-eta - np.log(shape[0]))) * (rows.y >= 0)


def _draw(rows: Observed, eta: Array, shape: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(np.minimum(rng.gamma(1 / shape[0], shape[0] * _POISSON.mean(eta)), poisson.LARGEST))


def _augment(rows: Observed, eta: Array, shape: Array, rng: np.random.Generator) -> Sites:
    value, weight = logistic.augmented(*_kernel(rows, eta, shape), rng)
    return Sites(value - np.log(shape[0]), weight)


FAMILY = Family(
    link_name="log",
    mean=_POISSON.mean,
    link=np.log,
    admits=_POISSON.admits,
    support=_POISSON.support,
    # Its root has a half-Cauchy prior, which lets the counts be Poisson's.
    parameters=(Shape("dispersion", 1e-6, 0.0, 2.0),),
    log_density=_log_density,
    cdf=_cdf,
    draw=_draw,
    law=lambda dist, rows, eta, shape: dist.NegativeBinomial2(np.e**eta, 1 / shape[0]),
    start=lambda rows: Sites(
        np.log((rows.y + rows.y.mean()) / 2 + 0.1), rows.weights * (rows.y + 0.5) / (rows.y + 1.5)
    ),
    augment=_augment,
    ratio="rate ratio",
)
