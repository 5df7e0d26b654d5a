"""What the whitened residuals of a fit show of the parts that it lacks. They are independent if it lacks none."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import chdtrc

from ....support.arrays import Array
from ....support.parallel import threaded
from ....support.policy import Policy
from ...adaptive import decay
from ..panel import Panel, Panels, Tier

T = TypeVar("T")
_CELLS = 2_000_000


class Whitened(NamedTuple):
    """A panel, the function that whitens its columns, and its whitened residuals (N,)."""

    panel: Panel
    whiten: Callable[[Array], Array]
    z: Array


class NeighbourProducts(NamedTuple):
    """Sums over pairs of successive residuals in a series, the closer in time weighing more.

    They are the weighted product, the weighted mean square, and the squared weighted product.
    """

    product: float
    square: float
    variance: float

    @classmethod
    def of(cls, residuals: Array, gaps: Array, typical: float) -> "NeighbourProducts":
        """From whitened residuals, which are independent if the model is right."""
        weight, first, second = np.exp(-gaps[1:] / (2 * typical)), residuals[:-1], residuals[1:]
        products = weight * first * second
        return cls(products.sum(), weight @ (first**2 + second**2) / 2, products @ products)

    @property
    def correlation(self) -> float:
        """That of neighbouring residuals."""
        return self.product / self.square if self.square else 0.0

    def exceeds(self, correlation: float, z: float) -> bool:
        """Whether the correlation is above this one, and `z` standard errors above zero."""
        return bool(self.correlation > correlation and self.product > z * np.sqrt(self.variance))


def typical_gap(panels: Panels) -> float:
    """The median time between successive rows of a series in the first panel, ties apart."""
    gaps = next(iter(panels)).gaps
    positive = gaps[(gaps > 0) & np.isfinite(gaps)]
    return float(np.median(positive)) if len(positive) else 1.0


def size_of_test(policy: Policy, n_subjects: int, has_parts: bool) -> float:
    """That of a test for effects. It rises smoothly as the subjects get fewer, to 1 where it can rule nothing out."""

    def raised(size: float, to: float, halfway: int) -> float:
        return float(size * (to / size) ** (1 / (1 + (n_subjects / halfway) ** 4)))

    among_many = policy.effects_p_value
    usual = raised(among_many, policy.slopes_p_value, policy.clear_subjects) if has_parts else among_many
    return raised(usual, 1.0, policy.few_subjects)


class ScoreTest(NamedTuple):
    """Score tests of the variance of a slope (row 0) and of a slope curve (row 1) on each predictor.

    With u = w'V^-1 r and a = w'V^-1 w for a group's column w, the sum of u^2 has the mean sum a and the variance
    2 sum a^2 if the groups do not differ.
    """

    observed: Array
    expected: Array
    information: Array

    @classmethod
    def of(cls, rows: Whitened, tier: Tier, curved: Array, n_shapes: int) -> "ScoreTest":
        """Only the `curved` (P,) are tested for curves, on the `n_shapes` smoothest functions. Panels add up."""
        panel = rows.panel
        function, column = np.nonzero((np.arange(n_shapes) == 0)[:, None] | curved)
        sums = np.zeros((3, n_shapes, len(curved)))
        for own in np.array_split(np.arange(len(column)), len(panel) * len(column) // _CELLS + 1):
            columns = panel.products(1 + column[own], function[own]) * decay(function[own], 1)
            sums[:, function[own], column[own]] = cls.of_columns(rows, tier, columns)
        return cls(*np.add.reduceat(sums, [0, 1], axis=1))

    @classmethod
    def of_columns(cls, rows: Whitened, tier: Tier, columns: Array) -> "ScoreTest":
        """One test for each of some columns (N, m)."""
        w, groups = rows.whiten(columns), rows.panel.groups(tier)
        u, a = groups.sums(w * rows.z[:, None]), groups.sums(w * w)
        return cls(*np.stack([u**2, a, a**2]).sum(axis=1))

    def p_values(self, pooled: Array | None = None) -> Array:
        """Of each variance (2, P), or of the sum over the `pooled` predictors (2,), after Satterthwaite (1946)."""
        observed, expected, information = self
        if pooled is not None:
            unit = pooled / np.sqrt(np.maximum(information, 1e-300))
            observed, expected, information = (unit * [observed, expected, information * unit]).sum(axis=2)
        scale = expected / np.maximum(information, 1e-300)
        return np.where(expected > 1e-6, chdtrc(np.maximum(expected * scale, 1e-9), observed * scale), 1.0)

    @property
    def log_variances(self) -> Array:
        """Moment estimates (2, P), which serve as first values."""
        information = np.maximum(self.information, 1e-12)
        return np.log(np.maximum((self.observed - self.expected) / information, 0.5 / np.sqrt(information)))


@dataclass
class Screen:
    """All that a part's test may read.

    Attributes:
        whitened: Whitens a panel's residuals, in units of sigma, by the fit so far.
        inside: Which predictors (P,) that fit has.
        subject_variances: Its s_i^2 for every subject, or 1.
        has_parts: Whether it has any part, or is the paper's model.
        forced: Whether the user has asked for the parts, so that no test is needed.
        given_up: What has lost its ground in an earlier fit.
    """

    panels: Panels
    whitened: Callable[[Panel], Whitened]
    inside: Array
    subject_variances: Array
    has_parts: bool
    forced: bool
    policy: Policy
    given_up: set[str]

    def __post_init__(self) -> None:
        self._held = None if self.panels.held is None else list(threaded(self.whitened, self.panels))

    def map(self, function: Callable[[Whitened], T]) -> list[T]:
        """Apply a function to each panel's whitened residuals."""
        if self._held is None:
            return list(threaded(lambda panel: function(self.whitened(panel)), self.panels))
        return list(threaded(function, self._held))

    def wants(self, name: str, present: bool, supported: bool) -> bool:
        """Whether the next fit is to have something. Once it has lost its support it stays out, so the choice ends."""
        if present and not supported:
            self.given_up.add(name)
        return self.forced or (supported and name not in self.given_up)

    @cached_property
    def members(self) -> Array:
        """The codes of the subjects that the panels hold."""
        return np.concatenate([panel.members for panel in self.panels])

    @property
    def counts(self) -> Array:
        """Their numbers of rows."""
        return self.panels.moments.counts[self.members]

    @cached_property
    def squares(self) -> Array:
        """Each subject's sum of squares."""
        return np.concatenate(self.map(lambda rows: rows.panel.subjects.sums(rows.z**2)))

    def score_test(self, tier: Tier) -> ScoreTest:
        """Of every predictor's slopes at a tier, and of the slope curves of those that are in."""
        by_panel = self.map(lambda rows: ScoreTest.of(rows, tier, self.inside, self.policy.tested_shapes))
        return ScoreTest(*np.sum(by_panel, axis=0))
