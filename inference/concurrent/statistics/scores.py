"""The likelihood of the coefficients with the subjects' scores integrated out.

With F_i = sqrt(tau) R_i E[B]' and Z_i = F_i H_i, the Schur complement replaces X*'X* by X*'X* - sum Z_i'Z_i, and
X*'y and y'y alike.
"""

from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ...linalg import inverse_roots
from ..components import Components, score_precisions
from .protocol import Statistics


class IntegratedScores(NamedTuple):
    """The factors that integrate each subject's scores out of the likelihood.

    Attributes:
        roots: The (I, Q, Q) roots `R_i` of the scores' covariances.
        log_det: The sum of `log|P_i|`, for the scores' precisions `P_i`.
        factors: The (I, Q, K) matrices `F_i`.
        response: The (I, Q) responses `F_i g_i`.
    """

    roots: Array
    log_det: float
    factors: Array
    response: Array

    @classmethod
    def of(cls, statistics: Statistics, components: Components, tau: float) -> "IntegratedScores":
        """Build the factors in expectation under q(B)."""
        return cls._with(statistics, components.mean, tau, *components.score_roots(statistics.gram, tau))

    @classmethod
    def at(cls, statistics: Statistics, components: Array, tau: float) -> "IntegratedScores":
        """Build the factors at one value of B."""
        precisions = score_precisions(statistics.gram, components, tau)
        return cls._with(statistics, components, tau, *inverse_roots(precisions))

    @classmethod
    def _with(cls, statistics: Statistics, mean: Array, tau: float, roots: Array, log_det: float) -> "IntegratedScores":
        n, (size, count) = len(roots), mean.shape
        factors = (roots.reshape(n * count, count) @ (np.sqrt(tau) * mean.T)).reshape(n, count, size)
        return cls(roots, log_det, factors, np.einsum("iqk,ik->iq", factors, statistics.response))


class Active(NamedTuple):
    """The statistics X*'X* (d, d), X*'y (d,) and H (I, K, d) of the coefficients that a model does not hold at zero."""

    coordinates: Array
    xx: Array
    xy: Array
    h: Array

    @classmethod
    def of(
        cls, statistics: Statistics, coordinates: Array, known: "Active | None" = None, whole: "Active | None" = None
    ) -> "Active":
        """Gather the statistics at these coordinates. `known` may have the same ones, and `whole` has them all."""
        if known is not None and np.array_equal(known.coordinates, coordinates):
            return known
        if whole is not None:
            xx = whole.xx[coordinates][:, coordinates]
            return cls(coordinates, xx, whole.xy[coordinates], np.take(whole.h, coordinates, axis=2))
        return cls(coordinates, *statistics.sums(coordinates))

    def integrated(self, integrated: IntegratedScores) -> tuple[Array, Array, Array]:
        """Z_i (I, Q, d), and the Schur complements of X*'X* and X*'y."""
        absorbed = integrated.factors @ self.h
        flat = absorbed.reshape(integrated.response.size, len(self.coordinates))
        return absorbed, self.xx - flat.T @ flat, self.xy - integrated.response.ravel() @ flat

    def residuals(self, statistics: Statistics, b: Array) -> tuple[Array, float]:
        """Theta_i'(y_i - X*_i b) (I, K), and |y - X* b|^2."""
        fitted = self.h.reshape(statistics.response.size, len(b)) @ b
        squares = statistics.yy + b @ (self.xx @ b - 2 * self.xy)
        return statistics.response - fitted.reshape(self.h.shape[:2]), float(squares)
