"""Array helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]


def group_sums(values: Array, group: Array, n_groups: int) -> Array:
    """Sum the rows of `values` within each group; `group` holds codes from 0 to `n_groups` - 1."""
    if values.ndim == 1:
        return np.bincount(group, values, n_groups)
    n = len(group)
    return sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(n_groups, n)) @ values


def interpolate(t: Array, nodes: Array, curves: Array) -> Array:
    """Interpolate the columns of `curves` linearly at `t`, holding them constant beyond the nodes."""
    if len(nodes) == 1:
        return np.broadcast_to(curves, (len(t), curves.shape[1]))
    right = np.clip(np.searchsorted(nodes, t), 1, len(nodes) - 1)
    share = np.clip((t - nodes[right - 1]) / (nodes[right] - nodes[right - 1]), 0, 1)[:, None]
    return (1 - share) * curves[right - 1] + share * curves[right]


def trapezoid_weights(grid: Array) -> Array:
    """Weights whose sum with a function's values is its integral."""
    return np.convolve(np.diff(grid), [0.5, 0.5])
