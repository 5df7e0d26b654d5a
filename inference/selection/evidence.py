"""The evidence for each state of each term, with the coefficients integrated out.

The likelihood of the coefficients b is exp(tau (r'b - b'A b / 2)), and their prior is N(0, diag(variance) / tau).
A coefficient whose prior variance is zero is inactive, and is left out of every factorisation.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...models.spike_slab import InverseGamma, SpikeSlab
from ...support.arrays import Array
from ..linalg import inverse_root


class Information(Protocol):
    """Access to the likelihood's vector r and to parts of its matrix A, which need never be formed whole."""

    @property
    def vector(self) -> Array:
        """The likelihood's linear term r (n,)."""

    def rows(self, coordinates: Array) -> Array:
        """The rows (d, n) of A at these coordinates."""

    def square(self, coordinates: Array) -> Array:
        """The principal submatrix (d, d) of A at these coordinates."""

    def blocks(self, coordinates: Array) -> Array:
        """The diagonal blocks (T, w, w) of A at coordinates (T, w)."""


@dataclass(frozen=True)
class DenseInformation:
    """The `Information` of a matrix A that is held whole."""

    matrix: Array
    vector: Array

    def rows(self, coordinates: Array) -> Array:
        return self.matrix[coordinates]

    def square(self, coordinates: Array) -> Array:
        return self.matrix[np.ix_(coordinates, coordinates)]

    def blocks(self, coordinates: Array) -> Array:
        return self.matrix[coordinates[:, :, None], coordinates[:, None, :]]


class Solution(NamedTuple):
    """The posterior N(mean, root'root / tau) of the active coefficients, and the log evidence against b = 0."""

    mean: Array
    root: Array
    evidence: float


def solve(matrix: Array, vector: Array, variance: Array, tau: float) -> Solution:
    """Combine A, r and the prior variances of the active coefficients."""
    root, log_det = inverse_root(matrix, 1 / variance)
    whitened = root @ vector
    return Solution(whitened @ root, root, float(tau * whitened @ whitened - log_det - np.log(variance).sum()) / 2)


class Evidence:
    """Scores of models, log p(y, states) up to a constant, for fixed information and variances.

    `noise` turns them into variational bounds: see `SpikeSlab.log_prior`.
    """

    def __init__(
        self,
        information: Information,
        prior: SpikeSlab,
        slab_precision: Array,
        tau: float,
        noise: InverseGamma | None = None,
    ) -> None:
        self.information, self.prior, self.tau, self.noise = information, prior, tau, noise
        self.variances = prior.variances(slab_precision)
        self._blocks = [information.blocks(coordinates) for _, coordinates in prior.widths]

    def with_slab(self, slab_precision: Array) -> "Evidence":
        """A copy under other slab precisions, which shares the blocks of A."""
        other = copy(self)
        other.variances = self.prior.variances(slab_precision)
        return other

    def scan(self, states: Array) -> "Scan":
        """Solve one model, and score every model that differs from it in one term."""
        variance = self.prior.chosen(self.variances, states)
        active = np.flatnonzero(variance)
        rows = self.information.rows(active)
        solution = solve(rows[:, active], self.information.vector[active], variance[active], self.tau)
        whitened = solution.root @ rows
        residual = self.information.vector - solution.mean @ rows
        place = np.full(len(variance), -1)
        place[active] = np.arange(len(active))

        fits, costs = np.zeros((2, self.prior.n_terms, self.prior.n_states))
        for (terms, coordinates), blocks in zip(self.prior.widths, self._blocks, strict=True):
            matrix, vector = _given_the_others(blocks, whitened, residual, coordinates, place, solution)
            for state, table in enumerate(self.variances):
                fits[terms, state], costs[terms, state] = fit_and_cost(matrix, vector, table[coordinates], self.tau)
        fits, costs = (table - table[np.arange(len(states)), states, None] for table in (fits, costs))
        gains = fits - costs + self.prior.log_prior_changes(states, self.noise)
        return Scan(states, active, solution, solution.evidence + self.prior.log_prior(states, self.noise), gains, fits)


class Scan(NamedTuple):
    """A model, its score, and the (T, S) change in score from moving one term to another state.

    `fits` is the part of `gains` that comes from fitting the data better, before any cost of complexity.
    """

    states: Array
    active: Array
    solution: Solution
    score: float
    gains: Array
    fits: Array


def moved(states: Array, term: int, state: int) -> Array:
    """A copy of `states` in which one term has another state."""
    result = states.copy()
    result[term] = state
    return result


def _given_the_others(
    blocks: Array, whitened: Array, residual: Array, coordinates: Array, place: Array, solution: Solution
) -> tuple[Array, Array]:
    """Each term's information L and h, with every other term's coefficients integrated out."""
    own_columns = whitened.T[coordinates]
    matrix, vector = blocks - own_columns @ own_columns.mT, residual[coordinates]
    # That also integrated out a term's own active coefficients. Adding their part back involves no cancellation.
    own = place[coordinates] >= 0
    present = np.flatnonzero(own.any(axis=1))
    if len(present):
        own, index = own[present], place[coordinates[present]]
        root = solution.root.T[index] * own[:, :, None]
        covariance = root @ root.mT + np.eye(own.shape[1]) * ~own[:, :, None]
        regression = root @ own_columns[present].mT
        right = np.concatenate([regression, (solution.mean[index] * own)[:, :, None]], axis=2)
        restored = regression.mT @ np.linalg.solve(covariance, right)
        matrix[present] += restored[:, :, :-1]
        vector[present] += restored[:, :, -1]
    return matrix, vector


def fit_and_cost(matrix: Array, vector: Array, variance: Array, tau: float) -> tuple[Array, Array]:
    """tau h'(L + P)^-1 h / 2 and (log|L + P| - log|P|) / 2 for each term, where P = 1 / variance (..., T, w)."""
    used = np.flatnonzero(variance.reshape(-1, variance.shape[-1]).any(axis=0))
    size = len(used)
    if not size:
        return np.zeros(variance.shape[:-1]), np.zeros(variance.shape[:-1])
    if size < variance.shape[-1]:
        matrix, vector, variance = matrix[:, used[:, None], used], vector[:, used], variance[..., used]
    sd = np.sqrt(variance)
    # Bordering with h makes the Cholesky factor's last row the solved vector.
    bordered = np.zeros((*sd.shape[:-1], size + 1, size + 1))
    bordered[..., :size, :size] = sd[..., None] * matrix * sd[..., None, :] + np.eye(size)
    bordered[..., size, :size] = sd * vector
    bordered[..., size, size] = 1e200
    lower = np.linalg.cholesky(bordered)
    solved, diagonal = lower[..., size, :size], np.diagonal(lower, axis1=-2, axis2=-1)[..., :size]
    return tau / 2 * (solved * solved).sum(axis=-1), np.log(diagonal).sum(axis=-1)
