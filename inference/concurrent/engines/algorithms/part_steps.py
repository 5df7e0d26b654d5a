"""Steps of structured variational Bayes in the parameters of the residual's parts.

They are estimated at their posterior mode, with the coefficients and all effects integrated out. The steps are
Newton's, with the average information in place of the curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .....models.concurrent.parts import EFFECTS, Parts, Variances
from .....models.concurrent.prior import Prior
from .....support.arrays import Array
from ....selection.variances import Precisions
from ...residual.whitened import Piece, WhitenedSummaries
from .structured import Point, evaluate, score_moments

_LONGEST_STEP = 2.0
_HALVINGS = 4
# With this many subjects a column and rows a coefficient, the coefficients' uncertainty no longer moves the variances.
_MANY_SUBJECTS, _MANY_ROWS = 20, 80
# A step that gains less than this many times the least gain leaves too little for another.
_LAST_STEP = 10
_LEAST_BETWEEN = 0.3
_MOST_LOST = 0.8
_KNOWN = 1e12


class Slope(NamedTuple):
    """Derivatives of the bound, less the parts' prior.

    Attributes:
        gradient: In the shared parameters, and in each subject's log variance.
        information: The average information of the shared parameters and, last, of log sigma^2.
        own: That (I, d + 2) between each subject's log variance and the same, and last its own.
        coupling: The cross-derivatives (I, u) of each subject's log variance with the coefficients, in their SDs.
    """

    gradient: Variances
    information: Array
    own: Array
    coupling: Array

    def reduced(self, parts: Parts, values: Variances) -> tuple[Array, Array, Array, Array]:
        """The gradient and information with the subjects' variances eliminated, and how those follow a change.

        Their Newton step is the third result less the fourth times the change.
        """
        pull = parts.prior_gradient(values)
        gradient = np.append(self.gradient.shared + pull.shared, 0.0)
        information = self.information + np.diag(np.append(parts.prior_curvature(values.shared), 1.0))
        if not parts.gaussian:  # sigma^2 is known, and the family's parameters move with the sites
            held = [*parts.places("family"), -1]
            gradient[held], information[held], information[:, held] = 0.0, 0.0, 0.0
            information[held, held] = _KNOWN
        if not parts.spread_dof:
            return gradient, information, np.empty(0), np.empty((0, len(gradient)))
        cross, curvature = self.own[:, :-1], self.own[:, -1] + parts.spread_dof / 2 * np.exp(-values.subjects)
        alone, follow = (self.gradient.subjects + pull.subjects) / curvature, cross / curvature[:, None]
        # The subjects' terms leave out the coefficients and the scores, so a little too much can be taken away.
        sizes, vectors = np.linalg.eigh(information - cross.T @ follow)
        return gradient - alone @ cross, vectors * np.maximum(np.abs(sizes), 1e-3) @ vectors.T, alone, follow


def error_columns(point: Point, uncertain: bool = True) -> Callable[[Piece], list[Array]]:
    """For a piece's whitened errors e, the blocks of M with `tau E[e e'] = M M'`. The first is their mean.

    Unless `uncertain`, the coefficients and the components count as known.
    """
    components, (mean, root, _) = point.state.components, point.solution
    scale, scores = np.sqrt(point.state.precisions.tau), point.residuals_and_scores()[2]
    spread, second = score_moments(point, scores)

    def of_piece(piece: Piece) -> list[Array]:
        panel, _, y, theta, x = piece
        members, subjects = panel.members, panel.subjects
        columns = [scale * (y - x @ mean)[:, None], x @ root.T if uncertain else x[:, :0]]
        if components.rank:
            curves = scale * theta @ components.mean
            columns[0] -= subjects.times(curves, scores[members, :, None])
            if uncertain:
                columns[1] -= subjects.times(curves, spread[members])
            own = components.mean @ point.whitening.roots[members].mT
            if uncertain:
                values, vectors = np.linalg.eigh(
                    own @ own.mT + np.tensordot(second[members], components.cov, ((1, 2), (0, 2)))
                )
                own = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
            columns.append(scale * subjects.times(theta, own))
        return columns

    return of_piece


def slope_at(point: Point) -> Slope:
    """The bound depends on the parts through `-(log|R| + tau E[e'R^-1 e]) / 2`."""
    summaries, components, (mean, root, _) = point.summaries, point.state.components, point.solution
    assert isinstance(summaries, WhitenedSummaries)
    n_columns = len(np.unique(point.active.coordinates // summaries.panels.basis.size))
    uncertain = summaries.n_subjects < _MANY_SUBJECTS * n_columns or summaries.n_rows < _MANY_ROWS * len(mean)
    count, errors = len(summaries.parts.parameters), error_columns(point, uncertain or not summaries.parts.gaussian)

    def of_piece(piece: Piece) -> list[Array]:
        (panel, whitener, _, theta, x), columns = piece, errors(piece)
        members, subjects = panel.members, panel.subjects
        shared, each, changes = whitener.derivatives(np.hstack(columns), with_changes=True)

        assert changes is not None
        changes = np.hstack([changes, columns[0]])
        information, cross = changes.T @ changes, x.T @ changes
        noise = changes[:, -1:] - changes[:, summaries.parts.places(*EFFECTS)].sum(axis=1, keepdims=True)
        if components.rank:
            absorbed = (point.whitening.factors[members] @ subjects.gram(theta, changes)).reshape(-1, count + 1)
            information -= absorbed.T @ absorbed
            cross -= point.whitened[members].reshape(len(absorbed), len(mean)).T @ absorbed
        return [
            shared[:-1],
            information,
            cross,
            each,
            subjects.sums(noise * np.hstack([changes, noise])),
            subjects.sums(noise * x),
        ]

    *totals, by_subject, by_noise, coupling = zip(*summaries.map(of_piece, point.active.coordinates), strict=True)
    gradient, information, cross = (np.sum(own, axis=0) for own in totals)
    information -= (root @ cross).T @ (root @ cross)
    return Slope(
        Variances(gradient, np.concatenate(by_subject)),
        information / 2,
        np.vstack(by_noise) / 2,
        np.vstack(coupling) @ root.T,
    )


class PartStep(NamedTuple):
    """The point after a step, the slope before it, and whether a further step is needless."""

    point: Point
    slope: Slope
    settled: bool


def step_parts(point: Point, prior: Prior, least_gain: float, stride: float = 1.0) -> PartStep:
    """Raise the bound, unless no step promises `least_gain` or none gains. `stride` shortens the step."""
    summaries = point.summaries
    assert isinstance(summaries, WhitenedSummaries)
    parts, values, slope = summaries.parts, summaries.values, slope_at(point)
    gradient, information, alone, follow = slope.reduced(parts, values)
    # Near zero, a variance has next to no information on the log scale, and its own gradient sets the step.
    damping = np.append(np.abs(slope.gradient.shared), 0.0) / _LONGEST_STEP
    change = np.linalg.solve(information + np.diag(damping), gradient)
    promise = (gradient @ change + (parts.spread_dof + summaries.counts[: len(alone)]) @ alone**2 / 2) / 2
    # However many the rows, the bands rest on the variances between subjects, which few subjects may determine.
    between = parts.places(*(kind for kind, (tier, _) in EFFECTS.items() if tier == "subject"))
    urgency = max(
        promise / max(least_gain, 1e-12),
        gradient[between] @ change[between] / 2 / _LEAST_BETWEEN / max(1, summaries.n_subjects / 200),
    )
    if urgency < 1:
        return PartStep(point, slope, True)

    change = np.clip(change, -_LONGEST_STEP, _LONGEST_STEP)
    each = -np.log1p(-np.minimum(alone, 0.9)) - follow @ change  # exact for a variance by itself
    tau, slab = point.state.precisions
    for size in stride * 0.5 ** np.arange(_HALVINGS):
        shared, subjects, noise = values.shared + size * change[:-1], values.subjects + size * each, size * change[-1]
        # A factor on all the subjects' variances can be traded for one on sigma^2, and their prior says how. The
        # coefficients' prior has a say too, so a step that has failed is tried without.
        trade = np.log(np.mean(np.exp(-subjects))) if parts.spread_dof and size == 1 else 0.0
        shared[parts.places(*EFFECTS)] += trade
        moved = summaries.at(Variances(shared, subjects + trade), point.active.coordinates)
        state = point.state._replace(precisions=Precisions(tau * np.exp(trade - noise), slab))
        if (following := evaluate(state, moved, prior)).bound > point.bound:
            return PartStep(following, slope, size == 1 and urgency < _LAST_STEP and parts.gaussian)
    return PartStep(point, slope, True)


def parameter_covariance(point: Point, slope: Slope | None) -> Array:
    """That of the shared parameters and log sigma^2 by Laplace's method, from a `slope` near the point, if known."""
    summaries, slope = point.summaries, slope or slope_at(point)
    assert isinstance(summaries, WhitenedSummaries)
    # The average information lacks the term that the log scale adds where the likelihood's own gradient is not zero.
    lacking = np.append(np.clip(-slope.gradient.shared, 0.0, 0.5), 0.0)
    information, own = (
        slope.reduced(summaries.parts, summaries.values)[1] + np.diag(lacking),
        summaries.parts.places("family"),
    )
    information[np.ix_(own, own)] = summaries.remainder.information
    return np.linalg.inv(information)


