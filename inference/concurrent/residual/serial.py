"""Serial correlation in continuous time: an Ornstein-Uhlenbeck process plus white noise, of unit variance in all.

The covariance is K = share C + (1 - share) I, with C_jk = exp(-|t_j - t_k| / range). Let D subtract from each row the
one before, times their correlation. Then D K D' is tridiagonal, so one factorisation in O(N) whitens all the rows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import Parameter, Parts, Variances
from ....support.arrays import Array
from ....support.recurrence import Filter, solve_bidiagonal

_STEP = 1e-5


class Serial:
    """One step of whitening, for `Panel.gaps` and the logit of the share and the log of the range."""

    def __init__(self, gaps: Array, values: Array) -> None:
        self.gaps, self.values = gaps, values
        self.share, self.nugget, self.range = expit(values[0]), expit(-values[0]), np.exp(values[1])
        self.rho = np.exp(-gaps / self.range)
        self._fresh = -np.expm1(-2 * gaps / self.range)
        diagonal = self.share * self._fresh + self.nugget * (1 + self.rho**2)
        self.pivots, self._lower = _factor(diagonal, -self.nugget * self.rho[1:])

    @cached_property
    def _filter(self) -> Filter:
        """Kalman's filter, whose state is the prediction of the next row."""
        scale, rho, lower = self.pivots**-0.5, np.append(self.rho[1:], 0.0), np.append(self._lower, 0.0)
        return Filter(direct=scale, read=-scale, keep=-lower, write=rho + lower)

    def whiten(self, values: Array) -> Array:
        """Multiply (N, c) by an inverse root of K."""
        return self._filter(values)

    def colour(self, whitened: Array) -> Array:
        """The inverse of `whiten`."""
        return solve_bidiagonal(-self.rho[1:], _times(self._lower, whitened * np.sqrt(self.pivots)[:, None]))

    def times(self, values: Array) -> Array:
        """K values."""
        process = solve_bidiagonal(
            -self.rho[1:], self._fresh[:, None] * solve_bidiagonal(-self.rho[1:], values, transposed=True)
        )
        return self.share * process + self.nugget * values

    def derivatives(self, whitened: Array) -> tuple[Array, Array, Array]:
        """For whitened columns m, with e = K^-1 m: derivatives of -(log|K| + sum m'K^-1 m) / 2.

        Returns those in the two parameters; each row's sum of e m, for the spread; and the first column's e.
        """
        e, rho = self._filter(whitened, transposed=True), np.append(self.rho[1:], 0.0)
        ones = np.ones(len(e))
        # C is I + F + F', where F sums the earlier rows of a series, each times its correlation.
        earlier = Filter(direct=0 * ones, read=ones, keep=rho, write=rho)
        before, after = earlier(e), earlier(e, transposed=True)
        pairs = np.einsum("nc,nc->n", e, before)
        plain, beside = np.einsum("nc,nc->n", e, e), pairs + np.einsum("nc,nc->n", e, after)
        lags = np.nan_to_num(self.gaps, posinf=0.0) / self.range
        by_range = lags @ (pairs + np.einsum("nc,nc->n", before, after))  # each gap counts for the pairs across it
        quadratic = self.share * np.array([self.nugget * beside.sum(), 2 * by_range])
        log_det = [np.log(above.pivots / below.pivots).sum() / (2 * _STEP) for above, below in self._neighbours]
        return (quadratic - log_det) / 2, plain + self.share * beside, e[:, :1]

    def changes(self, e: Array) -> Array:
        """The derivatives of K e in the two parameters, as two columns."""
        return np.hstack([above.times(e) - below.times(e) for above, below in self._neighbours]) / (2 * _STEP)

    @cached_property
    def _neighbours(self) -> list[tuple["Serial", "Serial"]]:
        return [(Serial(self.gaps, self.values + h), Serial(self.gaps, self.values - h)) for h in _STEP * np.eye(2)]


