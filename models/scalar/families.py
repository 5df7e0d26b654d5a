"""Response families with their canonical links."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

from ...data.arrays import Array


class Family(NamedTuple):
    """`mean` and `link` are inverse; `variance` takes the mean; `deviance` takes y and the linear predictor."""

    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    deviance: Callable[[Array, Array], Array]


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 300.0))  # a trial step may overshoot; the line search then rejects it


FAMILIES = {
    "gaussian": Family(np.asarray, np.asarray, np.ones_like, lambda y, eta: (y - eta) ** 2),
    "binomial": Family(expit, logit, lambda mu: mu * (1 - mu), lambda y, eta: 2 * (np.logaddexp(0, eta) - y * eta)),
    "poisson": Family(_exp, np.log, np.asarray, lambda y, eta: 2 * (xlogy(y, y) - y * eta - y + _exp(eta))),
}
