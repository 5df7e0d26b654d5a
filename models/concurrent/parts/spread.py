"""Noise whose variance differs by subject and over time."""

from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc, gammaln

from ....support.arrays import Array
from ...adaptive import decay
from ...parameters import Parameter
from .part import NoiseScale, PartValues
from .screen import Screen, Whitened

_N_FUNCTIONS = 5
# Fewer degrees of freedom would let a subject whose ratings hardly move outweigh all the others.
_DOF_GRID = np.array([6.0, 9.0, 14.0, 22.0, 35.0, 60.0])


class Spread(NoiseScale):
    subject_label, time_label = "spread between subjects", "spread over time"

    def review(self, screen: Screen, current: PartValues) -> PartValues:
        return PartValues(self._over_time(screen, current.parameters), self._by_subject(screen, current.subject_dof))

    def _by_subject(self, screen: Screen, present: float) -> float:
        """Subjects get variances of their own if those gain enough, and keep them while they gain half of that."""
        policy = screen.policy
        dof, gain = _subjects_differ(screen.squares * screen.subject_variances[screen.members], screen.counts)
        supported = dof < policy.spread_dof and gain > policy.spread_gain / (2 if present else 1)
        return (present or dof) if screen.wants(self.subject_label, present > 0, supported) else 0.0

    def _over_time(self, screen: Screen, present: Mapping[Parameter, float]) -> Mapping[Parameter, float]:
        """A trend in the squared residuals must be clear and large, and it is kept while it is large."""
        policy = screen.policy
        if present:
            large = bool(np.linalg.norm(list(present.values())) >= policy.trend_size)
            return present if screen.wants(self.time_label, True, large) else {}
        size, p_value = _trend_over_time(np.sum(screen.map(_trend_products), axis=0))
        if not screen.wants(self.time_label, False, size > policy.trend_size and p_value < policy.trend_p_value):
            return {}
        widths = decay(np.arange(min(_N_FUNCTIONS + 1, screen.panels.basis.size)), 2) / 3
        return {Parameter("spread", "itself", width=float(widths[j]), column=j): 0.0 for j in range(1, len(widths))}

    def words(self, current: PartValues, predictors: list[str], span: float) -> str:
        ways = ["by subject"] * bool(current.subject_dof) + ["over time"] * bool(current.parameters)
        return f"spread that differs {' and '.join(ways)}"


def _trend_products(rows: Whitened) -> Array:
    columns = np.column_stack([rows.panel.shapes[:, : _N_FUNCTIONS + 1], rows.z**2])
    return columns.T @ columns


def _subjects_differ(squares: Array, counts: Array) -> tuple[float, float]:
    """The best degrees of freedom for subjects' sums of squares, and its gain in log-likelihood over one variance."""
    half, n, common = _DOF_GRID[:, None] / 2, counts / 2, squares.sum() / counts.sum()
    scale = np.full((len(half), 1), common)
    for _ in range(30):
        precision = (half + n) / (half * scale + squares / 2)
        scale = 1 / precision.mean(axis=1, keepdims=True)
    each = gammaln(half + n) - gammaln(half) + half * np.log(half * scale)
    each -= (half + n) * np.log(half * scale + squares / 2)
    gains = each.sum(axis=1) + n.sum() * (np.log(common) + 1)
    return float(_DOF_GRID[gains.argmax()]), float(gains.max())


def _trend_over_time(moments: Array) -> tuple[float, float]:
    """A trend's relative SD and p-value, from the cross-products of 1, some shapes, and the squared residuals."""
    n = moments[0, 0]
    centred = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / n
    explained = centred[-1, :-1] @ np.linalg.lstsq(centred[:-1, :-1], centred[-1, :-1])[0]
    size = np.sqrt(max(explained, 0.0) * n) / max(moments[0, -1], 1e-300)
    return float(size), float(chdtrc(len(centred) - 1, n * explained / max(centred[-1, -1], 1e-300)))


PART = Spread()
