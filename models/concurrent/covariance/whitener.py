"""The residual's parts together: one whitening of the rows, its log determinant, and its derivatives.

The rows' covariance over sigma^2 is R. It is whitened in four steps: the scale, the serial process, the days'
effects and the subjects' effects.
"""

from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ....support.groups import Groups
from ..panel import TIERS, Panel, Tier
from .covariance import Covariance
from .effects import Elimination


class Derivatives(NamedTuple):
    """Those of -(log|R| + sum m'R^-1 m) / 2 over some columns m.

    Attributes:
        shared: In each shared parameter, and last in the log of a factor on the components' variance.
        subjects: In the log noise variance of each subject of the panel.
        changes: For each shared parameter, the whitened dR R^-1 m of the first column. Half their cross-products are
            the average information (Gilmour, Thompson and Cullis 1995).
    """

    shared: Array
    subjects: Array
    changes: Array | None


class Whitener:
    """Whitens a panel's rows."""

    def __init__(self, covariance: Covariance, panel: Panel) -> None:
        parts = self.parts = covariance.parts
        self.covariance, self.panel, log_variance = covariance, panel, covariance.log_variances(panel)
        self.sd = None if log_variance is None else np.exp(log_variance / 2)[:, None]
        by_row = np.zeros(len(panel)) if log_variance is None else log_variance
        self.process = covariance.process(panel.gaps)
        if self.process:
            by_row = by_row + np.log(self.process.pivots)
        self.tiers: dict[Tier, Elimination] = {}
        self._owners: dict[Tier, Array] = {}
        for tier in TIERS:
            owner, columns = parts.layout(tier, panel.basis.size).place, covariance.loadings(panel, tier)
            owner = np.append(owner, np.full(columns.shape[1] - len(owner), len(parts.parameters)))
            if len(owner):
                effects = Elimination(panel.groups(tier), self.whiten(columns))
                self.tiers[tier], self._owners[tier] = effects, owner
                by_row[effects.groups.starts] += effects.log_det
        self.log_det = panel.subjects.sums(by_row)

    def whiten(self, values: Array, before: Tier | None = None) -> Array:
        """Multiply (N, c) by an inverse root of R, or take only the steps `before` that of a tier."""
        if self.sd is not None:
            values = values / self.sd
        if self.process:
            values = self.process.whiten(values)
        for tier, effects in self.tiers.items():
            if tier == before:
                break
            values = effects.whiten(values)
        return values

    def effects_given(self, columns: Array, tier: Tier) -> tuple[Array, Array]:
        """The means (groups, m, c) of a tier's effects given each column as the residuals, and their covariances.

        The effects of a later tier count as zero.
        """
        if tier not in self.tiers:
            return np.zeros((n := len(self.panel.groups(tier)), 0, columns.shape[1])), np.zeros((n, 0, 0))
        return self.tiers[tier].posterior(self.whiten(columns, before=tier))

    def noise(self, whitened: Array) -> Array:
        """The noise that is expected in each row, given whitened residuals (N, c). There is no serial step."""
        for effects in reversed(self.tiers.values()):
            whitened = effects.whiten(whitened)
        return whitened if self.sd is None else whitened * self.sd

    def noise_roots(self) -> list[tuple[Groups, Array]]:
        """What is left unknown of that noise: each tier's columns (N, m), which multiply a group's standard normals."""
        roots: list[tuple[Groups, Array]] = []
        for effects in reversed(self.tiers.values()):
            roots = [*((groups, effects.whiten(root)) for groups, root in roots), (effects.groups, effects.root)]
        return [(groups, root if self.sd is None else root * self.sd) for groups, root in roots]

    def shares(self, whitened: Array) -> Array:
        """For whitened columns m: the part (d + 1, c) of each m'R^-1 m that is due to each Gaussian effect."""
        result = np.zeros((len(self.parts.parameters) + 1, whitened.shape[1]))
        for tier, effects in reversed(self.tiers.items()):
            whitened = effects.whiten(whitened)
            np.add.at(result, self._owners[tier], np.square(effects.products(whitened)).sum(axis=0))
        return result

    def derivatives(self, whitened: Array, with_changes: bool = False) -> Derivatives:
        """For whitened columns. Each step back appends the U of its effects, which stands for their log determinant."""
        parts, panel, count = self.parts, self.panel, len(self.parts.parameters) + 1
        gradient, e, found = np.zeros(count), whitened, {}
        for tier, effects in reversed(self.tiers.items()):
            e, owner = effects.whiten(e), self._owners[tier]
            products = effects.products(e)
            by_effect = np.einsum("gmc,gmc->m", products, products) - effects.information().diagonal()
            gradient += np.bincount(owner, by_effect, count) / 2
            if with_changes:
                found[tier] = effects.groups.times(effects.columns, products[:, :, :1] * np.eye(count)[owner])
            if tier == "day" and not (self.process or self.sd is not None):
                break
            e = np.hstack([e, effects.root])

        changes, first = np.zeros((len(panel), count * int(with_changes))), e[:, :1]
        if self.process:
            gradient[parts.process_places], by_row, first = self.process.derivatives(e)
        else:
            by_row = np.einsum("nc,nc->n", e, e)
        scale, shapes = parts.scale_places, panel.shapes[:, parts.scale_functions]
        gradient[scale] = (by_row - 1) @ shapes / 2
        subjects = panel.subjects.sums(by_row - 1) / 2
        if not with_changes:
            return Derivatives(gradient, subjects, None)

        changes[:, scale] = shapes * first
        if self.process:
            if scale:
                changes[:, scale] = (shapes * self.process.times(first) + self.process.times(shapes * first)) / 2
            changes[:, parts.process_places] = self.process.changes(first)
            changes = self.process.whiten(changes)
        for tier, effects in self.tiers.items():
            changes = effects.whiten(changes + found[tier])
        return Derivatives(gradient, subjects, changes[:, :-1])