def serial_of(parts: Parts, values: Variances, panel: Panel) -> Serial | None:
    """The serial step of a panel, if the residual has that part."""
    places = parts.places("serial share", "serial range")
    return Serial(panel.gaps, values.shared[places]) if places else None


def krige(values: Array, known: Array, series: Array, u: Array) -> tuple[Array, Array]:
    """The mean and the variance of new rows, given each column of `known` (n, c) as the noise of n earlier rows.

    `series` and `u` hold each row's series and its time as a share of the domain, the known rows first.
    """
    share, nugget, n = expit(values[0]), expit(-values[0]), len(known)
    # Times that differ by rounding alone share one state, which keeps the states' precision finite.
    nodes, node = np.unique(series + 1j * u.round(10), return_inverse=True)
    lags = np.where(np.diff(nodes.real) == 0, np.diff(nodes.imag), np.inf) / np.exp(values[1])
    rho, weight = np.exp(-lags), -1 / np.expm1(-2 * lags) / share
    diagonal = np.append(1 / share, weight) + np.append(rho**2 * weight, 0.0)
    diagonal += np.bincount(node[:n], minlength=len(nodes)) / nugget
    (pivots, lower), backward = _factor(diagonal, -rho * weight), _factor(diagonal[::-1], (-rho * weight)[::-1])[0]
    sums = np.zeros((len(nodes), known.shape[1]))
    np.add.at(sums, node[:n], known / nugget)
    mean = solve_bidiagonal(lower, solve_bidiagonal(lower, sums) / pivots[:, None], transposed=True)
    return mean[node[n:]], nugget + 1 / (pivots + backward[::-1] - diagonal)[node[n:]]


class Neighbours(NamedTuple):
    """Sums over pairs of successive residuals in a series, the closer in time weighing more.

    They are the weighted product, the weighted mean square, and the squared weighted product.
    """

    product: float
    square: float
    variance: float

    @classmethod
    def of(cls, residuals: Array, gaps: Array, typical: float) -> "Neighbours":
        """From whitened residuals, which are independent if the model is right."""
        weight, first, second = np.exp(-gaps[1:] / (2 * typical)), residuals[:-1], residuals[1:]
        products = weight * first * second
        return cls(products.sum(), weight @ (first**2 + second**2) / 2, products @ products)

    @property
    def correlation(self) -> float:
        """That of neighbouring residuals."""
        return self.product / self.square if self.square else 0.0

    def exceeds(self, correlation: float) -> bool:
        """Whether the correlation is above this one, and three standard errors above zero."""
        return bool(self.correlation > correlation and self.product > 3 * np.sqrt(self.variance))


def typical_gap(gaps: Array) -> float:
    """The median time between successive rows of a series, ties apart."""
    positive = gaps[(gaps > 0) & np.isfinite(gaps)]
    return float(np.median(positive)) if len(positive) else 1.0


def serial_parameters(typical: float, correlation: float) -> list[tuple[Parameter, float]]:
    """The share and the range, with first values that give about this correlation at the typical gap."""
    share = np.sqrt(np.clip(correlation, 0.1, 0.9))
    return [
        (Parameter("serial share", width=1.0), float(np.log(share / (1 - share)))),
        (
            Parameter("serial range", centre=float(np.log(2 * typical)), width=1.0),
            float(np.log(-typical / np.log(share))),
        ),
    ]


def _factor(diagonal: Array, beside: Array) -> tuple[Array, Array]:
    """The pivots and the subdiagonal of L in L diag(pivots) L', for a symmetric tridiagonal matrix."""
    return lapack.dpttrf(diagonal, beside)[:2] if len(beside) else (diagonal, beside)


def _times(below: Array, values: Array) -> Array:
    """Multiply by the unit lower bidiagonal matrix with this subdiagonal."""
    result = np.array(values, order="F")
    result[1:] += below[:, None] * result[:-1]
    return result
