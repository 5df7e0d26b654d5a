"""The noise and slab variances in structured variational Bayes: their part of the ELBO, and their updates."""

from typing import NamedTuple

import numpy as np

from ...models.spike_slab import InverseGamma, SpikeSlab
from ...support.arrays import Array
from .evidence import Solution


class Precisions(NamedTuple):
    """E[1/sigma^2], and E[1/v] (G,) of the slab variances."""

    tau: float
    slab: Array


def prior_elbo(prior: SpikeSlab, noise: InverseGamma, n_rows: int, states: Array, precisions: Precisions) -> float:
    """What the ELBO adds to the log evidence of a model at these precisions."""
    value = prior.log_prior(states, noise.updated(n_rows, 0.0)) + noise.log_density(precisions.tau)
    return value + (prior.slab.log_density(precisions.slab) if isinstance(prior.slab, InverseGamma) else 0.0)


def update_precisions(
    prior: SpikeSlab,
    noise: InverseGamma,
    n_rows: int,
    states: Array,
    precisions: Precisions,
    solution: Solution,
    squares: float,
) -> tuple[Precisions, Precisions]:
    """A bold update and a safe one, given the expected residual sum of squares. They have the same fixed points.

    The safe update is coordinate ascent. The bold one (MacKay 1992) counts only the coefficients that the data
    determine, and converges far sooner, but it can lower the ELBO.
    """
    variance = prior.model_variances(states, precisions.slab)
    active = np.flatnonzero(variance)
    fitted = solution.mean**2 / variance[active]
    undetermined = np.einsum("jk,jk->k", solution.root, solution.root) / variance[active]
    total = squares + fitted.sum() + undetermined.sum() / precisions.tau
    taus = (
        noise.updated(n_rows, max(total - len(active) / precisions.tau, 0.0)).precision,
        noise.updated(n_rows + len(active), total).precision,
    )
    if not isinstance(prior.slab, InverseGamma):
        return Precisions(taus[0], precisions.slab), Precisions(taus[1], precisions.slab)

    in_slab, group = (prior.chosen(table, states)[active] for table in (prior.reach, prior.group))

    def by_group(values: Array) -> Array:
        return np.bincount(group, values * in_slab, len(precisions.slab))

    signal = by_group(fitted) / precisions.slab
    bold = prior.slab.updated(by_group(1 - undetermined), taus[0] * signal)
    safe = prior.slab.updated(
        by_group(np.ones(len(active))), taus[1] * (signal + by_group(undetermined) / precisions.slab / precisions.tau)
    )
    return Precisions(taus[0], bold.precision), Precisions(taus[1], safe.precision)
