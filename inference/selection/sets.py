"""Lists and sets of terms, from the posterior over which terms are in."""

import numpy as np

from ...support.arrays import Array

# A term joins a set only if it is this many times as likely to be in when the set's terms are all out.
_RIVALRY = 2.0
_MOST_TERMS = 10
_LEAST_INCLUSION = 0.005


def by_false_discoveries(inclusion: Array, fdr: float) -> Array:
    """The most probable terms, as many as keep their mean probability of being out at most `fdr`."""
    order = np.argsort(-inclusion, kind="stable")
    shares = np.cumsum(1 - inclusion[order]) / np.arange(1, len(order) + 1)
    return order[shares <= fdr + 1e-12]


def credible_sets(inclusion: Array, inside: Array, weights: Array, level: float) -> list[tuple[list[int], float]]:
    """Disjoint sets, each with the probability `level` or more that one of its terms is in (Wang et al. 2020).

    `inside` (M, T) marks the terms of the models that have these `weights`. A set grows from the most probable free
    term, by the rival that adds most. Unrelated terms are never pooled, so that a set stands for one effect.
    """
    free, sets = inclusion > _LEAST_INCLUSION, []
    for seed in np.argsort(-inclusion, kind="stable")[: free.sum()]:
        if not free[seed]:
            continue
        members, missing, none = [int(seed)], 1 - inclusion[seed], ~inside[:, seed]
        while missing > 1 - level and len(members) < _MOST_TERMS and weights[none].sum() > 0:
            without, beside = (weights[own] @ inside[own] / max(weights[own].sum(), 1e-300) for own in (none, ~none))
            gains = np.where(free & (without > _RIVALRY * beside), without, 0.0)
            if not gains.any():
                break
            members.append(int(gains.argmax()))
            missing, none = missing * max(1 - gains.max(), 0.0), none & ~inside[:, members[-1]]
        if missing <= 1 - level:
            sets.append((members, float(1 - missing)))
            free[members] = False
    return sets
