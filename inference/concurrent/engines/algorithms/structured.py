"""The bound of structured variational Bayes, and the moves on it.

    q = q(states) q(b, c | states) q(sigma^2 | states) q(slab variances | states) q(B) q(omega)

The coefficients and the scores share one Gaussian factor. It and q(omega) are always at their optimum, so the bound
is a function of a small `State`. docs/derivations.md derives it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from .....models.concurrent.prior import Prior
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from ....selection.evidence import Evidence, Solution, solve
from ....selection.variances import Precisions, prior_bound, update_precisions
from ...residual.components import (
    Components,
    best_alignment,
    explained_squares,
    fit_components,
    score_information,
    score_means,
)
from ...residual.integrated import Active, AnySummaries, Whitening, integrated_information


class State(NamedTuple):
    """The model (T,), q(B), and the expected precisions."""

    states: Array
    components: Components
    precisions: Precisions


class Point(NamedTuple):
    """A state, the best q(b, c) and q(omega) for it, and the bound there. `whitened` (I, Q, d) holds Z_i."""

    state: State
    summaries: AnySummaries
    active: Active
    whitening: Whitening
    whitened: Array
    solution: Solution
    component: InverseGamma
    bound: float

    def residuals_and_scores(self) -> tuple[Array, float, Array]:
        """`Active.residuals` at E[b], and E[c_i] (I, Q)."""
        projected, squares = self.active.residuals(self.summaries, self.solution.mean)
        tau = self.state.precisions.tau
        return projected, squares, score_means(self.state.components, self.whitening.roots, projected, tau)


def evaluate(state: State, summaries: AnySummaries, prior: Prior, active: Active | None = None) -> Point:
    """Solve for q(b, c) and compute the bound. `active` is reused if the model still has those coefficients."""
    slab, tau, components = prior.coefficients, state.precisions.tau, state.components
    variance = slab.chosen(slab.variances(state.precisions.slab), state.states)
    index = np.flatnonzero(variance)
    active = Active.of(summaries, index, active)
    whitening = Whitening.of(summaries, components, tau)
    whitened, matrix, vector = active.integrated(whitening)
    solution = solve(matrix, vector, variance[index], tau)

    n, response = summaries.n_rows, whitening.response.ravel()
    bound = (n * np.log(tau / (2 * np.pi)) - whitening.log_det - tau * (summaries.yy - response @ response)) / 2
    bound += solution.evidence + prior_bound(slab, prior.noise, n, state.states, state.precisions)
    component = prior.component.updated(prior.n_basis, components.squares(prior).diagonal())
    bound += components.entropy_and_normaliser(prior) + prior.component.log_evidence(component)
    return Point(state, summaries, active, whitening, whitened, solution, component, float(bound + summaries.offset))


def score_moments(point: Point, scores: Array) -> tuple[Array, Array]:
    """Y_i (I, Q, d) and `E[c_i c_i']` (I, Q, Q), from the scores' means.

    Uncertainty in b spreads into the scores: Cov(c_i) = P_i^-1 + Y_i Y_i' and Cov(c_i, b) = -Y_i root / sqrt(tau).
    """
    roots, (n, count, size) = point.whitening.roots, point.whitened.shape
    spread = ((roots.mT @ point.whitened).reshape(n * count, size) @ point.solution.root.T).reshape(n, count, size)
    return spread, roots.mT @ roots + spread @ spread.mT + scores[:, :, None] * scores[:, None, :]


def step(point: Point, prior: Prior, hold_slab: bool = False) -> Point:
    """Update q(B), realign it with the scores, update the variances, and solve for q(b, c) again."""
    state, summaries, active, root = point.state, point.summaries, point.active, point.solution.root
    tau, (n, count, size) = state.precisions.tau, point.whitened.shape
    projected, squares, scores = point.residuals_and_scores()
    spread, second = score_moments(point, scores)
    moved = (spread.reshape(n * count, size) @ root).reshape(n, count, size)
    cross = projected.T @ scores + (active.h @ moved.mT).sum(axis=0) / np.sqrt(tau)
    information = score_information(summaries.gram, second)
    components, _ = fit_components(prior, information, cross, tau, point.component.precision)

    squares += np.vdot(root @ active.xx, root) / tau - explained_squares(components, information, cross)
    components = components.transformed(best_alignment(prior, components, second.sum(axis=0), n))
    for precisions in update_precisions(
        prior.coefficients, prior.noise, summaries.n_rows, state.states, state.precisions, point.solution, squares
    ):
        precisions = precisions._replace(slab=state.precisions.slab) if hold_slab else precisions
        following = evaluate(State(state.states, components, precisions), summaries, prior, active)
        if following.bound >= point.bound:
            return following
    return point  # even the safe update fell, so the change is below rounding error


def model_evidence(point: Point, prior: Prior) -> Evidence:
    """The bound as a function of the model alone."""
    (tau, slab), summaries = point.state.precisions, point.summaries
    information = integrated_information(summaries, point.whitening, dense=prior.coefficients.spike > 0)
    return Evidence(information, prior.coefficients, slab, tau, prior.noise.updated(summaries.n_rows, 0.0))


def curve_scores(point: Point) -> Array:
    """Each subject's `Theta_i' V_i^-1 r_i` (I, K), at the coefficients' means."""
    projected, _, scores = point.residuals_and_scores()
    explained = np.einsum("ijk,ik->ij", point.summaries.gram, scores @ point.state.components.mean.T)
    return point.state.precisions.tau * (projected - explained)


def curve_information(point: Point) -> Array:
    """Each subject's `Theta_i' V_i^-1 Theta_i` (I, K, K), for its whole covariance V_i."""
    absorbed = point.whitening.factors @ point.summaries.gram
    return point.state.precisions.tau * (point.summaries.gram - absorbed.mT @ absorbed)


def further_components(point: Point, prior: Prior) -> tuple[Array, Array]:
    """Directions (K, K) in which subjects' residuals vary more than the fit explains, the strongest first.

    Also returns the ratio (K,) of observed to expected variance. Each direction has its moment estimate of size.
    """
    gradient, expected = curve_scores(point), curve_information(point)
    ratios, directions = eigh(gradient.T @ gradient, expected.sum(axis=0) + np.diag(1 / prior.component_profile))
    information = ((expected @ directions * directions).sum(axis=1) ** 2).sum(axis=0)
    sizes = np.sqrt(np.maximum(ratios - 1, 0.1) / np.maximum(information, 1 / len(gradient)))
    return (directions * sizes)[:, ::-1], ratios[::-1]
