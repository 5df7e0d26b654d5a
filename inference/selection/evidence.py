"""The evidence for each state of each term, with the coefficients integrated out.

The likelihood of the coefficients b is exp(tau (r'b - b'A b / 2)), and their prior is N(0, diag(variance) / tau).
A coefficient whose prior variance is zero is inactive, and is left out of every factorisation.
"""

from collections.abc import Sequence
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
        return self.matrix.take(coordinates, axis=0).take(coordinates, axis=1)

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


class Model(NamedTuple):
    """The terms' states, the coefficients that they leave `active`, those coefficients' posterior, and the score."""

    states: Array
    active: Array
    solution: Solution
    score: float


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
        self.slab_precision, self.variances = slab_precision, prior.variances(slab_precision)
        self.blocks = [information.blocks(coordinates) for _, coordinates in prior.widths]

    def with_slab(self, slab_precision: Array) -> "Evidence":
        """A copy under other slab precisions, which shares the blocks of A."""
        other = copy(self)
        other.slab_precision, other.variances = slab_precision, self.prior.variances(slab_precision)
        return other

    def scan(self, states: Array) -> "Scan":
        """Solve one model, and score every model that differs from it in one term."""
        return self.scans([states])[0]

    def scans(self, states: Sequence[Array]) -> list["Scan"]:
        """The same for several models, which is quicker than one by one."""
        if not states:
            return []
        precisions = np.tile(self.slab_precision, (len(states), 1))
        models = self.solved(np.array(states), precisions)
        return [Scan(*model, *own) for model, *own in zip(models, *self.moves(models, precisions), strict=True)]

    def solved(self, states: Array, slab_precision: Array) -> list[Model]:
        """M models, each with states (M, T) and slab precisions (M, G) of its own."""
        variances, models = self.prior.variances_of(states, slab_precision), []
        for own, variance, log_prior in zip(states, variances, self.prior.log_prior(states, self.noise), strict=True):
            active = np.flatnonzero(variance)
            solution = solve(
                self.information.square(active), self.information.vector[active], variance[active], self.tau
            )
            models.append(Model(own, active, solution, solution.evidence + float(log_prior)))
        return models

    def moves(self, models: Sequence[Model], slab_precision: Array) -> tuple[Array, Array]:
        """`Scan.gains` and `Scan.fits` (M, T, S) of each of those."""
        states, prior = np.array([model.states for model in models]), self.prior
        tables, present = prior.variances(slab_precision).swapaxes(0, 1), prior.variances_of(states, slab_precision)
        absorbed, vectors = zip(*map(self._swept, models), strict=True)
        fits, costs = np.zeros((2, *states.shape, prior.n_states))
        for k, ((terms, coordinates), blocks) in enumerate(zip(prior.widths, self.blocks, strict=True)):
            taken, vector = np.array([own[k] for own in absorbed]), np.array(vectors)[:, coordinates]
            matrix = blocks - taken
            if len((inside := np.nonzero(present[:, coordinates].any(axis=2)))[0]):
                rest = (variance := present[:, coordinates][inside]) == 0
                swept = blocks[inside[1]] * (rest[:, None] & rest[:, :, None]) - taken[inside]
                matrix[inside], vector[inside], *_ = Visits.of(swept, vector[inside], variance)
            for state, table in enumerate(tables):
                fits[:, terms, state], costs[:, terms, state] = fit_and_cost(
                    matrix, vector, table[:, coordinates], self.tau
                )
        fits, costs = (table - np.take_along_axis(table, states[..., None], axis=2) for table in (fits, costs))
        return fits - costs + prior.log_prior_changes(states, self.noise), fits

    def _swept(self, model: Model) -> tuple[list[Array], Array]:
        """What sweeping out the active coefficients takes from each term's block of A, and what it leaves of r."""
        _, active, (mean, root, _), _ = model
        rows = self.information.rows(active)
        whitened, vector = rows.T @ root.T, self.information.vector - mean @ rows
        whitened[active], vector[active] = -root.T, mean
        own = (whitened[coordinates] for _, coordinates in self.prior.widths)
        return [columns @ columns.mT.copy() for columns in own], vector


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


class Visits(NamedTuple):
    """What M tableaux, or M places in one, say about a term of w coefficients. tableau.py says what a tableau is.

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


def fit_and_cost(matrix: Array, vector: Array, variance: Array, tau: float) -> tuple[Array, Array]:
    """tau h'(L + P)^-1 h / 2 and (log|L + P| - log|P|) / 2 for each term, where P = 1 / variance (..., T, w)."""
    used = np.flatnonzero(variance.reshape(-1, variance.shape[-1]).any(axis=0))
    size = len(used)
    if not size:
        return np.zeros(variance.shape[:-1]), np.zeros(variance.shape[:-1])
    if size < variance.shape[-1]:
        matrix, vector, variance = matrix[..., used[:, None], used], vector[..., used], variance[..., used]
    sd = np.sqrt(variance)
    # Bordering with h makes the Cholesky factor's last row the solved vector.
    bordered = np.empty((*sd.shape[:-1], size + 1, size + 1))
    np.multiply(matrix, sd[..., None] * sd[..., None, :], out=bordered[..., :size, :size])
    bordered[..., size, :size] = bordered[..., :size, size] = sd * vector
    bordered[..., size, size] = 1e200
    np.einsum("...jj->...j", bordered)[...] += 1.0
    lower = np.linalg.cholesky(bordered)
    solved, diagonal = lower[..., size, :size], np.diagonal(lower, axis1=-2, axis2=-1)[..., :size]
    return tau / 2 * (solved * solved).sum(axis=-1), np.log(diagonal).sum(axis=-1)
