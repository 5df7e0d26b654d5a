"""A binary response, or a number of events in some trials, with the logit link."""

import numpy as np
from scipy.special import betainc, betaln, expit, logit

from ...support.arrays import Array
from . import logistic
from .family import CanonicalFamily, Observed, PseudoObservations


def _log_density(rows: Observed, eta: Array, phi: Array) -> Array:
    ways = -np.log1p(rows.trials) - betaln(rows.y + 1, rows.trials - rows.y + 1)
    return rows.weights * ways + logistic.log_likelihood(rows.weights * rows.y, rows.weights * rows.trials, eta)


def _cdf(rows: Observed, eta: Array, phi: Array) -> Array:
    chance = expit(-eta)
    if rows.trials.max(initial=1) > 1:
        chance = betainc(np.maximum(rows.trials - rows.y, 1), np.maximum(rows.y + 1, 1), chance)
    return np.where(rows.y >= rows.trials, 1.0, chance * (rows.y >= 0))


def _start(rows: Observed) -> PseudoObservations:
    share = (rows.y + 0.5) / (rows.trials + 1)
    return PseudoObservations(logit(share), rows.weights * rows.trials * share * (1 - share))


FAMILY = CanonicalFamily(
    link_name="logit",
    mean=expit,
    link=logit,
    variance=lambda mu: mu * (1 - mu),
    deviance=lambda y, eta: 2 * (np.logaddexp(0, eta) - y * eta),
    admits=lambda y, trials: (y >= 0) & (y <= trials) & (y == y.round()),
    support="0 or 1",
    log_density=_log_density,
    cdf=_cdf,
    draw=lambda rows, eta, phi, rng: rng.binomial(rows.trials.astype(np.int64), expit(eta)),
    distribution=lambda dist, rows, eta, phi: dist.BinomialLogits(eta, rows.trials.astype(int)),
    start=_start,
    augment=lambda rows, eta, phi, rng: logistic.augmented(rows.weights * rows.y, rows.weights * rows.trials, eta, rng),
    ratio="odds ratio",
    discrete=True,
    events=True,
)
