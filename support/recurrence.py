"""First-order linear recurrences down the rows of a matrix."""

import numpy as np
from scipy.linalg import lapack

from .arrays import Array

_BLOCK = 12


def solve_bidiagonal(below: Array, values: Array, transposed: bool = False) -> Array:
    """Divide (N, c) by the unit lower bidiagonal matrix with this subdiagonal, or by its transpose."""
    if not values.size:  # SciPy's wrapper would write out of bounds
        return values
    band = np.ones((2, len(values)), order="F")
    band[1, :-1] = below
    return lapack.dtbtrs(band, values, uplo="L", trans="T" if transposed else "N", diag="U")[0]


class Filter:
    """The map from v to `direct_j v_j + read_j state_j`, where `state_(j+1) = keep_j state_j + write_j v_j` from zero.

    LAPACK runs such a recurrence one number at a time. Here each block of rows is one matrix product, and only the
    states between blocks are left to it, which is several times faster for many columns.
    """

    def __init__(self, direct: Array, read: Array, keep: Array, write: Array) -> None:
        self._n = len(direct)
        direct, read, keep, write = (self._blocks(own[:, None])[:, :, 0].T for own in (direct, read, keep, write))
        # Row j holds state j of each block, in terms of the block's values and, last, its first state.
        states = np.zeros((_BLOCK + 1, _BLOCK + 1, direct.shape[1]))
        states[0, -1] = 1.0
        for j in range(_BLOCK):
            states[j + 1] = keep[j] * states[j]
            states[j + 1, j] = write[j]
            states[j] *= read[j]
            states[j, j] = direct[j]
        self._matrices = np.ascontiguousarray(states.transpose(2, 0, 1))

    def __call__(self, values: Array, transposed: bool = False) -> Array:
        """Apply the map, or its transpose, to the columns of (N, c)."""
        matrices, blocks = self._matrices.mT if transposed else self._matrices, self._blocks(values)
        carried = solve_bidiagonal(
            -matrices[1:, -1, -1] if not transposed else -matrices[:-1, -1, -1],
            (matrices[:, -1:, :-1] @ blocks)[:, 0],
            transposed,
        )
        stacked = np.empty((len(blocks), _BLOCK + 1, values.shape[1]))
        stacked[:, :-1] = blocks
        edge = np.zeros((1, values.shape[1]))
        stacked[:, -1] = np.vstack([carried[1:], edge] if transposed else [edge, carried[:-1]])
        return (matrices[:, :-1] @ stacked).reshape(len(blocks) * _BLOCK, values.shape[1])[: self._n]

    def _blocks(self, values: Array) -> Array:
        if spare := -self._n % _BLOCK:
            values = np.concatenate([values, np.zeros((spare, values.shape[1]))])
        return values.reshape(len(values) // _BLOCK, _BLOCK, values.shape[1])
