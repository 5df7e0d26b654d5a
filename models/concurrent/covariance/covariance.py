"""The covariance of a residual at some values of its parameters, and draws from it. All is in units of sigma."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ...basis import Basis
from ..panel import TIERS, Panel, Tier
from ..parts.in_use import Parts, Variances
from .process import SerialProcess


class Covariance(NamedTuple):
    """R = (the effects of subjects and of days) + S K S, for the noise's SDs S and the correlations K of the process.

    Attributes:
        components: B (K, Q) over sigma, whose scores then count among the subjects' effects.
        further: Gives a panel's loadings on yet more effects of each subject.
    """

    parts: Parts
    values: Variances
    components: Array | None = None
    further: Callable[[Panel], Array] | None = None

    def noise_sd(self, panel: Panel) -> Array:
        """S, as a column (N, 1): each row's s_i h(t), over the root of its weight."""
        parts, weights = self.parts, panel.weights
        logs = panel.shapes[:, parts.scale_functions] @ self.values.shared[parts.scale_places]
        if parts.scales:
            logs += self.values.subjects[panel.rows.subject]
        sd = np.exp(logs / 2)
        return (sd if weights is None else sd / np.sqrt(weights))[:, None]

    def process(self, gaps: Array) -> SerialProcess | None:
        """K for rows with these `Panel.gaps`, unless it is the identity."""
        places = self.parts.process_places
        return SerialProcess(gaps, self.values.shared[places]) if places else None

    def loadings(self, panel: Panel, tier: Tier) -> Array:
        """What a tier's standard normal effects multiply. A subject's end with the components and any further ones."""
        _, predictor, function = self.parts.layout(tier, panel.basis.size)
        blocks = [
            panel.effect_columns(tier, predictor, function) * self.parts.sd(tier, panel.basis.size, self.values.shared)
        ]
        if tier == "subject" and self.components is not None:
            blocks += [panel.theta @ self.components, *([self.further(panel)] if self.further else [])]
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]

    def curves(self, basis: Basis, predictor: int) -> Array:
        """The map (K, m) from a subject's standard normal effects to its own curve (predictor 0) or to a slope."""
        _, own, function = self.parts.layout("subject", basis.size)
        sd = self.parts.sd("subject", basis.size, self.values.shared)
        effects = basis.ordering[:, function] * sd * (own == predictor)
        return effects if self.components is None else np.hstack([effects, self.components * (predictor == 0)])

    def draw_noise(self, panel: Panel, n: int, rng: np.random.Generator) -> Array:
        """Draws (N, n) of the noise, with any serial process."""
        process = self.process(panel.gaps)
        return self.noise_sd(panel) * (process.draw(n, rng) if process else rng.standard_normal((len(panel), n)))

    def draw_effects(self, panel: Panel, n: int, rng: np.random.Generator) -> Array:
        """Draws (N, n) of what the subjects' and the days' effects add to the rows."""
        total = np.zeros((len(panel), n))
        for tier in TIERS:
            loadings, groups = self.loadings(panel, tier), panel.groups(tier)
            total += groups.times(loadings, rng.standard_normal((len(groups), loadings.shape[1], n)))
        return total