def log_volume(point: Point) -> float:
    """What Laplace's method adds to the bound when the parts' parameters are integrated out, up to a constant.

    A subject's noise variance is conjugate, so its only share is that it leaves the coefficients less certain.
    """
    summaries = point.summaries
    if not isinstance(summaries, WhitenedSummaries):
        return 0.0
    slope = slope_at(point)
    volume = np.linalg.slogdet(parameter_covariance(point, slope))[1] / 2
    if dof := summaries.parts.spread_dof:
        curvature = slope.own[:, -1] + dof / 2 * np.exp(-summaries.values.subjects)
        lost = np.linalg.eigvalsh(slope.coupling.T / curvature @ slope.coupling)
        volume -= np.log1p(-np.minimum(lost, _MOST_LOST)).sum() / 2
    return float(volume)


def degrees_of_freedom(point: Point, covariance: Array | None) -> Array:
    """Those of each active coefficient's variance, from its shares in the subjects' effects (Satterthwaite 1946).

    `covariance` is that of the parts' parameters, if there are any.
    """
    summaries, root = point.summaries, point.solution.root
    inverse = root.T @ root
    absorbed = point.whitened @ inverse
    in_components = np.square(point.whitening.roots.mT @ absorbed).sum(axis=(0, 1)) / inverse.diagonal()
    variance = 2 * in_components**2 / (summaries.n_subjects - 1) + 2 / summaries.n_rows

    def of_piece(piece: Piece) -> Array:
        panel, whitener, _, theta, x = piece
        weights = x @ inverse  # the estimate is these columns' products with the whitened response
        if point.state.components.rank:
            weights -= panel.subjects.times(theta, point.whitening.factors[panel.members].mT @ absorbed[panel.members])
        return whitener.shares(weights)[:-1]

    if isinstance(summaries, WhitenedSummaries) and covariance is not None:
        shares, count = sum(summaries.map(of_piece, point.active.coordinates)) / inverse.diagonal(), len(covariance) - 1
        absolute = np.column_stack([np.eye(count), np.ones(count)])  # an effect's variance is a multiple of sigma^2
        variance += np.einsum("kd,kl,ld->d", shares, absolute @ covariance @ absolute.T, shares)
    # A variance near zero is very uncertain on the log scale, but only downward, which does not widen a band.
    return np.maximum(2 / variance - 1, max((summaries.n_subjects - 1) / 2, 1.0))
