"""The distribution of a response whose linear predictor is normal: its mean, its quantiles, and quantile residuals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, softmax

from ....models.families.family import Family, Observed
from ....support.arrays import Array

# An even grid, since a large count's own distribution can be much narrower than its linear predictor's.
_GRID = np.linspace(-6, 6, 41)
_MASS = softmax(-(_GRID**2) / 2)
_FURTHEST, _LEAST_TAIL = 1e15, 1e-14


@dataclass(frozen=True)
class Predictive:
    """Each row's distribution. `eta` and `sd` (N,) are those of the family's linear predictor."""

    family: Family
    phi: Array
    rows: Observed
    eta: Array
    sd: Array

    def mean(self) -> Array:
        """The expected response."""
        if self.family.additive:
            return self.eta
        if self.family.link_name == "log":
            return self.family.mean(self.eta + self.sd**2 / 2)
        return self.rows.trials[:, 0] * (self.family.mean(self._nodes()) @ _MASS)

    def cdf(self, y: Array) -> Array:
        """The chance of at most `y`."""
        return self.family.cdf(self.rows._replace(y=y[:, None]), self._nodes(), self.phi) @ _MASS

    def quantile(self, chance: float) -> Array:
        """The least response with at least this chance below or at it, by bisection on the scale of asinh."""
        whole = self.family.discrete
        centre, unit = 0 * self.eta, np.ones(len(self.eta))
        low, high = -unit, _FURTHEST * unit
        if not whole:
            centre, low = self.family.mean(self.eta), -high
            unit = self.sd + np.sqrt(self.phi[0] / self.rows.weights[:, 0]) if self.family.additive else centre
        while len(open_ := np.flatnonzero(high - low > (1 if whole else 1e-6 * np.maximum(np.abs(high), 1)))):
            middle = np.sinh((np.arcsinh(low[open_]) + np.arcsinh(high[open_])) / 2)
            if whole:
                middle = np.clip(middle.round(), low[open_] + 1, high[open_] - 1)
            rows = Observed(*(column[open_] for column in self.rows))
            own = replace(self, rows=rows, eta=self.eta[open_], sd=self.sd[open_])
            above = own.cdf(centre[open_] + unit[open_] * middle) >= chance
            high[open_[above]], low[open_[~above]] = middle[above], middle[~above]
        return centre + unit * high

    def residuals(self, uniform: Array) -> Array:
        """Normal quantiles of the rows' chances. `uniform` places a count's within its step (Dunn and Smyth 1996)."""
        chance = self.cdf(self.rows.y[:, 0])
        if self.family.discrete:
            chance += uniform * (self.cdf(self.rows.y[:, 0] - 1) - chance)
        return ndtri(np.clip(chance, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def _nodes(self) -> Array:
        return self.eta[:, None] + self.sd[:, None] * _GRID
