"""The Gibbs sampler's draws for a family: the linear predictor, the family's parameters, and then exact sites."""

from collections.abc import Iterable

import numpy as np

from ....models.concurrent.panel import Panels
from ....models.concurrent.parts import Parts, Variances
from ....support.arrays import Array
from ..residual.whitener import marginal_whitener
from .sites import draw_predictor, from_family

_SWEEPS, _WIDTH = 2, 8.0


class Augmentation:
    """`panels` hold the current sites, and `sd` (d,) is a guess at the SD of each shared parameter."""

    def __init__(self, panels: Panels, parts: Parts, sd: Array, rng: np.random.Generator) -> None:
        self.panels, self.parts, self.sd, self.rng = panels, parts, sd, rng

    def __call__(self, coefficients: Array, components: Array, values: Variances) -> Variances:
        """Draw new sites, and return the values with the family's parameters drawn too."""
        predictors = (
            draw_predictor(
                panel, marginal_whitener(self.parts, values, panel, components), panel.fitted(coefficients), 1, self.rng
            )
            for panel in self.panels
        )
        return self.given(predictors, values)

    def given(self, predictors: Iterable[Array], values: Variances) -> Variances:
        """The same from each panel's linear predictor (N, 1). The old sites are integrated out."""
        parts, rng, family, shared = self.parts, self.rng, self.parts.law, values.shared
        assert family.augment is not None
        rows = [(panel.observed, eta + panel.offset) for panel, eta in zip(self.panels, predictors, strict=True)]

        def log_density(shared: Array) -> float:
            own = sum(float(family.log_density(*each, parts.shape(shared)).sum()) for each in rows)
            return own + parts.log_prior(values._replace(shared=shared))

        places = parts.places("family") * _SWEEPS
        density = log_density(shared) if places else 0.0
        for place in places:  # slice sampling by shrinkage (Neal 2003)
            level, low = density - rng.exponential(), -rng.random()
            high, direction = low + 1, _WIDTH * self.sd[place] * np.eye(len(shared))[place]
            while not (density := log_density(shared + (step := rng.uniform(low, high)) * direction)) >= level:
                low, high = (step, high) if step < 0 else (low, step)
            shared = shared + step * direction
        drawn = (family.augment(*each, parts.shape(shared), rng) for each in rows)
        self.panels = self.panels.working(map(from_family, self.panels, drawn))
        return values._replace(shared=shared)
