"""Steps of structured variational Bayes in the parameters of the residual's parts.

They are estimated at their posterior mode, with the coefficients and all effects integrated out. The steps are
Newton's, with the average information in place of the curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....models.concurrent import Variances
from ....models.concurrent.covariance.derivatives import density_gradient, of_squares, parameter_changes
from ....support.arrays import Array
from ....support.group_loops import gram, times
from ....support.policy import Policy
from ...selection import Precisions
from ..statistics import Piece, Statistics
from .elbo import Point, score_moments

_LONGEST_STEP = 2.0
_HALVINGS = 4
_KNOWN = 1e12


class ElboDerivatives(NamedTuple):
    """Derivatives of the ELBO, less the parts' prior.

    Attributes:
        gradient: In the shared parameters, and in each subject's log variance.
        information: The average information of the shared parameters and, last, of log sigma^2.
        own: That (I, d + 2) between each subject's log variance and the same, and last its own.
    """

    gradient: Variances
    information: Array
    own: Array

    def curvature(self, statistics: Statistics) -> Array:
        """The information (I,) of each subject's log variance given all else, with its prior's."""
        return self.own[:, -1] + statistics.parts.scales.curvature(statistics.values.subjects)

    def reduced(self, statistics: Statistics) -> tuple[Array, Array, Array, Array]:
        """The gradient and information with the subjects' variances eliminated, and how those follow a change.

        Their Newton step is the third result less the fourth times the change.
        """
        parts, values = statistics.parts, statistics.values
        pull = parts.prior_gradient(values)
        gradient = np.append(self.gradient.shared + pull.shared, 0.0)
        information = self.information + np.diag(np.append(parts.prior_curvature(values.shared), 1.0))
        if not statistics.likelihood.exact:  # sigma^2 is known, and the family's parameters have a step of their own
            held = [*statistics.likelihood.places, -1]
            gradient[held], information[held], information[:, held] = 0.0, 0.0, 0.0
            information[held, held] = _KNOWN
        if not parts.scales:
            return gradient, information, np.empty(0), np.empty((0, len(gradient)))
        cross, curvature = self.own[:, :-1], self.curvature(statistics)
        alone, follow = (self.gradient.subjects + pull.subjects) / curvature, cross / curvature[:, None]
        # The subjects' terms leave out the coefficients and the scores, so a little too much can be taken away.
        sizes, vectors = np.linalg.eigh(information - cross.T @ follow)
        return gradient - alone @ cross, vectors * np.maximum(np.abs(sizes), 1e-3) @ vectors.T, alone, follow


def error_columns(point: Point) -> Callable[[Piece], list[Array]]:
    """For a piece's whitened errors e, the blocks of M with `tau E[e e'] = M M'`. The first is their mean."""
    components, (mean, root, _) = point.state.components, point.solution
    scale, scores = np.sqrt(point.state.precisions.tau), point.residuals_and_scores()[2]
    from_b, second = score_moments(point, scores)

    def of_piece(piece: Piece) -> list[Array]:
        panel, _, y, theta, x = piece
        members, edges = panel.members, panel.subjects.edges
        columns = [scale * (y - x @ mean)[:, None], x @ root.T]
        if components.rank:
            curves, own = scale * theta @ components.mean, components.mean @ point.integrated.roots[members].mT
            columns[0] -= times(edges, curves, scores[members, :, None])
            columns[1] -= times(edges, curves, from_b[members])
            doubt = own @ own.mT + np.tensordot(second[members], components.cov, ((1, 2), (0, 2)))
            doubt += (1e-12 * doubt.max() + 1e-300) * np.eye(doubt.shape[1])  # it is singular where q(B) is a point
            columns.append(scale * times(edges, theta, np.linalg.cholesky(doubt)))
        return columns

    return of_piece


def elbo_derivatives(point: Point) -> ElboDerivatives:
    """The ELBO depends on the parts through `-(log|R| + tau E[e'R^-1 e]) / 2`."""
    statistics, components, (mean, root, _) = point.statistics, point.state.components, point.solution
    count, errors = len(statistics.parts.parameters), error_columns(point)

    def of_piece(piece: Piece) -> list[Array]:
        (panel, whitener, _, theta, x), columns = piece, errors(piece)
        members, subjects = panel.members, panel.subjects
        shared, each = density_gradient(whitener, np.hstack(columns))
        changes, noise = np.hsplit(parameter_changes(whitener, columns[0]), [-1])
        information, cross = changes.T @ changes, x.T @ changes
        if components.rank:
            absorbed = (point.integrated.factors[members] @ gram(subjects.edges, theta, changes)).reshape(-1, count + 1)
            information -= absorbed.T @ absorbed
            cross -= point.absorbed[members].reshape(len(absorbed), len(mean)).T @ absorbed
        by_noise = subjects.sums(noise * np.hstack([changes, noise]))
        return [shared[:-1], information, cross, each, by_noise]

    *totals, by_subject, by_noise = zip(*statistics.map(of_piece, point.active.coordinates), strict=True)
    gradient, information, cross = (np.sum(own, axis=0) for own in totals)
    information -= (root @ cross).T @ (root @ cross)
    gradients = Variances(gradient, np.concatenate(by_subject))
    return ElboDerivatives(gradients, information / 2, np.vstack(by_noise) / 2)


