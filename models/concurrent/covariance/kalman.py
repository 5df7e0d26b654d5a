"""Every part of the residual as one state-space model, and its Kalman filter (Durbin and Koopman 2012).

A row's residual is z'state plus white noise. The states are standard normal: the subject's effects, the day's effects,
and the serial process. From one row to the next each keeps a correlation with itself, which is 1 within a subject or a
day, rho for the process, and 0 where it starts afresh. So for rows j and l, R has the entry

    sum over the states k of z_jk z_lk (the product of keep_k between j and l),  plus noise_j if j = l.

The filter gives the Cholesky factor L of R, at a cost that is linear in the rows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ....support.groups import Groups
from . import loops

# The filter takes so many rows at a time, or twice the number of states. Dense algebra is quicker up to there.
_BLOCK_ROWS = 24


class Factors(NamedTuple):
    """L, block by block. Entries that no later block reads are left unset.

    Attributes:
        inverses: The inverses of its diagonal blocks, end to end from the `places`.
        entering: (N, m) the rows' loadings on the states as they were before the block.
        gains: (N, m) the covariance of the whitened rows with the states at its end.
        through: (blocks, m) the correlation that the states keep across it.
        with_process: (blocks, m) the covariance of the last state's forecast with the others', before the block.
        pivots: (N,) each row's variance given those before.
    """

    inverses: Array
    places: Array
    entering: Array
    gains: Array
    through: Array
    with_process: Array
    pivots: Array


class Traces(NamedTuple):
    """What the derivatives of log|R| need of R^-1. C_k is the part of R that state k gives.

    Attributes:
        diagonal: (N,) that of R^-1.
        by_state: (m,) tr(R^-1 C_k).
        earlier: (N,) each row's sum of (R^-1)_jl (C_k)_jl over the earlier rows l, for the process.
        later: (N,) the same over the later rows.
    """

    diagonal: Array
    by_state: Array
    earlier: Array
    later: Array


class KalmanFilter:
    """For the loadings (N, .) on the subject's effects, on the day's and on the process, in that order.

    `keep` (N, 3) has the correlation of each of these with the row before, and `noise` (N,) the white variances.
    """

    def __init__(self, subjects: Groups, loadings: list[Array], keep: Array, noise: Array) -> None:
        self._z, self._keep = np.hstack(loadings), keep
        self._tiers = np.cumsum([0, *(own.shape[1] for own in loadings)])
        self._edges = subjects.cut(max(_BLOCK_ROWS, 2 * self._z.shape[1]))
        self._factors = Factors(*loops.factorise(self._z, noise, keep, self._tiers, self._edges))
        self.pivots = self._factors.pivots
        self.log_det = subjects.sums(np.log(self.pivots))

    def whiten(self, values: Array) -> Array:
        """L^-1 values, for columns (N, c)."""
        return loops.whiten(values, self._keep, self._edges, *self._factors[:5]) if values.size else values

    def solve(self, whitened: Array) -> Array:
        """R^-1 values, from the whitened values."""
        return loops.solve(whitened, self._keep, self._edges, *self._factors[:5]) if whitened.size else whitened

    @cached_property
    def traces(self) -> Traces:
        """They come from one pass backward."""
        return Traces(*loops.traces(self._z, self._keep, self._tiers, self._edges, *self._factors[:6]))

    @property
    def diagonal(self) -> Array:
        """That of R^-1."""
        return self.traces.diagonal
