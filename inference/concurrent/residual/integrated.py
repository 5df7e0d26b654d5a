"""The likelihood of the coefficients with the subjects' scores integrated out.

With F_i = sqrt(tau) R_i E[B]' and Z_i = F_i H_i, the Schur complement replaces X*'X* by X*'X* - sum Z_i'Z_i, and
X*'y and y'y alike.
"""

from typing import NamedTuple

import numpy as np

from ....models.concurrent.summaries import Summaries
from ....support.arrays import Array
from ...linalg import inverse_roots
from ...selection.evidence import DenseInformation, Information
from .components import Components, score_roots
from .whitened import WhitenedSummaries

AnySummaries = Summaries | WhitenedSummaries
_MOST_CELLS = 2**24


class Whitening(NamedTuple):
    """The factors that integrate each subject's scores out of the likelihood.

    Attributes:
        roots: The (I, Q, Q) roots `R_i` of the scores' covariances.
        log_det: The sum of `log|P_i|`, for the scores' precisions `P_i`.
        factors: The (I, Q, K) matrices `F_i`.
        response: The (I, Q) whitened responses `F_i g_i`.
    """

    roots: Array
    log_det: float
    factors: Array
    response: Array

    @classmethod
    def of(cls, summaries: AnySummaries, components: Components, tau: float) -> "Whitening":
        """Build the factors in expectation under q(B)."""
        return cls._with(summaries, components.mean, tau, *score_roots(components, summaries.gram, tau))

    @classmethod
    def at(cls, summaries: AnySummaries, components: Array, tau: float) -> "Whitening":
        """Build the factors at one value of B."""
        n, count = summaries.n_subjects, components.shape[1]
        products = summaries.gram.reshape(n, -1) @ np.kron(components, tau * components)
        precision = np.eye(count) + products.reshape(n, count, count)
        return cls._with(summaries, components, tau, *inverse_roots(precision))

    @classmethod
    def _with(cls, summaries: AnySummaries, mean: Array, tau: float, roots: Array, log_det: float) -> "Whitening":
        n, (size, count) = len(roots), mean.shape
        factors = (roots.reshape(n * count, count) @ (np.sqrt(tau) * mean.T)).reshape(n, count, size)
        return cls(roots, log_det, factors, np.einsum("iqk,ik->iq", factors, summaries.response))


class Active(NamedTuple):
    """The summaries X*'X* (d, d), X*'y (d,) and H (I, K, d) of the coefficients that a model does not hold at zero."""

    coordinates: Array
    xx: Array
    xy: Array
    h: Array

    @classmethod
    def of(
        cls, summaries: AnySummaries, coordinates: Array, known: "Active | None", whole: "Active | None" = None
    ) -> "Active":
        """Gather the summaries at these coordinates. `known` may have the same ones, and `whole` has them all."""
        if known is not None and np.array_equal(known.coordinates, coordinates):
            return known
        if whole is not None:
            xx = whole.xx[coordinates][:, coordinates]
            return cls(coordinates, xx, whole.xy[coordinates], np.take(whole.h, coordinates, axis=2))
        return cls(coordinates, *summaries.sums(coordinates))

    def integrated(self, whitening: Whitening) -> tuple[Array, Array, Array]:
        """Z_i (I, Q, d), and the Schur complements of X*'X* and X*'y."""
        whitened = whitening.factors @ self.h
        flat = whitened.reshape(whitening.response.size, len(self.coordinates))
        return whitened, self.xx - flat.T @ flat, self.xy - whitening.response.ravel() @ flat

    def residuals(self, summaries: AnySummaries, b: Array) -> tuple[Array, float]:
        """Theta_i'(y_i - X*_i b) (I, K), and |y - X* b|^2."""
        projected = summaries.response - (self.h.reshape(summaries.response.size, len(b)) @ b).reshape(self.h.shape[:2])
        return projected, float(summaries.yy + b @ (self.xx @ b - 2 * self.xy))


def integrated_information(summaries: AnySummaries, whitening: Whitening, dense: bool = False) -> Information:
    """The information about every coefficient. `dense` says that most of it will be used."""
    if isinstance(summaries, WhitenedSummaries):
        return summaries.information(whitening.factors, dense)
    n, count, _ = whitening.factors.shape
    size = len(summaries.xy)
    if not dense and n * count * size <= max(_MOST_CELLS, size * size):
        return _Factored(summaries, _whitened(summaries, whitening, slice(None)), whitening.response.ravel())
    matrix, vector = summaries.xx_whole.copy(), summaries.xy.copy()
    step = max(_MOST_CELLS // max(4 * count * size, 1), 1)
    for chunk in (slice(start, start + step) for start in range(0, n, step)):
        whitened = _whitened(summaries, whitening, chunk)
        matrix -= whitened.T @ whitened
        vector -= whitening.response[chunk].ravel() @ whitened
    return DenseInformation(matrix, vector)


def _whitened(summaries: Summaries, whitening: Whitening, subjects: slice) -> Array:
    """The subjects' `Z_i` one above the other, of shape (subjects Q, P K)."""
    outer, factors, weights = summaries.basis.outer, whitening.factors[subjects], summaries.weights[subjects]
    n, count, size = factors.shape
    flat, result = outer.transpose(1, 0, 2).reshape(size, -1), np.empty((n, count, summaries.n_columns, size))
    for part in _cached_parts(n):
        images = (factors[part].reshape(-1, size) @ flat).reshape(*factors[part].shape[:2], len(outer), size)
        np.matmul(weights[part, None], images, out=result[part])
    return result.reshape(n * count, len(summaries.xy))


def _cached_parts(n: int) -> list[slice]:
    """Runs short enough for their temporaries to stay in the processor's cache."""
    return [slice(start, start + 256) for start in range(0, n, 256)]


class _Factored:
    """Keeps Z and forms rows of the Schur complement on demand, since a sparse model needs few."""

    def __init__(self, summaries: Summaries, whitened: Array, response: Array) -> None:
        self.summaries, self.whitened = summaries, whitened
        self.vector = summaries.xy - response @ whitened
        self._rows: dict[int, Array] = {}

    def rows(self, coordinates: Array) -> Array:
        wanted = coordinates.tolist()
        new = np.array([index for index in wanted if index not in self._rows], dtype=int)
        if len(new):
            rows = self.summaries.xx(new) - self.whitened[:, new].T @ self.whitened
            self._rows.update(zip(new.tolist(), rows, strict=True))
        return np.array([self._rows[index] for index in wanted]).reshape(len(wanted), len(self.vector))

    def square(self, coordinates: Array) -> Array:
        whitened = self.whitened[:, coordinates]
        return self.summaries.xx(coordinates, coordinates) - whitened.T @ whitened

    def blocks(self, coordinates: Array) -> Array:
        size = self.summaries.basis.size
        result = self.summaries.xx_blocks(coordinates[:, ::size] // size).copy()
        for part in _cached_parts(len(self.whitened)):
            whitened = np.take(self.whitened[part], coordinates, axis=1).transpose(1, 0, 2)
            result -= whitened.mT @ whitened
        return result
