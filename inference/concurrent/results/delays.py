"""A score test of whether a predictor's recent past adds to its present."""

import numpy as np
from scipy.linalg import lapack

from ....models.concurrent import Whitener
from ....support.arrays import Array

# The past fades over this share of the domain.
_RECENT = 0.1


def delay_sums(whitener: Whitener, z: Array) -> Array:
    """Sums (2, 3, 2, P) over a panel, for each predictor's present and its past less its present.

    They are the cross-products with themselves and with the whitened residuals `z`, then those of the series' scores.
    """
    panel = whitener.panel
    present, kept = (
        ((panel.rows.values - panel.moments.mean) / panel.moments.usable_sd)[:, 1:],
        np.exp(-panel.gaps / _RECENT),
    )
    # past_j = kept_j (past_(j-1) - the step in the present), which is a bidiagonal system.
    past = -kept[:, None] * np.diff(present, axis=0, prepend=present[:1])
    if past.size:  # SciPy's wrapper would write out of bounds
        past = lapack.dtbtrs(np.array([np.ones(len(z)), -np.roll(kept, -1)]), past, uplo="L", diag="U")[0]
    both = whitener.whiten(np.hstack([present, past]))
    scores = panel.series.sums(both * z[:, None])
    result = np.empty((2, 3, 2, present.shape[1]))
    for own, values in zip(result, (both, scores), strict=True):
        pairs = values.reshape(len(values), 2, present.shape[1])
        own[:2], own[2] = np.einsum("nap,nbp->abp", pairs, pairs), scores.sum(axis=0).reshape(2, -1)
    return result


def delayed_effects(sums: Array, sigma: float) -> Array:
    """Each past's effect given the present (row 0), and its z by the variance among series (row 1)."""
    products, score, by_series = sums[0, :2], sums[0, 2], sums[1, :2]
    weights = np.stack([-products[0, 1] / np.maximum(products[0, 0], 1e-9), np.ones(score.shape[1])])
    information, variance = (np.einsum("ap,abp,bp->p", weights, own, weights) for own in (products, by_series))
    return (weights * score).sum(axis=0) / np.maximum([information / sigma, np.sqrt(np.abs(variance))], 1e-9)
