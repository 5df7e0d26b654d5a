"""The serial process in continuous time: an Ornstein-Uhlenbeck process plus white noise, of unit variance in all.

The covariance is K = share C + (1 - share) I, with C_jk = exp(-|t_j - t_k| / range). Let D subtract from each row the
one before, times their correlation. Then D K D' is tridiagonal, so one factorisation in O(N) whitens all the rows.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from ....support.arrays import Array
from ....support.recurrence import Filter, solve_bidiagonal

_STEP = 1e-5


class SerialProcess:
    """One step of whitening, for `Panel.gaps` and the logit of the share and the log of the range."""

    def __init__(self, gaps: Array, values: Array) -> None:
        self.gaps, self.values = gaps, values
        self.share, self.nugget, self.range = expit(values[0]), expit(-values[0]), np.exp(values[1])
        self.rho = np.exp(-gaps / self.range)
        self._fresh = -np.expm1(-2 * gaps / self.range)
        diagonal = self.share * self._fresh + self.nugget * (1 + self.rho**2)
        beside = -self.nugget * self.rho[1:]
        self.pivots, self._lower = lapack.dpttrf(diagonal, beside)[:2] if len(beside) else (diagonal, beside)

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
        values = np.asfortranarray(whitened * np.sqrt(self.pivots)[:, None])
        values[1:] += self._lower[:, None] * values[:-1]
        return solve_bidiagonal(-self.rho[1:], values)

    def times(self, values: Array) -> Array:
        """K values."""
        process = solve_bidiagonal(
            -self.rho[1:], self._fresh[:, None] * solve_bidiagonal(-self.rho[1:], values, transposed=True)
        )
        return self.share * process + self.nugget * values

    def predicted(self, rows: Array, last: Array, lags: Array) -> tuple[Array, Array]:
        """The process's mean and variance at `lags` after the rows `last`, given each column of `rows` up to there."""
        mean = rows - self.nugget * self.whiten(rows) / np.sqrt(self.pivots)[:, None]
        rho, variance = np.exp(-lags / self.range), self.nugget * (1 - self.nugget / self.pivots)
        return rho[:, None] * mean[last], rho**2 * variance[last] + self.share * (1 - rho**2)

    def interpolated(self, rows: Array, later: Array, before: Array, after: Array) -> tuple[Array, Array]:
        """The mean and the variance of new rows, from a filter in each direction.

        Each lies ahead of the row `later`, at the distances `before` and `after` from its two neighbours.
        """
        backward = SerialProcess(np.append(np.inf, self.gaps[:0:-1]), self.values)
        left, left_variance = self.predicted(rows, later - 1, before)
        right, right_variance = backward.predicted(rows[::-1], len(rows) - 1 - later, after)
        variance = 1 / (1 / left_variance + 1 / right_variance - 1 / self.share)
        mean = left * (variance / left_variance)[:, None] + right * (variance / right_variance)[:, None]
        return mean, self.nugget + variance

    def derivatives(self, whitened: Array) -> tuple[Array, Array, Array]:
        """For whitened columns m, with e = K^-1 m: derivatives of -(log|K| + sum m'K^-1 m) / 2.

        Returns those in the two parameters; each row's sum of e m, for the scale; and the first column's e.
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
    def _neighbours(self) -> list[tuple["SerialProcess", "SerialProcess"]]:
        return [
            (SerialProcess(self.gaps, self.values + h), SerialProcess(self.gaps, self.values - h))
            for h in _STEP * np.eye(2)
        ]
