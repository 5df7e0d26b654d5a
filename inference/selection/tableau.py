"""Visit the terms in turn, and change their states without solving the model again.

The tableau is the matrix [[A + D, r], [r', 0]] after the sweep operator (Goodnight 1979) has been applied to the active
coefficients. Its leading block gives the first term's evidence in every state, and a change of that state is an update
of low rank. A visited term is cut off.
"""

import numpy as np

from ...support.arrays import Array
from .evidence import solve

# With more coefficients than this, a matrix over all of them costs more than it saves.
LARGEST = 600


def tableau(matrix: Array, vector: Array, variance: Array, tau: float) -> tuple[Array, float]:
    """The tableau (n + 1, n + 1) of the model with these prior variances, and its log evidence."""
    active, result = np.flatnonzero(variance), np.zeros((len(vector) + 1, len(vector) + 1))
    result[:-1, :-1], result[-1, :-1], result[:-1, -1] = matrix, vector, vector
    rows = result[active]
    _, root, evidence = solve(rows[:, active], vector[active], variance[active], tau)
    whitened = root @ rows
    result -= whitened.T @ whitened
    whitened[:, active] = -root
    regression = root.T @ whitened
    result[active], result[:, active] = regression, regression.T
    return result, evidence


def after(table: Array, update: Array) -> Array:
    """The tableau of the later terms, once the first has changed its state."""
    rows = table[: len(update), len(update) :]
    result = rows.T @ (update @ rows)
    result += table[len(update) :, len(update) :]
    return result
