"""Steps of structured variational Bayes in the pseudo-observations and in the family's own parameters.

Between these steps they are held, and the ELBO is that of a normal model plus a constant remainder. It has the
gradient of the true ELBO wherever they are at their fixed point.
"""

from collections.abc import Callable
from copy import copy
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ....models.concurrent import Variances
from ....models.families.family import PseudoObservations
from ....support.arrays import Array
from ....support.policy import Policy
from ..likelihood.pseudo import DAMPING, WEIGHTS, PredictorMoments, mixed
from ..statistics import Piece, Remainder
from .elbo import Point
from .variance_steps import elbo_derivatives, error_columns

_HALVINGS, _DIFFERENCE = 5, 0.01


class Assessment(NamedTuple):
    """A point with its true ELBO, the pseudo-observations that it calls for, and the gradient in `phi`."""

    point: Point
    pseudo: list[PseudoObservations]
    gradient: Array


def assess(point: Point) -> Assessment:
    """One pass over the rows."""
    statistics, errors = point.statistics, error_columns(point)
    parts, values, likelihood = statistics.parts, statistics.values, statistics.likelihood
    own = likelihood.places
    axes = np.eye(len(values.shared))[own]

    def of_piece(piece: Piece) -> tuple[float, PseudoObservations, Array, Array]:
        panel, moments = piece.panel, PredictorMoments.of(piece.whitener, np.hstack(errors(piece)))
        (remainder, pseudo), nodes = moments.assessed(likelihood, panel, values.shared), moments.nodes()

        def expected(change: Array) -> float:
            return float(likelihood.log_density(panel, values.shared + change @ axes, nodes).sum(axis=0) @ WEIGHTS)

        return float(remainder.sum()), pseudo, *_derivatives(expected, len(own))

    remainders, pseudo, gradients, hessians = zip(*statistics.map(of_piece, point.active.coordinates), strict=True)
    gradient = np.sum(gradients, axis=0) + parts.prior_gradient(values).shared[own]
    sizes, vectors = np.linalg.eigh(np.diag(parts.prior_curvature(values.shared)[own]) - np.sum(hessians, axis=0))
    remainder = Remainder(sum(remainders), vectors * np.maximum(np.abs(sizes), 0.05) @ vectors.T)
    elbo = point.elbo + remainder.value - statistics.remainder.value
    statistics = copy(statistics)
    statistics.remainder = remainder
    return Assessment(point._replace(statistics=statistics, elbo=elbo), list(pseudo), gradient)


def _derivatives(function: Callable[[Array], float], size: int) -> tuple[Array, Array]:
    """The gradient and the Hessian at zero, by differences."""
    steps, centre = _DIFFERENCE * np.eye(size), function(np.zeros(size)) if size else 0.0
    above, below = (np.array([function(sign * own) - centre for own in steps]) for sign in (1, -1))
    hessian = np.diag(above + below)
    for j, k in combinations(range(size), 2):
        hessian[j, k] = hessian[k, j] = function(steps[j] + steps[k]) - centre - above[j] - above[k]
    return (above - below) / (2 * _DIFFERENCE), hessian / _DIFFERENCE**2


def step_pseudo(point: Point, least_gain: float, most: int = 1) -> Point:
    """Up to `most` damped steps toward their fixed point, each with a Newton step in the family's parameters."""
    return point if point.statistics.likelihood.exact else _stepped(point, least_gain, most, hold_family=False).point


def _stepped(point: Point, least_gain: float, most: int, hold_family: bool) -> Assessment:
    found = assess(point)
    for _ in range(most):
        point, statistics = found.point, found.point.statistics
        assert statistics.panels is not None
        change, own = np.zeros(len(statistics.values.shared)), statistics.likelihood.places
        if own and not hold_family:
            change[own] = np.linalg.solve(statistics.remainder.information, found.gradient)
            change /= max(np.abs(change).max(), 1.0)
        for size in 0.4 ** np.arange(_HALVINGS):
            pairs = zip(statistics.panels.pseudo or (), found.pseudo, strict=True)
            panels = statistics.panels.with_pseudo(mixed(old, new, DAMPING * size) for old, new in pairs)
            values = statistics.values._replace(shared=statistics.values.shared + size * change)
            trial = assess(point.with_values(values, panels))
            if trial.point.elbo > point.elbo - least_gain / 10:
                break
        if not trial.point.elbo > point.elbo:
            break
        found = trial
        if found.point.elbo < point.elbo + least_gain:
            break
    return found


def linear_response(point: Point, policy: Policy, covariance: Array) -> tuple[Array, Array]:
    """The covariance of the shared parameters once the pseudo-observations follow, and the coefficients' response.

    Held ones overstate what is known of the variances, and hide that effects on the link's scale grow with them. So
    each is moved by about its SD, and they are settled again (Giordano, Broderick and Jordan 2018). The variances
    that belong to one predictor are left as they are, since each is a small share of the whole.
    """
    statistics, held = point.statistics, np.linalg.inv(covariance)
    parts, shared = statistics.parts, statistics.values.shared
    moving = [k for k, parameter in enumerate(parts.parameters) if not parameter.column]
    information, response = held.copy(), np.zeros((len(held), len(point.solution.mean)))

    def after(change: Array) -> Array:
        found = _stepped(point.with_values(Variances(shared + change, np.empty(0))), 1e-3, most=8, hold_family=True)
        gradient = elbo_derivatives(found.point).reduced(found.point.statistics)[0]
        gradient[statistics.likelihood.places] = found.gradient
        return np.concatenate([gradient, found.point.solution.mean])

    centre = None
    for k in moving:
        size, axis = min(held[k, k] ** -0.5, 1.0), np.eye(len(shared))[k]
        if size < policy.linear_sd:
            centre = after(0 * axis) if centre is None else centre
            difference = (after(2 * size * axis) - centre) / (2 * size)
        else:
            difference = (after(size * axis) - after(-size * axis)) / (2 * size)
        information[k], response[k] = -difference[: len(held)], difference[len(held) :]
    others = np.delete(np.arange(len(held)), moving)
    information[others[:, None], moving] = information[moving][:, others].T
    ratios, axes = eigh((information + information.T) / 2, held)
    return axes / np.maximum(ratios, policy.response_information) @ axes.T, response
