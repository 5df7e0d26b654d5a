"""How much each model gains when the variances follow it.

The components, the noise and the residual's parts are fitted to the best model, and held there they count against every
other. Under another model they have a gradient g, and Newton's step is u = H^-1 g for their information H, which is at
hand. That would gain g'u / 2 if the log likelihood were quadratic. In a variance it is that of a gamma distribution, so
a variance with the relative step u gains g (1 - log(1 + u) / u). docs/derivations.md derives this.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from ....models.concurrent.covariance.derivatives import of_squares, parameter_changes
from ....support.arrays import Array
from ....support.group_loops import gram, times
from ....support.policy import POLICY, Policy
from ...selection import DenseInformation, Model, Neighbourhood, Scan
from ..components import ComponentPosterior
from ..likelihood.pseudo import PredictorMoments, excess
from ..statistics import Active, Piece
from .elbo import Point
from .variance_steps import elbo_derivatives, error_columns, parameter_covariance

# A variance cannot fall by more than the whole of itself, as a linear step would let it.
_LOWEST_STEP = -0.8
_SUBJECTS_AT_ONCE = 200


def most_gain(distance: Array, n_subjects: int, policy: Policy) -> Array:
    """The most that following can make up of a loss in log likelihood.

    That is where the loss rests on one variance between the subjects, so that its z has Student's t distribution.
    """
    return distance - (1 - policy.following_share) * n_subjects / 2 * np.log1p(2 * distance / n_subjects)


def hopeful(best: Scan, nearby: Neighbourhood, n_subjects: int, policy: Policy) -> Array:
    """A guess at the states' probabilities (T, S), halfway to the most that following could make of those nearby."""
    odds = best.gains + most_gain(np.abs(best.fits), n_subjects, policy)
    for leaving, term, state, swapped in nearby.best_swaps():
        # Where the truth lies between two stand-ins, the one that is out explains only a part of their distance.
        distance = 2 * np.abs(best.fits[term, state]) + abs(swapped)
        swapped = min(swapped + float(most_gain(distance, n_subjects, policy)), 0.0)
        odds[leaving, 0], odds[term, state] = max(odds[leaving, 0], swapped), max(odds[term, state], swapped)
    return (nearby.probabilities + softmax(odds, axis=1)) / 2


