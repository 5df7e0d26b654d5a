"""Mean-field variational Bayes, with the factorisation of Goldsmith and Schwartz's supplement.

    q = q(b) prod q(gamma_k) q(rate) q(B) prod q(c_i) prod q(omega_q) q(sigma^2)

Each update maps a state to a state, and an engine is a cycle of them. docs/derivations.md derives them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, entr, softmax

from ....models.concurrent import Prior
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array, group_sums
from ...linalg import inverse_root
from ...posterior import Gaussian
from ..components import Components, best_alignment, fit_components, score_information
from ..estimate import Estimate, Factors
from ..statistics import CachedSums
from ..task import Options, Task


class System(NamedTuple):
    """The factor `root'root = (X*'X* + diag(precision))^-1`, with its diagonal and the sum's log determinant."""

    precision: Array
    root: Array
    diagonal: Array
    log_det: float


class Coefficients(NamedTuple):
    """q(b) = N(mean, (X*'X* + D)^-1 / tau), with what the other updates need of it.

    Attributes:
        projected: The (I, K) projected residuals `Theta_i'(y_i - X*_i mean)`.
        squares: The expected sum of squares `E|y - X* b|^2`.
    """

    mean: Array
    system: System
    tau: float
    projected: Array
    squares: float

    @property
    def variance(self) -> Array:
        """Each coefficient's variance under q(b)."""
        return self.system.diagonal / self.tau


class State(NamedTuple):
    """Every factor of the mean-field approximation.

    Attributes:
        coefficients: q(b), the supplement's `b^beta`.
        probabilities: The (T, S) probabilities q(gamma_k) of each term's states.
        rate: The (pools, 2) beta parameters of q(p_gamma).
        slab: The factor of the slab variances, or None where v1 is fixed.
        components: q(B), the supplement's `b^psi`.
        score_mean: The (I, Q) means of q(c_i).
        score_cov: The (I, Q, Q) covariances of q(c_i).
        component: q(omega), the supplement's `sigma_psi^2`.
        noise: q(sigma^2).
    """

    coefficients: Coefficients
    probabilities: Array
    rate: Array
    slab: InverseGamma | None
    components: Components
    score_mean: Array
    score_cov: Array
    component: InverseGamma
    noise: InverseGamma

    @property
    def score_second(self) -> Array:
        """The scores' second moments `E[c_i c_i']`, of shape (I, Q, Q)."""
        return self.score_cov + self.score_mean[:, :, None] * self.score_mean[:, None, :]


Update = Callable[[State, CachedSums, Prior], State]


def init(sums: CachedSums, prior: Prior, scores: Array) -> State:
    """The supplement's start: every term in the slab, no components, and the given scores (I, Q)."""
    slab, (n, count), size = prior.coefficients, scores.shape, len(sums.xy)
    probabilities = np.eye(slab.n_states)[slab.fullest]
    nothing = System(np.zeros(size), np.empty((0, size)), np.zeros(size), np.inf)
    return State(
        coefficients=Coefficients(np.zeros(size), nothing, 1.0, sums.response, sums.yy),
        probabilities=probabilities,
        rate=slab.rate + slab.pool_counts(probabilities),
        slab=slab.slab if isinstance(slab.slab, InverseGamma) else None,
        components=Components.point(np.zeros((prior.n_basis, count))),
        score_mean=scores,
        score_cov=np.tile(np.eye(count), (n, 1, 1)),
        component=InverseGamma(prior.component.shape + prior.n_basis / 2, np.ones(count)),
        noise=InverseGamma(prior.noise.shape + sums.n_rows / 2, 1.0),
    )


def init_from(sums: CachedSums, prior: Prior, estimate: Estimate) -> State:
    """Start at a structured fit. Under a narrow spike, mean-field updates hardly ever move an indicator."""
    slab, factors = prior.coefficients, estimate.factors
    assert factors is not None
    state = init(sums, prior, np.zeros((sums.n_subjects, estimate.n_components)))
    state = state._replace(
        coefficients=state.coefficients._replace(projected=sums.projected_residuals(estimate.coefficients.mean)),
        probabilities=np.eye(slab.n_states)[estimate.probabilities.argmax(axis=1)],
        slab=state.slab and InverseGamma(state.slab.shape, state.slab.shape / factors.slab_precision),
        components=factors.components,
        component=factors.component,
        noise=factors.noise,
    )
    return step(state, sums, prior, (update_rate, update_scores))