class VarianceStep(NamedTuple):
    """The point after a step, the derivatives before it, and whether a further step is needless."""

    point: Point
    derivatives: ElboDerivatives
    settled: bool


def step_variances(point: Point, policy: Policy, least_gain: float, stride: float = 1.0) -> VarianceStep:
    """Raise the ELBO, unless no step promises `least_gain` or none gains. `stride` shortens the step."""
    statistics = point.statistics
    parts, values, derivatives = statistics.parts, statistics.values, elbo_derivatives(point)
    gradient, information, alone, follow = derivatives.reduced(statistics)
    # Near zero, a variance has next to no information on the log scale, and its own gradient sets the step.
    damping = np.append(np.abs(derivatives.gradient.shared), 0.0) / _LONGEST_STEP
    change = np.linalg.solve(information + np.diag(damping), gradient)
    promise = (gradient @ change + parts.scales.posterior_dof(statistics.counts) @ alone**2 / 2) / 2
    between = parts.effect_places("subject")
    least_between = policy.between_gain * max(1, statistics.n_subjects / policy.clear_subjects)
    urgency = max(promise / max(least_gain, 1e-12), gradient[between] @ change[between] / 2 / least_between)
    if urgency < 1:
        return VarianceStep(point, derivatives, True)

    change = np.clip(change, -_LONGEST_STEP, _LONGEST_STEP)
    each = -np.log1p(-np.minimum(alone, 0.9)) - follow @ change  # exact for a variance by itself
    tau, slab = point.state.precisions
    for size in stride * 0.5 ** np.arange(_HALVINGS):
        shared, subjects, noise = values.shared + size * change[:-1], values.subjects + size * each, size * change[-1]
        # A factor on all the subjects' variances can be traded for one on sigma^2, and their prior says how. The
        # coefficients' prior has a say too, so a step that has failed is tried without.
        trade = np.log(np.mean(np.exp(-subjects))) if parts.scales and size == 1 else 0.0
        shared[list(parts.effects)] += trade
        precisions = Precisions(tau * np.exp(trade - noise), slab)
        following = point.with_values(Variances(shared, subjects + trade), precisions=precisions)
        if following.elbo > point.elbo:
            settled = size == 1 and urgency < policy.last_step and statistics.likelihood.exact
            return VarianceStep(following, derivatives, settled)
    return VarianceStep(point, derivatives, True)


def parameter_covariance(point: Point, derivatives: ElboDerivatives) -> Array:
    """That of the shared parameters and log sigma^2 by Laplace's method, from derivatives near the point."""
    statistics = point.statistics
    # The average information lacks the term that the log scale adds where the likelihood's own gradient is not zero.
    lacking = np.append(np.clip(-derivatives.gradient.shared, 0.0, 0.5), 0.0)
    information, own = derivatives.reduced(statistics)[1] + np.diag(lacking), statistics.likelihood.places
    information[np.ix_(own, own)] = statistics.remainder.information
    return np.linalg.inv(information)


def degrees_of_freedom(point: Point, covariance: Array | None) -> Array:
    """Those of each active coefficient's variance, from its shares in the subjects' effects (Satterthwaite 1946).

    `covariance` is that of the parts' parameters, if there are any.
    """
    statistics, root = point.statistics, point.solution.root
    inverse = root.T @ root
    absorbed = point.absorbed @ inverse
    in_components = np.square(point.integrated.roots.mT @ absorbed).sum(axis=(0, 1)) / inverse.diagonal()
    variance = 2 * in_components**2 / (statistics.n_subjects - 1) + 2 / statistics.n_rows

    is_effect = np.isin(np.arange(len(statistics.parts.parameters)), list(statistics.parts.effects))

    def of_piece(piece: Piece) -> Array:
        panel, whitener, _, theta, x = piece
        weights = x @ inverse  # the estimate is these columns' products with the whitened response
        if point.state.components.rank:
            weights -= times(
                panel.subjects.edges, theta, point.integrated.factors[panel.members].mT @ absorbed[panel.members]
            )
        return 2 * of_squares(whitener, weights).shared[:-1] * is_effect[:, None]

    if covariance is not None:
        shares = sum(statistics.map(of_piece, point.active.coordinates)) / inverse.diagonal()
        count = len(covariance) - 1
        absolute = np.column_stack([np.eye(count), np.ones(count)])  # an effect's variance is a multiple of sigma^2
        variance += np.einsum("kd,kl,ld->d", shares, absolute @ covariance @ absolute.T, shares)
    # A variance near zero is very uncertain on the log scale, but only downward, which does not widen a band.
    return np.maximum(2 / variance - 1, max((statistics.n_subjects - 1) / 2, 1.0))
