"""The adaptive slab: each term is out, constant, smooth or rough, and the slab's variances are learnt."""

import numpy as np

from ..support.arrays import Array
from .spike_slab import InverseGamma, SpikeSlab, state_weights

# Of being constant, smooth and rough, for a term that is in.
_CHANCES = (0.25, 0.65, 0.10)
PRIOR_ODDS_OF_VARYING = (1 - _CHANCES[0]) / _CHANCES[0]

# Inverse-gamma priors of the variances of the level, a smooth shape and a rough shape, in units of sigma^2 for a
# standardised predictor. They keep the slab clear of zero, where a term that is in could not be told from one that
# is out, and their heavy tails let it grow to any size. The intercept is always in, so its priors are vaguer.
_TERMS = InverseGamma((1.0, 1.0, 1.0), (0.1, 0.05, 0.5))
_INTERCEPT = InverseGamma((0.5, 0.5, 0.5), (0.05, 0.005, 0.05))
# Of sigma^2, for a response of unit variance. Its small scale lets an almost exact fit show as one.
NOISE = InverseGamma(0.25, 1e-4)


def adaptive_slab(
    column_term: Array, sizes: Array, kept: Array, pool: Array, intercept: bool, spike: float
) -> SpikeSlab:
    """Column k belongs to term `column_term[k]` and has `sizes[k]` coefficients on a basis ordered by roughness.

    A smooth shape decays like a cubic smoothing spline's prior, and a rough one like Brownian motion. With
    `intercept`, the first term always varies and has variances of its own. The inclusion rate of a pool of m terms
    is Beta(1, 1 + m), so that the prior expects about one term however many are offered.
    """
    term = np.repeat(column_term, sizes)
    order = np.concatenate([np.arange(size) for size in sizes])
    weight = state_weights(kept, _CHANCES)
    weight[np.bincount(term) == np.bincount(column_term), 1:] = 0.0, -np.inf, -np.inf  # a scalar has no shape
    group, slab = np.outer([1, 1, 1, 2], order > 0), _TERMS
    if intercept:
        group += 3 * (term == 0)
        weight[0] = -np.inf, -np.inf, np.log(0.5), np.log(0.5)
        slab = InverseGamma(_TERMS.shape + _INTERCEPT.shape, _TERMS.scale + _INTERCEPT.scale)
    members = np.bincount(pool[~kept], minlength=1)
    return SpikeSlab(
        term,
        profile=np.stack([decay(order, power) for power in (4, 4, 4, 2)]),
        group=group,
        reach=np.stack([order < 0, order == 0, order >= 0, order >= 0]),
        spike=spike,
        slab=InverseGamma(np.array(slab.shape), np.array(slab.scale)),
        pool=np.where(kept, -1, pool),
        rate=np.column_stack([np.ones(len(members)), 1 + members]),
        log_weight=weight,
    )


def decay(order: Array, power: float) -> Array:
    """Relative variances: 1 for the level, the line and the first bend, then falling as a power of the order."""
    return (2 / np.maximum(order, 2)) ** power