def update_coefficients(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(b): covariance (X*'X* + E[D^-1])^-1 / tau, and the ridge fit of what the components leave."""
    precision, system = _expected_precision(state, prior), state.coefficients.system
    if np.abs(system.precision / precision - 1).max() > 1e-9:  # once the indicators settle, so does the factor
        root, log_det = inverse_root(sums.xx_whole, precision)
        system = System(precision, root, np.einsum("jk,jk->k", root, root), log_det)
    tau = state.noise.precision
    target = sums.xy - sums.h_transpose(state.score_mean @ state.components.mean.T)
    mean = system.root @ target @ system.root
    # X*'X* mean = target - D mean, and tr(X*'X* S) = n - tr(D S).
    squares = sums.yy + mean @ (target - system.precision * mean - 2 * sums.xy)
    squares += (len(mean) - system.precision @ system.diagonal) / tau
    return state._replace(coefficients=Coefficients(mean, system, tau, sums.projected_residuals(mean), squares))


def update_indicators(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(gamma_k), from the expected size mu'mu + tr(Sigma_kk) of each term's coefficients."""
    logits = _state_logits(state, prior, state.coefficients.mean**2 + state.coefficients.variance)
    return state._replace(probabilities=softmax(logits, axis=1))


def update_indicators_printed(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(gamma_k) as the supplement has it, from mu'mu alone."""
    logits = _state_logits(state, prior, state.coefficients.mean**2)
    return state._replace(probabilities=softmax(logits, axis=1))


def update_rate(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(p_gamma): the prior's beta parameters plus the expected numbers of terms in and out."""
    return state._replace(rate=prior.coefficients.rate + prior.coefficients.pool_counts(state.probabilities))


def update_slab(state: State, sums: CachedSums, prior: Prior) -> State:
    """q of the learnt slab variances."""
    slab = prior.coefficients
    if not isinstance(slab.slab, InverseGamma):
        return state
    share = state.probabilities[slab.term].T
    size = state.noise.precision * (state.coefficients.mean**2 + state.coefficients.variance) / slab.profile
    return state._replace(slab=slab.slab.updated(slab.by_group(share), slab.by_group(share * size)))


def update_components(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(B): precision diag(E[1/omega]) (x) I + tau sum E[c_i c_i'] (x) G_i."""
    moments = _score_moments(state, sums)
    components = fit_components(prior, *moments, state.noise.precision, state.component.precision)
    return state._replace(components=components)


def update_scores(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(c_i): precision I + tau E[B'G_i B]."""
    tau = state.noise.precision
    roots, _ = state.components.score_roots(sums.gram, tau)
    mean = state.components.score_means(roots, state.coefficients.projected, tau)
    return state._replace(score_mean=mean, score_cov=roots.mT @ roots)


def update_component_variances(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(omega_q), from the expected size of each component."""
    return state._replace(component=prior.component.updated(prior.n_basis, state.components.squares(prior).diagonal()))


def update_alignment(state: State, sums: CachedSums, prior: Prior) -> State:
    """Trade scale and rotation between q(B) and q(c), with q(omega), at the ELBO's maximum."""
    matrix = best_alignment(prior, state.components, state.score_second.sum(axis=0), sums.n_subjects)
    inverse = np.linalg.inv(matrix)
    state = state._replace(
        components=state.components.transformed(matrix),
        score_mean=state.score_mean @ inverse.T,
        score_cov=inverse @ state.score_cov @ inverse.T,
    )
    return update_component_variances(state, sums, prior)


def update_noise(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(sigma^2), from the residuals and from b, whose prior scales with sigma^2."""
    coefficients = state.coefficients
    penalty = _expected_precision(state, prior) @ (coefficients.mean**2 + coefficients.variance)
    count = sums.n_rows + len(coefficients.mean)
    return state._replace(noise=prior.noise.updated(count, _expected_squares(state, sums) + penalty))


def update_noise_printed(state: State, sums: CachedSums, prior: Prior) -> State:
    """q(sigma^2) as the supplement has it, from the residuals alone."""
    return state._replace(noise=prior.noise.updated(sums.n_rows, _expected_squares(state, sums)))


def step(state: State, sums: CachedSums, prior: Prior, cycle: tuple[Update, ...]) -> State:
    """Apply each update of the cycle once, in order."""
    for update in cycle:
        state = update(state, sums, prior)
    return state


def elbo(state: State, sums: CachedSums, prior: Prior) -> float:
    """E_q log p(y, everything) - E_q log q, in closed form."""
    slab, coefficients, noise = prior.coefficients, state.coefficients, state.noise
    size = len(coefficients.mean)
    likelihood = sums.n_rows * (noise.log_precision - np.log(2 * np.pi)) + 2 * sums.offset
    likelihood -= noise.precision * _expected_squares(state, sums)

    logits = _state_logits(state, prior, coefficients.mean**2 + coefficients.variance)
    possible = state.probabilities > 0
    terms = state.probabilities[possible] @ logits[possible] + entr(state.probabilities).sum()
    terms += (size * (1 + noise.log_precision - np.log(coefficients.tau)) - coefficients.system.log_det) / 2

    rate = ((slab.rate - state.rate) * _log_rates(state)).sum() + (betaln(*state.rate.T) - betaln(*slab.rate.T)).sum()
    components = state.components.entropy_and_normaliser(prior)
    components += prior.n_basis / 2 * state.component.log_precision.sum()
    components -= state.component.precision @ state.components.squares(prior).diagonal() / 2
    scores = state.score_mean.size + np.linalg.slogdet(state.score_cov)[1].sum()
    scores -= np.trace(state.score_second.sum(axis=0))

    divergence = noise.divergence(prior.noise) + state.component.divergence(prior.component)
    if state.slab and isinstance(slab.slab, InverseGamma):
        divergence += state.slab.divergence(slab.slab)
    return float(likelihood / 2 + terms + rate + components + scores / 2 - divergence)


def run(cycle: tuple[Update, ...], task: Task, options: Options) -> Estimate:
    """Cycle until the ELBO changes by less than `tol`, and no coefficient moves by `tol` of its SD.

    Without `task.trace`, the ELBO is computed only to confirm convergence, and the result holds none. The option
    `accelerate` adds `update_alignment` to the cycle once the indicators have settled. That leaves the
    cycle's fixed points as they are, and saves the hundreds of iterations in which only the components' scale drifts.
    """
    sums, prior, tol = task.problem.summaries, task.prior, options["tol"]
    if task.start is None:
        scores = np.random.default_rng(task.seed).standard_normal((sums.n_subjects, task.n_components or 0))
        state = init(sums, prior, scores)
    else:
        state = init_from(sums, prior, task.start)
    elbos, converged = [], False
    for _ in task.progress.track(range(options["max_iter"]), "Iterating", open_ended=True):
        before, state = state, step(state, sums, prior, cycle)
        shift = np.abs(state.coefficients.mean - before.coefficients.mean) / np.sqrt(state.coefficients.variance)
        if options.get("accelerate") and update_alignment not in cycle and _settled(before, state):
            cycle = (*cycle, update_alignment)
        if task.trace or shift.max() < tol:
            elbos.append(elbo(state, sums, prior))
        if converged := len(elbos) > 1 and shift.max() < tol and abs(elbos[-1] - elbos[-2]) < tol:
            break
    coefficients, loadings = state.coefficients, state.components.mean
    return Estimate(
        coefficients=Gaussian.of(coefficients.mean, coefficients.system.root / np.sqrt(coefficients.tau)),
        probabilities=state.probabilities,
        noise_variance=1 / state.noise.precision,
        residual_cov=loadings @ loadings.T,
        n_components=state.components.rank,
        converged=bool(converged),
        elbo=np.array(elbos) if task.trace else None,
        factors=Factors(
            probabilities=state.probabilities,
            noise=state.noise,
            slab_precision=_slab_precision(state, prior),
            component=state.component,
            components=state.components,
            score_mean=state.score_mean,
            score_cov=state.score_cov,
        ),
    )


def _settled(before: State, after: State) -> bool:
    steady = abs(after.noise.precision / before.noise.precision - 1) < 1e-2
    return bool(steady and np.abs(after.probabilities - before.probabilities).max() < 1e-6)


def _slab_precision(state: State, prior: Prior) -> Array:
    return state.slab.precision if state.slab else prior.coefficients.prior_precision


def _expected_precision(state: State, prior: Prior) -> Array:
    """Each coefficient's expected prior precision, the diagonal of `E[D^-1]`."""
    slab = prior.coefficients
    return (state.probabilities[slab.term].T / slab.variances(_slab_precision(state, prior))).sum(axis=0)


def _log_rates(state: State) -> Array:
    """Each pool's `E log p_gamma` and `E log(1 - p_gamma)`."""
    return digamma(state.rate) - digamma(state.rate.sum(axis=1, keepdims=True))


def _state_logits(state: State, prior: Prior, sizes: Array) -> Array:
    """The (T, S) terms `E log p(b_k, gamma_k = s)`, less what all states share. `sizes` stands for `E[b_j^2]`."""
    slab = prior.coefficients
    variances = slab.variances(_slab_precision(state, prior))
    each = -np.log(variances) - state.noise.precision * sizes / variances
    if state.slab:
        each += slab.reach * (state.slab.log_precision - np.log(state.slab.precision))[slab.group]
    by_term = np.column_stack([group_sums(row, slab.term, slab.n_terms) for row in each])
    return by_term / 2 + slab.tallies[:, :, : slab.rate.size] @ _log_rates(state).ravel() + slab.log_weight


def _score_moments(state: State, sums: CachedSums) -> tuple[Array, Array]:
    information = score_information(sums.gram, state.score_second)
    return information, state.coefficients.projected.T @ state.score_mean


def _expected_squares(state: State, sums: CachedSums) -> float:
    """The expected residual sum of squares, `E|y - X* b - Theta B c|^2`."""
    return state.coefficients.squares - state.components.explained_squares(*_score_moments(state, sums))
