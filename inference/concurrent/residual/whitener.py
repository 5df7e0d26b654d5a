"""The residual's parts together: one whitening of the rows, its log determinant, and its derivatives.

The rows' covariance over sigma^2 is R. It is whitened in four steps: the spread, the serial correlation, the days'
effects and the subjects' effects.
"""

from typing import NamedTuple

import numpy as np

from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import TIERS, Parts, Tier, Variances
from ....support.arrays import Array
from ....support.groups import Groups
from .effects import Effects
from .serial import serial_of
from .spread import log_variances


class Derivatives(NamedTuple):
    """Those of -(log|R| + sum m'R^-1 m) / 2 over some columns m.

    Attributes:
        shared: In each shared parameter, and last in the log variance of the `extra` columns.
        subjects: In the log noise variance of each subject of the panel.
        changes: For each shared parameter, the whitened dR R^-1 m of the first column. Half their cross-products are
            the average information (Gilmour, Thompson and Cullis 1995).
    """

    shared: Array
    subjects: Array
    changes: Array | None


class Whitener:
    """Whitens a panel's rows. `extra` (N, Q) holds further effects of each subject, such as its components."""

    def __init__(self, parts: Parts, values: Variances, panel: Panel, extra: Array | None = None) -> None:
        self.parts, self.panel, self.extra, size = parts, panel, extra, panel.basis.size
        log_variance = log_variances(parts, values, panel)
        self.sd = None if log_variance is None else np.exp(log_variance / 2)[:, None]
        by_row = np.zeros(len(panel)) if log_variance is None else log_variance
        self._serial_places = parts.places("serial share", "serial range")
        self.serial = serial_of(parts, values, panel)
        if self.serial:
            by_row = by_row + np.log(self.serial.pivots)

        self.tiers: dict[Tier, Effects] = {}
        self._owners: dict[Tier, Array] = {}
        for tier in TIERS:
            owner, columns = parts.layout(tier, size)[0], effect_loadings(parts, values, panel, tier, extra)
            owner = np.append(owner, np.full(columns.shape[1] - len(owner), len(parts.parameters)))
            if len(owner):
                effects = Effects(panel.groups(tier), self.whiten(columns))
                self.tiers[tier], self._owners[tier] = effects, owner
                by_row[effects.groups.starts] += effects.log_det
        self.log_det = panel.subjects.sums(by_row)

    def whiten(self, values: Array, before: Tier | None = None) -> Array:
        """Multiply (N, c) by an inverse root of R, or take only the steps `before` that of a tier."""
        if self.sd is not None:
            values = values / self.sd
        if self.serial:
            values = self.serial.whiten(values)
        for tier, effects in self.tiers.items():
            if tier == before:
                break
            values = effects.whiten(values)
        return values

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
            gradient += (
                np.bincount(
                    owner, np.einsum("gmc,gmc->m", products, products) - effects.information().diagonal(), count
                )
                / 2
            )
            if with_changes:
                found[tier] = effects.groups.times(effects.columns, products[:, :, :1] * np.eye(count)[owner])
            if tier == "day" and not (self.serial or self.sd is not None):
                break
            e = np.hstack([e, effects.root])

        changes, first = np.zeros((len(panel), count * int(with_changes))), e[:, :1]
        if self.serial:
            gradient[self._serial_places], by_row, first = self.serial.derivatives(e)
        else:
            by_row = np.einsum("nc,nc->n", e, e)
        spread, shapes = parts.places("spread"), panel.shapes[:, parts.columns("spread")]
        gradient[spread] = (by_row - 1) @ shapes / 2
        subjects = panel.subjects.sums(by_row - 1) / 2
        if not with_changes:
            return Derivatives(gradient, subjects, None)

        changes[:, spread] = shapes * first
        if self.serial:
            if spread:
                changes[:, spread] = (shapes * self.serial.times(first) + self.serial.times(shapes * first)) / 2
            changes[:, self._serial_places] = self.serial.changes(first)
            changes = self.serial.whiten(changes)
        for tier, effects in self.tiers.items():
            changes = effects.whiten(changes + found[tier])
        return Derivatives(gradient, subjects, changes[:, :-1])


def effect_loadings(parts: Parts, values: Variances, panel: Panel, tier: Tier, extra: Array | None) -> Array:
    """What a tier's standard normal effects multiply, in units of sigma. A subject's end with the `extra` columns."""
    columns = panel.effect_columns(parts, tier) * parts.sd(tier, panel.basis.size, values.shared)
    return np.hstack([columns, extra]) if tier == "subject" and extra is not None else columns


def marginal_whitener(parts: Parts, values: Variances, panel: Panel, loadings: Array) -> Whitener:
    """The whitener of the whole residual, with the components (K, Q) in units of sigma."""
    return Whitener(parts, values, panel, panel.theta @ loadings)