class Following:
    """Called with models of the coefficients at `coordinates`, it gives the gain of each, up to a constant.

    `components` is the posterior of B, if the fit has any. Residuals are linear in a model's mean b, so each model is
    held as the column [1, -b] that multiplies [y, X*].
    """

    def __init__(
        self,
        point: Point,
        components: ComponentPosterior | None,
        coordinates: Array,
        information: DenseInformation,
        policy: Policy = POLICY,
    ) -> None:
        self.policy, self.leader = policy, (-np.inf, 0.0)  # the highest score so far, and that model's gain
        self.point, self.components, self.coordinates, self.information = point, components, coordinates, information
        self.derivatives, self.covariance = None, np.array([[2 / point.statistics.n_rows]])  # of log sigma^2 alone
        if point.statistics.panels is not None:
            self.derivatives = elbo_derivatives(point)
            self.covariance = parameter_covariance(point, self.derivatives)
        statistics, self.tau, self.rng = point.statistics, point.state.precisions.tau, np.random.default_rng(0)
        self.statistics, self.active = statistics, np.searchsorted(coordinates, point.active.coordinates)
        self.best = np.eye(1 + len(coordinates), 1)
        self.best[1 + self.active, 0] = -point.solution.mean
        self.determined = (point.solution.root @ information.square(self.active) * point.solution.root).sum(axis=0)
        if components is not None:
            self.h = Active.of(statistics, coordinates, point.active).h
            to_scores = np.sqrt(self.tau) * point.integrated.roots.mT @ point.integrated.factors
            self.scores = np.dstack([to_scores @ statistics.response[:, :, None], to_scores @ self.h])
        if statistics.parts.scales:
            self.coupling = np.vstack(list(statistics.map(self._coupling, coordinates)))
        if not statistics.likelihood.exact:
            errors = error_columns(point)

            def moments(piece: Piece) -> tuple[int, PredictorMoments]:
                return piece.panel.members[0], PredictorMoments.of(piece.whitener, np.hstack(errors(piece)))

            self.predictors = dict(statistics.map(moments, point.active.coordinates))

    def __call__(self, models: Sequence[Model]) -> Array:
        columns = np.hstack([self.best, np.eye(len(self.best), 1).repeat(len(models), axis=1)])
        for column, model in zip(columns.T[1:], models, strict=True):
            column[1 + model.active] = -model.solution.mean
        gains, subject_steps, growth = self._gains(*(own[:, 1:] - own[:, :1] for own in self._gradients(columns)))
        # A coefficient that leaves gives the variances which take its place one more degree of freedom.
        gains -= self.determined @ (columns[1 + self.active, 1:] == 0) * np.log1p(growth) / 2
        if self.statistics.parts.scales:
            gains += self._coefficient_gains(models, subject_steps)
        if not self.statistics.likelihood.exact:  # what the variances have taken up does not move the linear predictor
            changes = columns[1:, :1] - columns[1:, 1:]
            distance = np.einsum("um,um->m", changes, self.information.matrix @ changes) / 2
            gains += np.clip(1 - gains / (1 + distance), 0.0, 1.0) * self._family_gains(models, changes)
        # Far from the best model, several variances can each claim the same loss.
        scores = np.array([model.score for model in models])
        self.leader = score, gain = max(self.leader, (scores.max(), gains[scores.argmax()]))
        most = most_gain(score - scores, self.statistics.n_subjects, self.policy)
        return np.minimum(gains, gain + most + self.policy.following_lead)

    def _gradients(self, columns: Array) -> tuple[Array, Array, Array]:
        """Those in the shared parameters and log sigma^2, in any subjects' log variances, and in B; up to constants."""
        statistics, b, count = self.statistics, self.point.state.components.mean, columns.shape[1]
        pull = self.information.matrix @ columns[1:] / 2 + self.information.vector[:, None]
        noise, by_components = self.tau * np.einsum("um,um->m", columns[1:], pull), np.zeros((*b.T.shape, count))
        for start in range(0, statistics.n_subjects if self.components else 0, _SUBJECTS_AT_ONCE):
            own = slice(start, start + _SUBJECTS_AT_ONCE)
            scores = np.tensordot(self.scores[own], columns, 1)
            projected = statistics.response[own, :, None] + np.tensordot(self.h[own], columns[1:], 1)
            by_components += self.tau * np.einsum("iqm,ikm->qkm", scores, projected - statistics.gram[own] @ b @ scores)
            noise -= np.einsum("iqm,iqm->m", scores, scores) / 2

        def of_piece(piece: Piece) -> tuple[Array, Array]:
            shared, subjects = of_squares(piece.whitener, self._errors(piece, columns))
            return shared[:-1], subjects if statistics.parts.scales else subjects[:0]

        none = np.zeros((0, count))
        shared, subjects = zip(*(list(statistics.map(of_piece, self.coordinates)) or [(none, none)]), strict=True)
        return np.vstack([sum(shared), noise]), np.vstack(subjects), by_components.reshape(b.size, count)

    def _gains(self, shared: Array, subjects: Array, by_components: Array) -> tuple[Array, Array, Array]:
        """From the gradients less the best model's.

        Also returns the steps of the subjects' noise variances, and the mean rise of the effects' variances by how much
        of the gradient each has.
        """
        components, parts = self.components, self.statistics.parts
        shared, subjects, alone, follow = self._whole_gradients(shared, subjects)
        reduced, gains = shared - follow.T @ subjects, np.zeros(shared.shape[1])
        steps = self.covariance @ (reduced if components is None else reduced + components.response @ by_components)
        if components is not None:
            step = components.root.T @ (components.root @ by_components) + components.response.T @ steps
            relative = components.reading @ step.T.reshape(len(gains), *components.reading.shape).mT
            sizes = np.linalg.eigvalsh(relative + relative.mT)  # of the scores' variances, along the axes of the change
            share = np.average(_share(sizes), axis=1, weights=sizes**2 + 1e-300)
            gains += share * np.einsum("km,km->m", by_components, step)
        # An effect's variance is a multiple of sigma^2, and so is a subject's. Each takes its part of that gradient.
        effects, subject_steps = list(parts.effects), alone - follow @ steps + steps[-1]
        steps[effects] += steps[-1]
        shared[-1] -= shared[effects].sum(axis=0) + subjects.sum(axis=0)
        for gradient, step in ((shared, steps), (subjects, subject_steps)):
            gains += (_share(step) * gradient * np.maximum(step, _LOWEST_STEP)).sum(axis=0)
        shares = np.abs(shared[effects]) / (np.abs(shared).sum(axis=0) + np.abs(subjects.sum(axis=0)) + 1e-300)
        return gains, subject_steps, (shares * np.maximum(steps[effects], 0.0)).sum(axis=0)

    def _whole_gradients(self, shared: Array, subjects: Array) -> tuple[Array, Array, Array, Array]:
        """Add the best model's own, since the ascent stops a little short.

        Also returns the subjects' steps if nothing else moved, and how they follow the shared parameters.
        """
        derivatives, statistics = self.derivatives, self.statistics
        alone, follow = subjects, np.zeros((0, len(shared)))
        if derivatives is not None:
            pull = statistics.parts.prior_gradient(statistics.values)
            shared = shared + np.append(derivatives.gradient.shared + pull.shared, 0.0)[:, None]
            if statistics.parts.scales:
                subjects = subjects + (derivatives.gradient.subjects + pull.subjects)[:, None]
                alone = subjects / derivatives.curvature(statistics)[:, None]
                follow = derivatives.reduced(statistics)[3]
        shared[statistics.likelihood.places] = 0.0
        return shared, subjects, alone, follow

    def _errors(self, piece: Piece, columns: Array) -> Array:
        """The whitened errors (N, M) in units of sigma, with the scores at their means under each model."""
        (panel, _, y, theta, x), scaled = piece, np.sqrt(self.tau) * columns
        errors = np.column_stack([y, x]) @ scaled
        if self.components is not None:
            scores = np.tensordot(self.scores[panel.members], scaled, 1)
            errors -= times(panel.subjects.edges, theta @ self.point.state.components.mean, scores)
        return errors

    def _coupling(self, piece: Piece) -> Array:
        """The cross-derivatives (I, u) of the subjects' log noise variances and the coefficients times sqrt(tau)."""
        errors = self._errors(piece, np.hstack([self.best, np.eye(len(self.best))[:, 1:] / np.sqrt(self.tau)]))
        noise = parameter_changes(piece.whitener, errors[:, :1])[:, -1:]
        return gram(piece.panel.subjects.edges, noise, errors)[:, 0, 1:]

    def _coefficient_gains(self, models: Sequence[Model], steps: Array) -> Array:
        """Those as the coefficients follow the subjects' noise variances in turn, and are the less certain for them."""
        assert self.derivatives is not None
        lost = self.coupling.T / self.derivatives.curvature(self.statistics) @ self.coupling
        pulls, gains = (steps / (1 + np.maximum(steps, _LOWEST_STEP))).T @ self.coupling, []
        for (_, active, (_, root, _), _), pull in zip(models, pulls, strict=True):
            share, moved = root @ lost.take(active, axis=0).take(active, axis=1) @ root.T, root @ pull[active]
            # Two terms of the series of m'(I - S)^-1 m - log|I - S|, which stay finite where that does not.
            gains.append(moved @ (moved + share @ moved) + share.trace() + np.vdot(share, share) / 2)
        return np.array(gains) / 2

    def _family_gains(self, models: Sequence[Model], changes: Array) -> Array:
        """The rows' own likelihood over that of their pseudo-observations, at two opposite draws from each model."""
        errors, statistics = np.zeros(changes.shape), self.statistics
        for error, (_, active, (_, root, _), _) in zip(errors.T, models, strict=True):
            error[active] = self.rng.standard_normal(len(active)) @ root
        draws = np.pad(np.hstack([changes + errors, changes - errors]), ((1, 0), (1, 0)))  # the best model comes first

        def of_piece(piece: Piece) -> Array:
            mean, variance = self.predictors[piece.panel.members[0]]
            moved = piece.whitener.noise(self._errors(piece, draws) / np.sqrt(self.tau))
            nodes = ((mean + sign * np.sqrt(variance))[:, None] + moved for sign in (-1, 1))  # exact for a cubic
            ratios = [excess(statistics.likelihood, piece.panel, statistics.values.shared, eta) for eta in nodes]
            return np.mean([own.sum(axis=0) for own in ratios], axis=0)

        ratios = np.sum(list(statistics.map(of_piece, self.coordinates)), axis=0)
        return logsumexp((ratios[1:] - ratios[0]).reshape(2, -1), axis=0) - np.log(2)


def _share(steps: Array) -> Array:
    """What a variance gains over g u, where u is its relative step. It is 1 / 2 for a small one."""
    steps = np.where(np.abs(steps) < 1e-5, 1e-5, np.maximum(steps, _LOWEST_STEP))
    return (steps - np.log1p(steps)) / steps**2
