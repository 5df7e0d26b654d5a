"""The Gibbs sampler's draws for a family: the linear predictor, its parameters, and exact pseudo-observations."""

from typing import NamedTuple

import numpy as np

from ....models.concurrent import Covariance, Panels, Parts, Variances, Whitener
from ....support.arrays import Array
from ..likelihood.normal import Likelihood
from ..likelihood.pseudo import draw_predictor, without_offset
from .position import Position

_SWEEPS, _WIDTH = 2, 8.0


class Augmentation(NamedTuple):
    """`sd` (d,) is a guess at the SD of each shared parameter."""

    likelihood: Likelihood
    parts: Parts
    sd: Array
    rng: np.random.Generator

    def __call__(self, position: Position, panels: Panels) -> tuple[Variances, Panels]:
        """The values with the family's parameters drawn, and the panels with new pseudo-observations."""
        covariance, b = Covariance(self.parts, position.variances, position.components), position.coefficients
        predictors = [draw_predictor(Whitener(covariance, panel), panel.fitted(b), 1, self.rng) for panel in panels]
        return self.given(predictors, position.variances, panels)

    def given(self, predictors: list[Array], values: Variances, panels: Panels) -> tuple[Variances, Panels]:
        """The same from each panel's linear predictor (N, 1). The old pseudo-observations are integrated out."""
        likelihood, rng, shared = self.likelihood, self.rng, values.shared
        rows = list(zip(panels, predictors, strict=True))
        assert likelihood.family.augment is not None

        def log_density(shared: Array) -> float:
            own = sum(float(likelihood.log_density(panel, shared, eta).sum()) for panel, eta in rows)
            return own + self.parts.log_prior(values._replace(shared=shared))

        places = likelihood.places * _SWEEPS
        density = log_density(shared) if places else 0.0
        for place in places:  # slice sampling by shrinkage (Neal 2003)
            level, low = density - rng.exponential(), -rng.random()
            high, direction = low + 1, _WIDTH * self.sd[place] * np.eye(len(shared))[place]
            while not (density := log_density(shared + (step := rng.uniform(low, high)) * direction)) >= level:
                low, high = (step, high) if step < 0 else (low, step)
            shared = shared + step * direction
        augment, phi = likelihood.family.augment, likelihood.phi(shared)
        drawn = (without_offset(panel, augment(panel.observed, eta + panel.offset, phi, rng)) for panel, eta in rows)
        return values._replace(shared=shared), panels.with_pseudo(drawn)
