"""The serial process in continuous time: an Ornstein-Uhlenbeck process plus white noise, of unit variance in all.

The covariance is K = share C + (1 - share) I, with C_jk = exp(-|t_j - t_k| / range).
"""

import numpy as np
from scipy.special import expit

from ....support.arrays import Array
from ....support.groups import Groups
from .kalman import KalmanFilter
from .loops import faded_sums


class SerialProcess:
    """For `Panel.gaps`, and the logit of the share and the log of the range."""

    def __init__(self, gaps: Array, values: Array) -> None:
        self.gaps, self.values = gaps, values
        self.share, self.nugget, self.range = expit(values[0]), expit(-values[0]), np.exp(values[1])
        self.rho = np.exp(-gaps / self.range)

    def times(self, values: Array) -> Array:
        """K values."""
        earlier, later = faded_sums(values, self.rho)
        return values + self.share * (earlier + later)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Draws (N, n)."""
        shocks, white = rng.standard_normal((2, len(self.gaps), n))
        shocks *= np.sqrt(-np.expm1(-2 * self.gaps / self.range))[:, None]
        return np.sqrt(self.share) * (shocks + faded_sums(shocks, self.rho)[0]) + np.sqrt(self.nugget) * white

    def predicted(self, rows: Array, last: Array, lags: Array) -> tuple[Array, Array]:
        """The process's mean and variance at `lags` after the rows `last`, given each column of `rows` up to there."""
        ones, series = np.ones((len(rows), 1)), np.isfinite(self.gaps)
        loadings, keep = [ones[:, :0], ones[:, :0], np.sqrt(self.share) * ones], np.c_[series, series, self.rho]
        root = KalmanFilter(Groups.of(np.cumsum(~series)), loadings, keep, self.nugget * ones[:, 0])
        mean = rows - self.nugget * root.whiten(rows) / np.sqrt(root.pivots)[:, None]
        rho, variance = np.exp(-lags / self.range), self.nugget * (1 - self.nugget / root.pivots)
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
