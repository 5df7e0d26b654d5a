"""`Groups.gram` and `Groups.times` as compiled loops, for the fits that load the compiler anyway."""

import numpy as np

from .arrays import Array
from .compiled import Indices, Matrix, Stack, compiled


@compiled
def gram(edges: Indices, left: Matrix, right: Matrix) -> Array:
    """Each run's product `left' right`, as (runs, a, b). A run goes from one of the `edges` to the next."""
    result = np.zeros((len(edges) - 1, left.shape[1], right.shape[1]))
    for run in range(len(result) if result.size else 0):
        np.dot(left[edges[run] : edges[run + 1]].T, right[edges[run] : edges[run + 1]], result[run])
    return result


@compiled
def times(edges: Indices, values: Matrix, matrices: Stack) -> Array:
    """Each row of `values` (N, a) times its run's matrix (runs, a, b)."""
    result = np.zeros((len(values), matrices.shape[2]))
    for run in range(len(matrices) if matrices.size else 0):
        np.dot(values[edges[run] : edges[run + 1]], matrices[run], result[edges[run] : edges[run + 1]])
    return result


@compiled
def products(left: Matrix, first: Indices, right: Matrix, second: Indices) -> Array:
    """`left[:, first] * right[:, second]`."""
    result = np.empty((len(left), len(first)))
    for j in range(len(left)):
        for k in range(len(first)):
            result[j, k] = left[j, np.uint64(first[k])] * right[j, np.uint64(second[k])]  # unsigned: no wrapping round
    return result
