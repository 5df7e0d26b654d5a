"""Visit the terms in turn, and change their states without solving the model again.

The tableau is the matrix [[A + D, r], [r', 0]] after the sweep operator (Goodnight 1979) has been applied to the active
coefficients. Its leading block gives the first term's evidence in every state, and a change of that state is an update
of low rank. A visited term is cut off.
"""

from typing import NamedTuple

import numpy as np

from ...support.arrays import Array
from .evidence import fit_and_cost, solve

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


class Visits(NamedTuple):
    """What M tableaux, or M places in one, say about a term of w coefficients.

    Attributes:
        matrix: (M, w, w) the term's information, with all other terms' coefficients integrated out.
        vector: (M, w) its linear term likewise.
        precision: (M, w, w) the posterior precision of its active coefficients, and zero for the others.
        undo: (M, w, w) maps the term's rows of the tableau to what they would be if it were out.
    """

    matrix: Array
    vector: Array
    precision: Array
    undo: Array

    @classmethod
    def of(cls, blocks: Array, vectors: Array, variance: Array) -> "Visits":
        """From the term's diagonal blocks, its entries (M, w) of the last column, and its present prior variances."""
        own, eye = variance > 0, np.eye(variance.shape[1])
        rest = ~own
        precision, undo = np.zeros(blocks.shape), eye * rest[:, None]
        matrix = blocks * (rest[:, None] & rest[:, :, None])
        if len(present := np.flatnonzero(own.any(axis=1))):
            own, blocks = own[present], blocks[present]
            both = own[:, None] & own[:, :, None]
            precision[present] = inverse = np.linalg.inv(np.where(both, -blocks, eye)) * both
            rows = np.where(own[:, None], eye, blocks)
            undo[present] += (restored := rows.mT @ inverse)
            matrix[present] += restored @ rows - eye * (own / np.where(own, variance[present], 1.0))[:, None]
        return cls(matrix, (undo @ vectors[:, :, None])[:, :, 0], precision, undo)

    def evidence(self, variances: Array, tau: float) -> Array:
        """The log evidence (M, S) of each state against being out, for the states' prior variances (S, M, w).

        The spike must be a point mass.
        """
        result = np.zeros(variances.shape[:2])
        result[1:] = np.subtract(*fit_and_cost(self.matrix, self.vector, variances[1:], tau))
        return result.T

    def updates(self, chosen: Array | slice, variance: Array) -> Array:
        """For some of the visits, the matrices with which `after` gives the term these prior variances."""
        scale, undo = np.sqrt(variance)[:, :, None], self.undo[chosen]
        inner = scale * self.matrix[chosen] * scale.mT + np.eye(variance.shape[1])
        return self.precision[chosen] - (scale * undo).mT @ np.linalg.solve(inner, scale * undo)


def after(table: Array, update: Array) -> Array:
    """The tableau of the later terms, once the first has changed its state."""
    rows = table[: len(update), len(update) :]
    result = rows.T @ (update @ rows)
    result += table[len(update) :, len(update) :]
    return result
