"""The residual's parts together: one whitening of a panel's rows. R is their covariance over sigma^2."""

import numpy as np

from ....support.arrays import Array
from ..panel import TIERS, Panel, Tier
from .covariance import Covariance
from .effects import Elimination
from .kalman import KalmanFilter


class Whitener:
    """Whitens a panel's rows. With fewer `tiers`, the effects of the others count as known.

    Attributes:
        loadings: (N, m) those of each tier that has effects.
        sd: (N, 1) that of the noise and the serial process together.
        white: (N, 1) the variance of the white noise alone.
        log_det: (I,) each subject's log|R|.
    """

    def __init__(self, covariance: Covariance, panel: Panel, tiers: tuple[Tier, ...] = TIERS) -> None:
        self.covariance, self.panel, self.parts = covariance, panel, covariance.parts
        self.sd, self.process = covariance.noise_sd(panel), covariance.process(panel.gaps)
        self.white, none = self.sd**2 * (self.process.nugget if self.process else 1.0), self.sd[:, :0]
        day, subject = (covariance.loadings(panel, tier) if tier in tiers else none for tier in TIERS)
        self.loadings = {tier: own for tier, own in zip(TIERS, (day, subject), strict=True) if own.size}
        self.root: KalmanFilter | Elimination
        if self.parts or panel.pseudo is not None:
            serial = self.sd * np.sqrt(self.process.share) if self.process else none
            keep = np.column_stack([panel.continuing, self.process.rho if self.process else np.zeros(len(panel))])
            self.root = KalmanFilter(panel.subjects, [subject, day, serial], keep, self.white[:, 0])
        else:
            self.root = Elimination(panel.subjects, subject, self.white[:, 0])
        self.log_det = self.root.log_det

    def whiten(self, values: Array) -> Array:
        """Multiply (N, c) by an inverse root of R."""
        return self.root.whiten(values)

    def effects_given(self, columns: Array, tier: Tier) -> tuple[Array, Array]:
        """The means (groups, m, c) of a tier's effects given each column as the residuals, and their covariances.

        The effects of a later tier count as zero.
        """
        groups, loadings = self.panel.groups(tier), self.loadings.get(tier, columns[:, :0])
        inner = Whitener(self.covariance, self.panel, TIERS[: TIERS.index(tier)])
        z = inner.whiten(loadings)
        covariance = np.linalg.inv(np.eye(z.shape[1]) + groups.gram(z, z))
        return covariance @ groups.gram(z, inner.whiten(columns)), covariance

    def noise(self, whitened: Array) -> Array:
        """The white noise that is expected in each row, given whitened residuals (N, c)."""
        return self.white * self.root.solve(whitened)

    def noise_variance(self) -> Array:
        """The variance (N,) that is left of it."""
        return self.white[:, 0] * (1 - self.white[:, 0] * self.root.diagonal)

    def deleted(self, z: Array) -> Array:
        """Each row's standardised error given all the others, from the whitened residuals (N,)."""
        return self.root.solve(z[:, None])[:, 0] / np.sqrt(self.root.diagonal)
