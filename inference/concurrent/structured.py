"""The bound of structured variational Bayes, and the moves on it.

    q = q(states) q(b, c | states) q(sigma^2 | states) q(slab variances | states) q(B) q(omega)

The coefficients and the scores share one Gaussian factor. It and q(omega) are always at their optimum, so the bound
is a function of a small `State`. docs/derivations.md derives it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...data.arrays import Array
from ...models.concurrent.prior import Prior
from ...models.concurrent.summaries import Summaries
from ...models.spike_slab import InverseGamma
from ..evidence import Evidence, Solution, solve
from ..variances import Precisions, prior_bound, update_precisions
from . import components as fpca
from .components import Components
from .integrated import Active, Whitening, integrated_information


class State(NamedTuple):
    """The model (T,), q(B), and the expected precisions."""

    states: Array
    components: Components
    precisions: Precisions


class Point(NamedTuple):
    """A state, the best q(b, c) and q(omega) for it, and the bound there. `whitened` (I, Q, d) holds Z_i."""

    state: State
    active: Active
    whitening: Whitening
    whitened: Array
    solution: Solution
    component: InverseGamma
    bound: float

    def residuals_and_scores(self, summaries: Summaries) -> tuple[Array, float, Array]:
        """`Active.residuals` at E[b], and E[c_i] (I, Q)."""
        projected, squares = self.active.residuals(summaries, self.solution.mean)
        tau = self.state.precisions.tau
        return projected, squares, fpca.score_means(self.state.components, self.whitening.roots, projected, tau)


def evaluate(state: State, summaries: Summaries, prior: Prior, active: Active | None = None) -> Point:
    """Solve for q(b, c) and compute the bound. `active` is reused if the model still has those coefficients."""
    slab, tau, components = prior.coefficients, state.precisions.tau, state.components
    variance = slab.chosen(slab.variances(state.precisions.slab), state.states)
    index = np.flatnonzero(variance)
    active = Active.of(summaries, index, active)
    whitening = Whitening.of(summaries, components, tau)
    whitened, matrix, vector = active.integrated(summaries, whitening)
    solution = solve(matrix, vector, variance[index], tau)

    n, response = summaries.n_rows, whitening.response.ravel()
    bound = (n * np.log(tau / (2 * np.pi)) - whitening.log_det - tau * (summaries.yy - response @ response)) / 2
    bound += solution.evidence + prior_bound(slab, prior.noise, n, state.states, state.precisions)
    component = prior.component.updated(prior.n_basis, components.squares(prior).diagonal())
    bound += components.entropy_and_normaliser(prior) + prior.component.log_evidence(component)
    return Point(state, active, whitening, whitened, solution, component, float(bound))


def step(point: Point, summaries: Summaries, prior: Prior) -> Point:
    """Update q(B), realign it with the scores, update the variances, and solve for q(b, c) again."""
    state, active, root = point.state, point.active, point.solution.root
    tau, roots = state.precisions.tau, point.whitening.roots
    n, count, size = point.whitened.shape
    projected, squares, scores = point.residuals_and_scores(summaries)
    # Uncertainty in b spreads into the scores: Cov(c_i) = P_i^-1 + Y_i Y_i' and Cov(c_i, b) = -Y_i root / sqrt(tau).
    spread = (roots.mT @ point.whitened).reshape(n * count, size) @ root.T
    stacked = spread.reshape(n, count, size)
    second = roots.mT @ roots + stacked @ stacked.mT + scores[:, :, None] * scores[:, None, :]
    cross = projected.T @ scores + (active.h @ (spread @ root).reshape(n, count, size).mT).sum(axis=0) / np.sqrt(tau)
    information = fpca.score_information(summaries.gram, second)
    components, _ = fpca.fit_components(prior, information, cross, tau, point.component.precision)

    squares += np.vdot(root @ active.xx, root) / tau - fpca.explained_squares(components, information, cross)
    components = components.transformed(fpca.best_alignment(prior, components, second.sum(axis=0), n))
    for precisions in update_precisions(
        prior.coefficients, prior.noise, summaries.n_rows, state.states, state.precisions, point.solution, squares
    ):
        following = evaluate(State(state.states, components, precisions), summaries, prior, active)
        if following.bound >= point.bound:
            return following
    return point  # even the safe update fell, so the change is below rounding error


def model_evidence(point: Point, summaries: Summaries, prior: Prior) -> Evidence:
    """The bound as a function of the model alone."""
    tau, slab = point.state.precisions
    information = integrated_information(summaries, point.whitening, dense=prior.coefficients.spike > 0)
    return Evidence(information, prior.coefficients, slab, tau, prior.noise.updated(summaries.n_rows, 0.0))


def further_components(point: Point, summaries: Summaries, prior: Prior) -> tuple[Array, Array]:
    """Directions (K, K) in which subjects' residuals vary more than the fit explains, the strongest first.

    Also returns the ratio (K,) of observed to expected variance. Each direction has its moment estimate of size.
    """
    tau, gram = point.state.precisions.tau, summaries.gram
    projected, _, scores = point.residuals_and_scores(summaries)
    gradient = tau * (projected - np.einsum("ijk,ik->ij", gram, scores @ point.state.components.mean.T))
    absorbed = point.whitening.factors @ gram
    expected = tau * (gram - absorbed.mT @ absorbed)
    ratios, directions = eigh(gradient.T @ gradient, expected.sum(axis=0) + np.diag(1 / prior.component_profile))
    information = ((expected @ directions * directions).sum(axis=1) ** 2).sum(axis=0)
    sizes = np.sqrt(np.maximum(ratios - 1, 0.1) / np.maximum(information, 1 / summaries.n_subjects))
    return (directions * sizes)[:, ::-1], ratios[::-1]
