"""How uncertain the components are, by Laplace's method with the scores and the coefficients integrated out.

q(B) is independent of the scores, so it overlooks that only I subjects were seen. For a subject with the covariance V
and the residuals r, the likelihood's derivatives need `W = Theta'V^-1 Theta`, `u = Theta'V^-1 r` and
`M = Theta'V^-1 X`. B is stacked by component.
"""

import numpy as np
from scipy.linalg import eigh, null_space

from ....support.arrays import Array
from ....support.policy import Policy
from ..components import ComponentPosterior, Components, score_information
from .elbo import Point, curve_information, curve_scores

_ROUNDS, _LONGEST_STEP = 2, 2.0
_SUBJECTS_AT_ONCE = 200


def component_uncertainty(point: Point, policy: Policy) -> tuple[ComponentPosterior, Array]:
    """The posterior of B, and how (r, d) the active coefficients' means respond to the noise of its root."""
    centre, precision = point.state.components.mean, point.component.precision
    for _ in range(2):  # q(B) is short of the mode
        at_centre = point.with_state(components=Components.point(centre))
        posterior, response, precision = _expanded(at_centre, policy, precision)
        step, centre = np.abs(posterior.reading @ (posterior.centre - centre)).max(), posterior.centre
        if step < policy.component_step:
            break
    return posterior, response


def _expanded(point: Point, policy: Policy, precision: Array) -> tuple[ComponentPosterior, Array, Array]:
    """The same from the derivatives at a value of B, with the expected precisions `1 / omega` before and after."""
    prior, b, tau = point.prior, point.state.components.mean, point.state.precisions.tau
    (size, count), (w, surplus, expected, observed, cross) = b.shape, derivatives(point)
    wb = w @ b

    # A rotation of B changes nothing, so only the directions at right angles to the rotations are kept.
    (first, other), pooled = np.triu_indices(count, 1), wb.sum(axis=0).T
    turns = np.zeros((len(first), count, size))
    turns[np.arange(len(first)), first], turns[np.arange(len(first)), other] = pooled[other], -pooled[first]
    free = null_space(turns.reshape(len(first), b.size)) if count > 1 else np.eye(b.size)
    expected, observed = (free.T @ own @ free for own in (expected, observed))

    # q(B) also understates how large the components' rough parts may be, so omega is found again under this posterior.
    metric = np.diag(1 / prior.component_profile)
    for _ in range(_ROUNDS):
        pull = free.T @ np.kron(np.diag(precision), _outside(metric, b, precision)) @ free
        pull += 1e-10 * expected.diagonal().mean() * np.eye(len(pull))
        ratios, axes = eigh(observed + pull, expected + pull)
        root = (free @ axes / np.sqrt(np.maximum(ratios, policy.component_information))).T
        # A Newton step. Within the span, the prior's pull is offset by the room that a larger component has.
        drawn = metric @ b * precision
        gradient = surplus - drawn + np.linalg.lstsq(pooled @ b + 1e-3 * np.eye(count), pooled)[0].T @ (b.T @ drawn)
        step = root @ gradient.T.ravel()
        centre = b + (step / max(np.linalg.norm(step) / _LONGEST_STEP, 1.0) @ root).reshape(count, size).T
        squares = centre**2 + np.square(root).sum(axis=0).reshape(count, size).T
        precision = prior.component.updated(size, metric.diagonal() @ squares).precision

    inner = b.T @ wb
    whitened = _with_variances(point, w, wb) @ root.T
    rest = point.statistics.n_rows - len(point.active.coordinates) / 2
    rest += np.vdot(inner, inner) - 2 * np.einsum("iqq->", inner)
    noise_sd = max(rest / 2 - whitened[-1] @ whitened[-1], rest / 8, 1.0) ** -0.5
    posterior = ComponentPosterior(centre, root, -whitened @ root, pooled / len(w), float(noise_sd))
    return posterior, -root @ cross @ point.solution.root / np.sqrt(tau), precision


def derivatives(point: Point) -> tuple[Array, Array, Array, Array, Array]:
    """Each W; the gradient, the expected and the observed information in B; and the cross-derivative with b."""
    b, w, (second, cross) = point.state.components.mean, curve_information(point), _moments(point)
    wb, ub = w @ b, second @ b
    expected, mixed = score_information(w, b.T @ wb) + _crossed(wb, wb), _crossed(wb, ub)
    observed = score_information(w, b.T @ ub) + score_information(second, b.T @ wb) + mixed + mixed.T - expected
    observed += np.kron(np.eye(b.shape[1]), (w - second).sum(axis=0)) - cross @ cross.T
    return w, (ub - wb).sum(axis=0), expected, observed, cross


def _moments(point: Point) -> tuple[Array, Array]:
    """Each subject's `E[u u']` (I, K, K), and the cross-derivative (QK, d) of B and the coefficients in their SDs."""
    b, scores, (n, count, size) = point.state.components.mean, curve_scores(point), point.absorbed.shape
    second, cross = scores[:, :, None] * scores[:, None], np.zeros((count, len(b), size))
    root = np.sqrt(point.state.precisions.tau) * point.solution.root.T
    for own in (slice(start, start + _SUBJECTS_AT_ONCE) for start in range(0, n, _SUBJECTS_AT_ONCE)):
        m = point.active.h[own] - (point.integrated.factors[own] @ point.statistics.gram[own]).mT @ point.absorbed[own]
        m, u = np.tensordot(m, root, 1), scores[own]
        cross += np.tensordot(u @ b, m, (0, 0)) + np.tensordot(u, b.T @ m, (0, 0)).transpose(1, 0, 2)
        second[own] += m @ m.mT.copy()
    return second, cross.reshape(b.size, size)


def _crossed(left: Array, right: Array) -> Array:
    """The sum over subjects of `left[k, r] right[l, q]`, in row (q, k) and column (r, l)."""
    n, size, count = left.shape
    products = (left.reshape(n, -1).T @ right.reshape(n, -1)).reshape(size, count, size, count)
    return products.transpose(3, 0, 1, 2).reshape(size * count, size * count)


def _outside(metric: Array, b: Array, precision: Array) -> Array:
    """The prior's metric, but for the span of the components. With omega unknown, it says next to nothing there."""
    scaled = metric @ b
    return metric - scaled @ np.linalg.solve(b.T @ scaled + np.diag(0.5 / precision), scaled.T)


def _with_variances(point: Point, w: Array, wb: Array) -> Array:
    """The expected information (d + 1, QK) between B and each log variance of the subjects' curves and the noise."""
    statistics, b = point.statistics, point.state.components.mean
    parts, shared = statistics.parts, statistics.values.shared
    result = np.vstack([np.zeros((len(shared), b.size)), (wb - wb @ (b.T @ wb)).sum(axis=0).T.ravel()])
    for place in parts.effect_places("subject", sloped=False):
        assert statistics.panels is not None
        alone = np.where(np.arange(len(shared)) == place, shared, -np.inf)
        kernel = parts.curve_covariance("subject", statistics.panels.basis, alone) / point.state.precisions.tau
        result[place] = (w @ (kernel @ wb)).sum(axis=0).T.ravel()
    return result
