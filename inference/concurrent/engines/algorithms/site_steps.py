"""Steps of structured variational Bayes in the rows' sites and in the family's own parameters.

Between these steps the sites are held, and the bound is that of a normal model plus a constant remainder. It has the
gradient of the true bound wherever the sites are at their fixed point.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from .....models.concurrent.parts import Variances
from .....models.concurrent.prior import Prior
from .....models.families.family import Sites
from .....support.arrays import Array
from ...link.sites import DAMPING, WEIGHTS, Belief, mixed
from ...residual.whitened import Piece, Remainder, WhitenedSummaries
from .part_steps import error_columns, slope_at
from .structured import Point, evaluate

_HALVINGS, _DIFFERENCE = 5, 0.01
# The observed information counts for at least this share of the sites', in every direction.
_LEAST_INFORMATION = 0.1
# Within this SD of a parameter, its effects are as good as linear.
_LINEAR = 0.15


class Assessment(NamedTuple):
    """A point with its true bound, the sites that it calls for, and the gradient in the family's parameters."""

    point: Point
    sites: list[Sites]
    gradient: Array


def has_sites(point: Point) -> bool:
    """Whether sites stand in for the point's rows."""
    return isinstance(point.summaries, WhitenedSummaries) and not point.summaries.parts.gaussian


def assess(point: Point) -> Assessment:
    """One pass over the rows."""
    summaries, errors = _summaries(point), error_columns(point)
    parts, values, own = summaries.parts, summaries.values, summaries.parts.places("family")
    axes = np.eye(len(values.shared))[own]

    def of_piece(piece: Piece) -> tuple[float, Sites, Array, Array]:
        panel, belief = piece.panel, Belief.of(piece.panel, piece.whitener, np.hstack(errors(piece)))
        (remainder, sites), nodes = belief.assessed(panel, parts, values.shared), belief.nodes(panel)

        def expected(change: Array) -> float:
            shape = parts.shape(values.shared + change @ axes)
            return float(parts.law.log_density(panel.observed, nodes, shape).sum(axis=0) @ WEIGHTS)

        return float(remainder.sum()), sites, *_derivatives(expected, len(own))

    remainders, sites, gradients, hessians = zip(*summaries.map(of_piece, point.active.coordinates), strict=True)
    gradient = np.sum(gradients, axis=0) + parts.prior_gradient(values).shared[own]
    sizes, vectors = np.linalg.eigh(np.diag(parts.prior_curvature(values.shared)[own]) - np.sum(hessians, axis=0))
    remainder = Remainder(sum(remainders), vectors * np.maximum(np.abs(sizes), 0.05) @ vectors.T)
    bound = point.bound + remainder.value - summaries.remainder.value
    return Assessment(point._replace(summaries=summaries.with_remainder(remainder), bound=bound), list(sites), gradient)


def _derivatives(function: Callable[[Array], float], size: int) -> tuple[Array, Array]:
    """The gradient and the Hessian at zero, by differences."""
    steps, centre = _DIFFERENCE * np.eye(size), function(np.zeros(size)) if size else 0.0
    above, below = (np.array([function(sign * own) - centre for own in steps]) for sign in (1, -1))
    hessian = np.diag(above + below)
    for j, k in combinations(range(size), 2):
        hessian[j, k] = hessian[k, j] = function(steps[j] + steps[k]) - centre - above[j] - above[k]
    return (above - below) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2


def step_sites(point: Point, prior: Prior, least_gain: float, most: int = 1, hold_family: bool = False) -> Assessment:
    """Up to `most` damped steps toward the sites' fixed point, each with a Newton step in the family's parameters."""
    found = assess(point)
    for _ in range(most):
        point, summaries = found.point, _summaries(found.point)
        change, own = np.zeros(len(summaries.values.shared)), summaries.parts.places("family")
        if own and not hold_family:
            change[own] = np.linalg.solve(summaries.remainder.information, found.gradient)
            change /= max(np.abs(change).max(), 1.0)
        for size in 0.4 ** np.arange(_HALVINGS):
            pairs = zip(summaries.panels.sites or (), found.sites, strict=True)
            panels = summaries.panels.working(mixed(old, new, DAMPING * size) for old, new in pairs)
            values = summaries.values._replace(shared=summaries.values.shared + size * change)
            trial = assess(evaluate(point.state, summaries.at(values, point.active.coordinates, panels=panels), prior))
            if trial.point.bound > point.bound - least_gain / 10:
                break
        if not trial.point.bound > point.bound:
            break
        found = trial
        if found.point.bound < point.bound + least_gain:
            break
    return found


def linear_response(point: Point, prior: Prior, covariance: Array) -> tuple[Array, Array]:
    """The covariance of the shared parameters once the sites follow them, and how (d + 1, u) the coefficients do.

    Held sites overstate what is known of the variances, and hide that effects on the link's scale grow with them. So
    each is moved by about its SD, and the sites are settled again (Giordano, Broderick and Jordan 2018). The slopes'
    variances are left as they are, since each is a small share of the whole.
    """
    summaries, held = _summaries(point), np.linalg.inv(covariance)
    parts, shared = summaries.parts, summaries.values.shared
    moving = [k for k, parameter in enumerate(parts.parameters) if parameter.kind not in ("slope", "slope curve")]
    information, slopes = held.copy(), np.zeros((len(held), len(point.solution.mean)))

    def after(change: Array) -> Array:
        moved = evaluate(
            point.state, summaries.at(Variances(shared + change, np.empty(0)), point.active.coordinates), prior
        )
        found = step_sites(moved, prior, 1e-3, most=8, hold_family=True)
        gradient = slope_at(found.point).reduced(parts, _summaries(found.point).values)[0]
        gradient[parts.places("family")] = found.gradient
        return np.concatenate([gradient, found.point.solution.mean])

    centre = None
    for k in moving:
        size, axis = min(held[k, k] ** -0.5, 1.0), np.eye(len(shared))[k]
        if size < _LINEAR:
            centre = after(0 * axis) if centre is None else centre
            difference = (after(2 * size * axis) - centre) / (2 * size)
        else:
            difference = (after(size * axis) - after(-size * axis)) / (2 * size)
        information[k], slopes[k] = -difference[: len(held)], difference[len(held) :]
    others = np.delete(np.arange(len(held)), moving)
    information[others[:, None], moving] = information[moving][:, others].T
    ratios, axes = eigh((information + information.T) / 2, held)
    return axes / np.maximum(ratios, _LEAST_INFORMATION) @ axes.T, slopes


def _summaries(point: Point) -> WhitenedSummaries:
    assert isinstance(point.summaries, WhitenedSummaries)
    return point.summaries
