"""Derivatives of the normal log density -(log|R| + m'R^-1 m) / 2 in the parameters of the residual.

For a parameter that changes R by dR it is (u'dR u - tr(R^-1 dR)) / 2, with u = R^-1 m. Both terms are linear in dR, so
each is first split by its source in R, and `_gathered` then gives every parameter its share.
"""

from typing import NamedTuple

import numpy as np

from ....support.arrays import Array
from ....support.group_loops import gram, times
from ..panel import Tier
from .kalman import KalmanFilter
from .loops import faded_products, faded_sums
from .whitener import Whitener


class Derivatives(NamedTuple):
    """A row for each parameter.

    Attributes:
        shared: For each shared parameter, and last for the log of a factor on the components' variance.
        subjects: For the log noise variance of each subject of the panel.
    """

    shared: Array
    subjects: Array


def density_gradient(whitener: Whitener, whitened: Array) -> Derivatives:
    """That of -(log|R| + sum m'R^-1 m) / 2, over some whitened columns m."""
    pairs = zip(of_squares(whitener, whitened), of_log_det(whitener), strict=True)
    return Derivatives(*(squares.sum(axis=1) + log_det[:, 0] for squares, log_det in pairs))


def of_squares(whitener: Whitener, whitened: Array) -> Derivatives:
    """Those of -m'R^-1 m / 2, with a column for each whitened column m."""
    u = whitener.root.solve(whitened)
    products = {tier: gram(whitener.panel.groups(tier).edges, own, u) for tier, own in whitener.loadings.items()}
    effects = {tier: np.einsum("gmc,gmc->mc", own, own) for tier, own in products.items()}
    u *= whitener.sd
    pairs = faded_products(u, whitener.process.rho, whitener.panel.elapsed) if whitener.process else None
    return _gathered(whitener, effects, np.square(u, out=u), pairs)


def of_log_det(whitener: Whitener) -> Derivatives:
    """Those of -log|R| / 2, as one column."""
    assert isinstance(whitener.root, KalmanFilter)
    diagonal, by_state, earlier, later = (-own[:, None] for own in whitener.root.traces)
    effects = {}
    for tier, own in reversed(whitener.loadings.items()):
        effects[tier], by_state = by_state[: own.shape[1]], by_state[own.shape[1] :]
    process, elapsed = whitener.process, whitener.panel.elapsed
    pairs = ((earlier + later) / process.share, elapsed @ (earlier - later) / process.share) if process else None
    return _gathered(whitener, effects, diagonal * whitener.sd**2, pairs)


def parameter_changes(whitener: Whitener, whitened: Array) -> Array:
    """For one whitened column m, the whitened dR R^-1 m (N, d + 2) of each shared parameter and of two more.

    Those are the logs of a factor on all of R, and of one on the noise alone.
    Half their cross-products are the average information (Gilmour, Thompson and Cullis 1995).
    """
    parts, panel, process, u = whitener.parts, whitener.panel, whitener.process, whitener.root.solve(whitened)
    result, shapes = np.zeros((len(panel), len(parts.parameters) + 1)), panel.shapes[:, parts.scale_functions]
    for tier, loadings in whitener.loadings.items():
        groups = panel.groups(tier)
        result += times(groups.edges, loadings, gram(groups.edges, loadings, u) * _owners(whitener, tier))
    sd, u = whitener.sd, whitener.sd * u
    noise = process.times(u) if process else u
    result[:, parts.scale_places], result[:, -1:] = sd * shapes * noise, sd * noise
    if process:
        result[:, parts.scale_places] = (result[:, parts.scale_places] + sd * process.times(shapes * u)) / 2
        t = panel.elapsed[:, None] / process.range
        earlier, later = faded_sums(np.hstack([u, t * u]), process.rho)
        plain, timed = np.hsplit(earlier - later, 2)
        by_share = process.nugget * (earlier + later)[:, :1]
        result[:, parts.process_places] = process.share * sd * np.hstack([by_share, t * plain - timed])
    result = whitener.whiten(result)
    return np.hstack([result[:, :-1], whitened, result[:, -1:]])


def _gathered(
    whitener: Whitener, effects: dict[Tier, Array], diagonal: Array, pairs: tuple[Array, Array] | None
) -> Derivatives:
    """tr(A dR) / 2 for each parameter, where each column stands for a matrix A.

    `effects` (m, c) has each effect's part of tr(A R). With S the noise's SDs, `diagonal` (N, c) is that of S A S, and
    `pairs` has what `faded_products` gives for its other entries.
    """
    parts, panel, process, by_row = whitener.parts, whitener.panel, whitener.process, diagonal
    shared = np.zeros((len(parts.parameters) + 1, diagonal.shape[1]))
    for tier, own in effects.items():
        shared += _owners(whitener, tier).T @ own
    if process and pairs:
        beside, by_lag = pairs
        shared[parts.process_places] = process.nugget * np.ones(len(beside)) @ beside, 2 * by_lag / process.range
        shared[parts.process_places] *= process.share
        by_row = diagonal + process.share * beside
    shared[parts.scale_places] = panel.shapes[:, parts.scale_functions].T @ by_row
    return Derivatives(shared / 2, panel.subjects.sums(by_row) / 2)


def _owners(whitener: Whitener, tier: Tier) -> Array:
    """Marks (m, d + 1) the parameter that is each effect's variance. The components' is the last."""
    place, count = whitener.parts.layout(tier, whitener.panel.basis.size).place, len(whitener.parts.parameters)
    marks = np.zeros((whitener.loadings[tier].shape[1], count + 1))
    marks[np.arange(len(place)), place], marks[len(place) :, -1] = 1.0, 1.0
    return marks
