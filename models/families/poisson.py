"""A count, with the log link."""

import numpy as np
from scipy.special import xlogy

from ...support.arrays import Array
from .family import Family


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 300.0))  # a trial step may overshoot; the line search then rejects it


FAMILY = Family(
    mean=_exp,
    link=np.log,
    variance=np.asarray,
    deviance=lambda y, eta: 2 * (xlogy(y, y) - y * eta - y + _exp(eta)),
    admits=lambda y: (y >= 0) & (y == y.round()),
    support="a whole number from 0",
)
