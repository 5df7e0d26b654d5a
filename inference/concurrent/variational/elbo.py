"""The ELBO of structured variational Bayes, and the moves on it.

    q = q(states) q(b, c | states) q(sigma^2 | states) q(slab variances | states) q(B) q(omega)

The coefficients and the scores share one Gaussian factor. It and q(omega) are always at their optimum, so the ELBO
is a function of a small `State`. docs/derivations.md derives it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from ....models.concurrent import Panels, Prior, Variances
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ...selection import Evidence, Precisions, Solution, solve
from ...selection.variances import prior_elbo, update_precisions
from ..components import Components, best_alignment, fit_components, score_information
from ..statistics import Active, IntegratedScores, Statistics


class State(NamedTuple):
    """The model (T,), q(B), and the expected precisions."""

    states: Array
    components: Components
    precisions: Precisions


class Point(NamedTuple):
    """A state, the best q(b, c) and q(omega) for it, and the ELBO there. `absorbed` (I, Q, d) holds Z_i."""

    state: State
    statistics: Statistics
    prior: Prior
    active: Active
    integrated: IntegratedScores
    absorbed: Array
    solution: Solution
    component: InverseGamma
    elbo: float

    def with_state(self, **changes: Any) -> "Point":
        """The point with some fields of its state replaced."""
        return evaluate(self.state._replace(**changes), self.statistics, self.prior, self.active)

    def with_values(self, values: Variances, panels: Panels | None = None, **changes: Any) -> "Point":
        """The same at other values of the shared parameters, or with other pseudo-observations."""
        statistics = self.statistics.at(values, self.active.coordinates, panels=panels)
        return evaluate(self.state._replace(**changes), statistics, self.prior)

    def residuals_and_scores(self) -> tuple[Array, float, Array]:
        """`Active.residuals` at E[b], and E[c_i] (I, Q)."""
        projected, squares = self.active.residuals(self.statistics, self.solution.mean)
        tau = self.state.precisions.tau
        return projected, squares, self.state.components.score_means(self.integrated.roots, projected, tau)


def evaluate(state: State, statistics: Statistics, prior: Prior, active: Active | None = None) -> Point:
    """Solve for q(b, c) and compute the ELBO. `active` is reused if the model still has those coefficients."""
    slab, tau, components = prior.coefficients, state.precisions.tau, state.components
    variance = slab.model_variances(state.states, state.precisions.slab)
    index = np.flatnonzero(variance)
    active = Active.of(statistics, index, active)
    integrated = IntegratedScores.of(statistics, components, tau)
    absorbed, matrix, vector = active.integrated(integrated)
    solution = solve(matrix, vector, variance[index], tau)

    n, response = statistics.n_rows, integrated.response.ravel()
    elbo = (n * np.log(tau / (2 * np.pi)) - integrated.log_det - tau * (statistics.yy - response @ response)) / 2
    elbo += solution.evidence + prior_elbo(slab, prior.noise, n, state.states, state.precisions)
    component = prior.component.updated(prior.n_basis, components.squares(prior).diagonal())
    elbo += components.entropy_and_normaliser(prior) + prior.component.log_evidence(component)
    elbo += statistics.offset + statistics.remainder.value
    return Point(state, statistics, prior, active, integrated, absorbed, solution, component, float(elbo))


def score_moments(point: Point, scores: Array) -> tuple[Array, Array]:
    """Y_i (I, Q, d) and `E[c_i c_i']` (I, Q, Q), from the scores' means.

    Uncertainty in b passes into the scores: Cov(c_i) = P_i^-1 + Y_i Y_i' and Cov(c_i, b) = -Y_i root / sqrt(tau).
    """
    roots, (n, count, size) = point.integrated.roots, point.absorbed.shape
    from_b = ((roots.mT @ point.absorbed).reshape(n * count, size) @ point.solution.root.T).reshape(n, count, size)
    return from_b, roots.mT @ roots + from_b @ from_b.mT + scores[:, :, None] * scores[:, None, :]


def step(point: Point) -> Point:
    """Update q(B), realign it with the scores, update the variances, and solve for q(b, c) again."""
    prior, state, statistics = point.prior, point.state, point.statistics
    active, root = point.active, point.solution.root
    tau, (n, count, size) = state.precisions.tau, point.absorbed.shape
    projected, squares, scores = point.residuals_and_scores()
    from_b, second = score_moments(point, scores)
    moved = (from_b.reshape(n * count, size) @ root).reshape(n, count, size)
    cross = projected.T @ scores + (active.h @ moved.mT).sum(axis=0) / np.sqrt(tau)
    information = score_information(statistics.gram, second)
    components = fit_components(prior, information, cross, tau, point.component.precision)

    squares += np.vdot(root @ active.xx, root) / tau - components.explained_squares(information, cross)
    components = components.transformed(best_alignment(prior, components, second.sum(axis=0), n))
    for precisions in update_precisions(
        prior.coefficients, prior.noise, statistics.n_rows, state.states, state.precisions, point.solution, squares
    ):
        following = point.with_state(components=components, precisions=precisions)
        if following.elbo >= point.elbo:
            return following
    return point  # even the safe update fell, so the change is below rounding error


def model_evidence(point: Point) -> Evidence:
    """The ELBO as a function of the model alone."""
    (tau, slab), statistics, prior = point.state.precisions, point.statistics, point.prior
    information = statistics.information(point.integrated.factors, dense=prior.coefficients.spike > 0)
    return Evidence(information, prior.coefficients, slab, tau, prior.noise.updated(statistics.n_rows, 0.0))


def curve_scores(point: Point) -> Array:
    """Each subject's `Theta_i' V_i^-1 r_i` (I, K), at the coefficients' means."""
    projected, _, scores = point.residuals_and_scores()
    explained = np.einsum("ijk,ik->ij", point.statistics.gram, scores @ point.state.components.mean.T)
    return point.state.precisions.tau * (projected - explained)


def curve_information(point: Point) -> Array:
    """Each subject's `Theta_i' V_i^-1 Theta_i` (I, K, K), for its whole covariance V_i."""
    absorbed = point.integrated.factors @ point.statistics.gram
    return point.state.precisions.tau * (point.statistics.gram - absorbed.mT @ absorbed)


def further_components(point: Point) -> tuple[Array, Array]:
    """Directions (K, K) in which subjects' residuals vary more than the fit explains, the strongest first.

    Also returns the ratio (K,) of observed to expected variance. Each direction has its moment estimate of size.
    """
    gradient, expected = curve_scores(point), curve_information(point)
    ratios, directions = eigh(gradient.T @ gradient, expected.sum(axis=0) + np.diag(1 / point.prior.component_profile))
    information = ((expected @ directions * directions).sum(axis=1) ** 2).sum(axis=0)
    sizes = np.sqrt(np.maximum(ratios - 1, 0.1) / np.maximum(information, 1 / len(gradient)))
    return (directions * sizes)[:, ::-1], ratios[::-1]
