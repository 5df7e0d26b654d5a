"""Cubic spline bases."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cholesky, eigh, null_space, solve_triangular

from ..data.smoothing import interior_knots
from ..support.arrays import Array

ORDER = 4
# The pairs (a, b) with a <= b among the four B-splines that are non-zero at a point.
_FIRST, _SECOND = np.triu_indices(ORDER)


@dataclass(frozen=True)
class Basis:
    """theta(t) = rotation' bsplines(u), where u is t mapped from `domain` to [0, 1].

    Attributes:
        knots: (K + 4,) on [0, 1].
        rotation: (K, K), the identity for plain B-splines.
        periodic: whether the domain is one cycle. There are then K + 3 B-splines, of which the last three repeat the
            first, and `knots` and `rotation` have three more rows.

    >>> Basis.bsplines(np.linspace(0, 10, 11), 5, (0.0, 10.0))(np.array([5.0]))
    array([[0.  , 0.25, 0.5 , 0.25, 0.  ]])
    """

    domain: tuple[float, float]
    knots: Array
    rotation: Array
    periodic: bool = False

    @classmethod
    def bsplines(cls, time: Array, size: int, domain: tuple[float, float]) -> "Basis":
        """Interior knots at equally spaced quantiles of `time`, or of its distinct values if ties make knots meet."""
        u = (time - domain[0]) / (domain[1] - domain[0])
        levels = np.linspace(0, 1, size - 2)
        breaks = np.quantile(u, levels)
        if np.diff(breaks).min() < 1e-9:
            breaks = np.quantile(np.unique(u), levels)
        return cls(domain, np.concatenate([np.zeros(ORDER), breaks[1:-1], np.ones(ORDER)]), np.eye(size))

    @classmethod
    def on_times(cls, times: Array, size: int, domain: tuple[float, float]) -> "Basis":
        """`bsplines` for sorted, distinct times, with knots that keep curves from ringing if the times are few."""
        knots = interior_knots((times - domain[0]) / (domain[1] - domain[0]), size)
        return cls(domain, np.concatenate([np.zeros(ORDER), knots, np.ones(ORDER)]), np.eye(size))

    @classmethod
    def cyclic(cls, time: Array, size: int, domain: tuple[float, float]) -> "Basis":
        """B-splines that join smoothly at the domain's ends, with knots at quantiles of the distinct times."""
        u = np.unique(np.append(((time - domain[0]) / (domain[1] - domain[0]) % 1).round(9), [0.0, 1.0]))
        breaks = np.quantile(u, np.linspace(0, 1, size + 1))
        knots = np.concatenate([breaks[-ORDER:-1] - 1, breaks, breaks[1:ORDER] + 1])
        return cls(domain, knots, _plain(size, periodic=True), periodic=True)

    @property
    def size(self) -> int:
        """K, the number of basis functions."""
        return self.rotation.shape[1]

    @property
    def length(self) -> float:
        """The length of the domain, in the time's units."""
        return self.domain[1] - self.domain[0]

    def grid(self, n: int = 101) -> Array:
        """Evenly spaced times from one end of the domain to the other."""
        return np.linspace(*self.domain, n)

    def wrapped(self, t: Array) -> Array:
        """Times of other cycles at their place in the domain. Without a period, they stay as they are."""
        first, last = self.domain
        return np.where((t < first) | (t > last), first + (t - first) % self.length, t) if self.periodic else t

    def __call__(self, t: Array) -> Array:
        """The basis functions' values (T, K) at the times `t`."""
        return BSpline(self.knots, self.rotation, ORDER - 1)(self._unit(t))

    def gram(self, derivative: int = 0) -> Array:
        """The integral over [0, 1] of the outer product of a derivative of the basis, by exact quadrature."""
        points, weights = _GAUSS
        breaks = self.knots[ORDER - 1 : 1 - ORDER]
        half = np.diff(breaks)[:, None] / 2
        values = BSpline(self.knots, self.rotation, ORDER - 1)(
            (breaks[:-1, None] + half * (1 + points)).ravel(), derivative
        )
        return values.T @ (values * (half * weights).reshape(-1, 1))

    def ordered_by_roughness(self) -> "Basis":
        """The same space, orthonormal on [0, 1] with a diagonal roughness penalty: 1, a line, then wigglier curves."""
        if self.periodic:
            return replace(self, rotation=_plain(self.size, periodic=True) @ self._harmonics())
        plain = replace(self, rotation=np.eye(self.size))
        root = cholesky(plain.gram())
        whiten = solve_triangular(root, np.eye(self.size))
        greville = np.convolve(self.knots[1:-1], np.ones(ORDER - 1) / (ORDER - 1), "valid")  # coefficients of u
        lines = root @ np.column_stack([np.ones(self.size), np.sqrt(12) * (greville - 0.5)])
        curved = whiten @ null_space(lines.T)
        curved = curved @ eigh(curved.T @ plain.gram(2) @ curved)[1]
        return replace(self, rotation=np.hstack([whiten @ lines, curved * np.where(curved[0] < 0, -1, 1)]))

    def _harmonics(self) -> Array:
        """The plain coefficients of the splines nearest to 1, cos, sin and their overtones, made orthonormal."""
        plain = replace(self, rotation=_plain(self.size, periodic=True))
        root, order = cholesky(plain.gram()), np.arange(self.size)
        u = (np.arange(4096) + 0.5) / 4096
        waves = np.cos(2 * np.pi * u[:, None] * ((order + 1) // 2) - np.pi / 2 * (order % 2 == 0) * (order > 0))
        turned, upper = np.linalg.qr(
            solve_triangular(root, plain(self.domain[0] + u * self.length).T @ waves, trans="T")
        )
        return solve_triangular(root, turned * np.where(upper.diagonal() < 0, -1, 1))

    @cached_property
    def ordering(self) -> Array:
        """The (K, K) map from this basis to the one that is ordered by roughness."""
        if not np.array_equal(self.rotation, _plain(self.size, self.periodic)):
            return np.eye(self.size)
        return self.ordered_by_roughness().rotation[: self.size]

    @cached_property
    def constant(self) -> Array:
        """The coefficients of the function 1."""
        return np.linalg.solve(self.rotation[: self.size], np.ones(self.size))

    @cached_property
    def outer(self) -> Array:
        """The matrices (M, K, K) such that theta(t) theta(t)' is the sum over m of product_m(t) * outer[m].

        The M = 4K - 6 products are those of two B-splines that overlap.
        """
        first, second = np.nonzero(self._slots >= 0)
        outer = self.rotation[first, :, None] * self.rotation[second, None, :]
        return np.where((first == second)[:, None, None], outer, outer + outer.transpose(0, 2, 1))

    def products(self, t: Array) -> tuple[Array, Array]:
        """Which ten of the M products are non-zero at each time (T, 10), and their values (T, 10)."""
        matrix = BSpline.design_matrix(self._unit(t), self.knots, ORDER - 1, extrapolate=True)
        index, values = matrix.indices.reshape(-1, ORDER), np.maximum(matrix.data, 0.0).reshape(-1, ORDER)
        return self._slots[index[:, _FIRST], index[:, _SECOND]], values[:, _FIRST] * values[:, _SECOND]

    @cached_property
    def _slots(self) -> Array:
        gap = np.arange(len(self.rotation)) - np.arange(len(self.rotation))[:, None]
        overlap = (gap >= 0) & (gap < ORDER)
        return np.where(overlap, np.cumsum(overlap).reshape(gap.shape) - 1, -1)

    def _unit(self, t: Array) -> Array:
        return np.clip((self.wrapped(t) - self.domain[0]) / self.length, 0.0, 1.0)


def _plain(size: int, periodic: bool) -> Array:
    """The rotation of plain B-splines."""
    return np.eye(size)[np.arange(size + (ORDER - 1) * periodic) % size]


_GAUSS = np.polynomial.legendre.leggauss(ORDER)
