"""Typical values that depend on neither the origin of a predictor nor the labels of its levels."""

import numpy as np

from ...support.arrays import Array


def midmean(x: Array) -> float:
    """The mean of the middle half of the values. Unlike the median, it does not jump in a 0/1 column."""
    edges = np.clip(np.linspace(0, 1, len(x) + 1), 0.25, 0.75)
    return float(2 * np.diff(edges) @ np.sort(x))


def typical_shares(counts: Array) -> Array:
    """Weights on a factor's levels, by their rows beyond half an even share. For two levels this is the `midmean`."""
    beyond = np.maximum(counts - counts.mean() / 2, 0.0)
    return beyond / beyond.sum()
