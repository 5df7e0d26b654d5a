"""A normal stand-in, or site, for each row: the fixed point of Gaussian variational Bayes (Opper and Archambeau 2009).

Let a row's linear predictor be N(m, v), and let g and h be the expected first and minus second derivative of its log
density. Its site has the weight h and the value m + g / h. docs/derivations.md derives this.
"""

from typing import NamedTuple

import numpy as np

from ....models.concurrent.panel import Panel, Panels
from ....models.concurrent.parts import Parts, Variances
from ....models.families.family import Sites
from ....support.arrays import Array
from ....support.parallel import threaded
from ..residual.whitener import Whitener

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# By Stein's lemma, these give the expected derivatives from the log density alone.
_MOMENTS = (WEIGHTS * np.stack([np.ones(len(NODES)), NODES, 1 - NODES**2])).T
DAMPING = 0.85
_LEAST_VARIANCE, _LEAST_WEIGHT = 1e-8, 1e-8
_MOST_STEPS, _LEAST_GAIN = 200, 1e-5


class Belief(NamedTuple):
    """The normal law of each row's linear predictor, without the offset."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, panel: Panel, whitener: Whitener, whitened: Array) -> "Belief":
        """From whitened residuals: their mean in the first column, and in the others a root of their covariance."""
        noise = whitener.noise(whitened)
        roots = [noise[:, 1:], *(root for _, root in whitener.noise_roots())]
        variance = sum(np.einsum("nc,nc->n", root, root) for root in roots)
        return cls(panel.target - noise[:, 0], np.maximum(variance, _LEAST_VARIANCE))

    def nodes(self, panel: Panel) -> Array:
        """The family's linear predictor (N, nodes) at the points of a quadrature."""
        return panel.offset + self.mean[:, None] + np.sqrt(self.variance)[:, None] * NODES

    def assessed(self, panel: Panel, parts: Parts, shared: Array) -> tuple[Array, Sites]:
        """By how much each row's expected log density exceeds its site's, and the sites that this law calls for."""
        family = parts.law
        value, slope, curvature = (
            family.log_density(panel.observed, self.nodes(panel), parts.shape(shared)) @ _MOMENTS
        ).T
        slope, curvature = slope / np.sqrt(self.variance), curvature / self.variance
        least = family.least_curvature * slope**2 if family.least_curvature else 0.0
        weight = np.maximum(curvature, least + _LEAST_WEIGHT)
        return value - site_density(panel, self.mean, self.variance), Sites(self.mean + slope / weight, weight)


def site_density(panel: Panel, mean: Array, variance: Array | float = 0.0) -> Array:
    """The expected log density (..., N) of each site, where the linear predictor has this mean and variance."""
    assert panel.sites is not None
    value, weight = panel.sites
    return (np.log(weight / (2 * np.pi)) - weight * ((value - mean) ** 2 + variance)) / 2


def excess(panel: Panel, parts: Parts, shared: Array, eta: Array) -> Array:
    """By how much each row's log density exceeds its site's, at values (N, n) of the linear predictor."""
    return parts.law.log_density(panel.observed, eta + panel.offset, parts.shape(shared)) - site_density(panel, eta.T).T


def mixed(old: Sites, new: Sites, share: Array | float) -> Sites:
    """Move this share of the way, in the natural parameters."""
    kept, added = (1 - share) * old.weight, share * new.weight
    return Sites((kept * old.value + added * new.value) / (kept + added), kept + added)


def from_family(panel: Panel, sites: Sites) -> Sites:
    """Sites (N, 1) of the family's linear predictor as sites (N,) of the model's."""
    return Sites((sites.value - panel.offset)[:, 0], sites.weight[:, 0])


def first_sites(panels: Panels, parts: Parts) -> Panels:
    """The panels with rough sites, from their rows alone."""
    return panels.working(from_family(panel, parts.law.start(panel.observed)) for panel in panels)


def conditional(panel: Panel, parts: Parts, values: Variances, extra: Array, fitted: Array) -> tuple[Belief, Array]:
    """Given the sites and `X* b`: the linear predictor's law, and the log density (I,) of each subject's sites.

    `extra` is as for `Whitener`.
    """
    whitener = Whitener(parts, values, panel, extra)
    whitened = whitener.whiten((panel.target - fitted)[:, None])
    squares = panel.subjects.sums(whitened[:, 0] ** 2 + np.log(2 * np.pi))
    return Belief.of(panel, whitener, whitened), -(squares + whitener.log_det) / 2


def settled(panel: Panel, parts: Parts, values: Variances, extra: Array, coefficients: Array) -> Panel:
    """The panel with the best sites for these coefficients. Subjects are then independent, so each has its step."""
    if parts.gaussian:
        return panel
    subjects, fitted = panel.subjects, panel.fitted(coefficients)

    def assessed(sites: Sites) -> tuple[Array, Array]:
        belief, density = conditional(own := panel.working(sites), parts, values, extra, fitted)
        remainder, better = belief.assessed(own, parts, values.shared)
        return density + subjects.sums(remainder), np.array([*sites, *better])

    bound, state = assessed(from_family(panel, parts.law.start(panel.observed)))
    share = np.full(len(subjects), DAMPING)
    for _ in range(_MOST_STEPS):
        following, trial = assessed(mixed(Sites(*state[:2]), Sites(*state[2:]), share[subjects.codes]))
        gain = following - bound
        bound, state = np.where(gain > 0, following, bound), np.where((gain > 0)[subjects.codes], trial, state)
        share = np.where(gain > 0, np.minimum(1.5 * share, DAMPING), share / 4)
        if ((np.abs(gain) < _LEAST_GAIN) | (share < 0.01) & (gain > -0.01)).all():
            break
    return panel.working(Sites(*state[2:]))


def settled_panels(panels: Panels, parts: Parts, values: Variances, components: Array, coefficients: Array) -> Panels:
    """`settled` for all the subjects, whose components have the coefficients (K, Q)."""
    if parts.gaussian:
        return panels
    found = threaded(lambda panel: settled(panel, parts, values, panel.theta @ components, coefficients).sites, panels)
    return panels.working(sites for sites in found if sites is not None)


def draw_predictor(panel: Panel, whitener: Whitener, fitted: Array, n: int, rng: np.random.Generator) -> Array:
    """Draws (N, n) of the linear predictor, given the sites and `X* b`."""
    mean = panel.target[:, None] - whitener.noise(whitener.whiten((panel.target - fitted)[:, None]))
    eta = np.repeat(mean, n, axis=1)
    for groups, root in whitener.noise_roots():
        eta += groups.times(root, rng.standard_normal((len(groups), root.shape[1], n)))
    return eta
