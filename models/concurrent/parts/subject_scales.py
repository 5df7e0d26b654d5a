"""Noise variances s_i^2 that differ by subject. Their logarithms x are integrated out or drawn one by one."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ....support.arrays import Array


class SubjectScales(NamedTuple):
    """s_i^2 is scaled inverse chi-squared, with `dof` degrees of freedom and the scale 1. `part` has set that.

    With a `dof` of zero all are 1. There is then no x, and what has a value for each subject is empty.
    """

    dof: float = 0.0
    part: str = ""

    def __bool__(self) -> bool:
        return self.dof > 0

    def log_prior(self, x: Array) -> Array:
        """The log density of each x."""
        half = self.dof / 2
        return half * (np.log(half) - x - np.exp(-x)) - gammaln(half) if self else x

    def gradient(self, x: Array) -> Array:
        """Its derivative."""
        return self.dof / 2 * np.expm1(-x)

    def curvature(self, x: Array) -> Array:
        """Minus its second derivative."""
        return self.dof / 2 * np.exp(-x)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """The x of n new subjects."""
        return np.log(self.dof / 2 / rng.standard_gamma(self.dof / 2, n * bool(self)))

    def posterior_dof(self, counts: Array) -> Array:
        """The degrees of freedom of each s_i^2, given the subjects' numbers of rows."""
        return self.dof + counts if self else np.empty(0)

    def posterior_sd(self, counts: Array) -> Array:
        """About the posterior SD of each x."""
        return np.sqrt(2 / self.posterior_dof(counts))

    def widening(self, counts: Array) -> float:
        """How much less the rows say than if the variances were known (Lange, Little and Taylor 1989)."""
        return float(1 / np.average(1 - 2 / (self.dof + counts + 2), weights=counts)) if self else 1.0


ALIKE = SubjectScales()
