"""The autoregressive function phi(lag, midpoint) on the unit square, as a linear model (Blake and Lee 2017).

The stationary part is a combination of functions of the lag. The rest is their products with functions of the
midpoint that integrate to zero. The penalty is the sum of squared coefficients, apart from the first `n_free`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...support.arrays import Array
from ...support.choices import SurfaceBasis

_MOST_LAG_KNOTS, _MOST_MIDPOINT_KNOTS = 24, 6


def k1(x: Array) -> Array:
    """The scaled Bernoulli polynomials are k_r = B_r / r!."""
    return x - 0.5


def cubic_kernel(x: Array, knots: Array) -> Array:
    """k2(x) k2(x') - k4(|x - x'|), the kernel of the functions penalised by their second derivative."""
    square = k1(np.abs(x[:, None] - knots)) ** 2
    return np.outer(k1(x) ** 2 - 1 / 12, k1(knots) ** 2 - 1 / 12) / 4 - (square * (square - 0.5) + 7 / 240) / 24


def midpoint_kernel(x: Array, knots: Array) -> Array:
    """Every function of the midpoint but the constant is penalised."""
    return np.outer(k1(x), k1(knots)) + cubic_kernel(x, knots)


@dataclass(frozen=True)
class Surface:
    """The basis on which phi(lag, midpoint) is expanded.

    Attributes:
        kind: "spline" is the smoothing-spline ANOVA on representers at a grid of knots; "truncated" the reflected
            truncated powers of section 5; "polynomial" a polynomial in the lag alone.
        degree: of the powers, for the last two.
    """

    kind: SurfaceBasis
    degree: int
    lag_knots: Array
    midpoint_knots: Array

    @classmethod
    def of(cls, kind: SurfaceBasis, degree: int, lags: Array, midpoints: Array) -> "Surface":
        """Knots at the distinct values given, or at evenly spread ones among them."""
        return cls(kind, degree, spread(lags, _MOST_LAG_KNOTS), spread(midpoints, _MOST_MIDPOINT_KNOTS))

    @property
    def n_free(self) -> int:
        """The number of leading coefficients that are not penalised."""
        return self.degree + 1 if self.kind == "polynomial" else 2

    @cached_property
    def n_stationary(self) -> int:
        """The number of coefficients that involve the lag alone."""
        return self.of_lag(np.zeros(1)).shape[1]

    def of_lag(self, lag: Array) -> Array:
        """The functions of the lag (pairs, n_stationary), the unpenalised ones first."""
        if self.kind == "spline":
            return np.column_stack([np.ones(len(lag)), k1(lag), cubic_kernel(lag, self.lag_knots) @ self._roots[0]])
        powers = k1(lag)[:, None] ** np.arange(self.degree + 1)
        return powers if self.kind == "polynomial" else np.hstack([powers, self._reflected(lag, self.lag_knots)])

    def of_midpoint(self, midpoint: Array) -> Array:
        """The functions of the midpoint, a column each, the constant first."""
        ones = np.ones((len(midpoint), 1))
        if self.kind == "spline":
            return np.hstack([ones, midpoint_kernel(midpoint, self.midpoint_knots) @ self._roots[1]])
        if self.kind == "polynomial":
            return ones
        order, knots = np.arange(1, self.degree + 1), self.midpoint_knots
        reflected = self._reflected(midpoint, knots) - knots ** (self.degree + 1) / (self.degree + 1)
        return np.hstack([ones, midpoint[:, None] ** order - 1 / (order + 1), reflected])

    def features(self, lag: Array, midpoint: Array) -> Array:
        """The products (pairs, d) of both kinds of function, the stationary features first."""
        products = self.of_midpoint(midpoint)[:, :, None] * self.of_lag(lag)[:, None, :]
        return products.reshape(len(lag), products.shape[1] * products.shape[2])

    def __call__(self, coefficients: Array, lag: Array, midpoint: Array) -> Array:
        return (self.of_midpoint(midpoint) @ coefficients.reshape(-1, self.n_stationary) * self.of_lag(lag)).sum(axis=1)

    def beyond(self, band: float, lags: Array) -> Array:
        """The linear functions (rows, n_stationary) of the stationary coefficients that banding penalises.

        They are the values at the lags past `band`, or for truncated powers the coefficients of the functions that
        reach past it.
        """
        if self.kind != "truncated":
            return self.of_lag(lags[lags > band + 1e-9])
        return np.eye(self.n_stationary)[np.append(np.full(self.degree + 1, np.inf), self.lag_knots) > band + 1e-9]

    def _reflected(self, x: Array, knots: Array) -> Array:
        return np.maximum(knots - x[:, None], 0.0) ** self.degree

    @cached_property
    def _roots(self) -> list[Array]:
        """Symmetric inverse roots of the kernels at the knots, so that the norm is a sum of squares."""
        roots = []
        for kernel in (
            cubic_kernel(self.lag_knots, self.lag_knots),
            midpoint_kernel(self.midpoint_knots, self.midpoint_knots),
        ):
            values, vectors = np.linalg.eigh(kernel)
            kept = values > 1e-13 * values[-1]  # knots that nearly coincide add nothing
            roots.append(vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T)
        return roots


def spread(values: Array, most: int) -> Array:
    """The distinct values, thinned evenly by rank to at most `most`."""
    distinct = np.unique(values.round(9))
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, most).round().astype(int))]
