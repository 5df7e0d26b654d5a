"""Folds for cross-validation."""

import numpy as np

from ..support.arrays import Array


def assign_folds(n_units: int, n_folds: int, seed: int, strata: Array | None = None) -> Array:
    """The fold of each unit, at random and in equal numbers, also within each of the `strata`."""
    rank = np.random.default_rng(seed).permutation(n_units)
    return (rank if strata is None else np.lexsort((rank, strata)).argsort()) % n_folds


def pooled_error(totals: Array, sizes: Array) -> tuple[Array, Array]:
    """The mean loss and its standard error, from each fold's total loss (folds, ...) and size (folds,)."""
    sizes = sizes.reshape(-1, *[1] * (totals.ndim - 1))
    mean = totals.sum(axis=0) / sizes.sum()
    variance = (sizes * (totals / sizes - mean) ** 2).sum(axis=0) / sizes.sum()
    return mean, np.sqrt(variance / (len(totals) - 1))
