"""One pass over the rows of a finished fit: the subjects' curves, and what the checks are judged on."""

from typing import Any, NamedTuple

import numpy as np

from ....models.concurrent import Panel, Whitener
from ....models.concurrent.parts.screen import NeighbourProducts, typical_gap
from ....support.arrays import Array
from ....support.parallel import threaded
from ...linalg import inverse_root
from ...posterior import Mixture
from ..jackknife import Jackknife, left_out
from ..likelihood.smearing import Smearing, smearing_rows
from ..problem import Problem
from .model import FittedModel

# No row within this many SDs is an outlier, at any number of rows.
_CANDIDATE = 5.0


class Examination(NamedTuple):
    """What the residuals show.

    Attributes:
        curves: The (I, K) posterior means of the coefficients of each subject's own curve.
        covariance: The (K, K) posterior mean of their outer product, over subjects.
        levels: Each subject's mean residual, over its standard error.
        extremes: A row for each large residual: the row's position, its response, the residual in SDs of the others,
            the degrees of freedom of that SD, and its square in units of sigma.
        squares: The sum of all the residuals' squares in those units. Under a family, these, `extremes` and
            `neighbours` use quantile residuals.
        far: For each predictor, its value furthest from the mean (row 0), and the position of that row (row 1).
        gap: The usual time between successive rows, as a share of the domain.
        smearing: Under the log link, how the mean grows with the variance of the effects.
    """

    curves: Array
    covariance: Array
    jackknife: Jackknife
    neighbours: NeighbourProducts
    levels: Array
    extremes: Array
    squares: float
    far: Array
    gap: float
    smearing: Smearing | None


def examine(problem: Problem, model: FittedModel, v0: float) -> Examination:
    """Whiten the residuals with all their parts. If the model is right, they are then independent and standard."""
    estimate, sigma = model.estimate, np.sqrt(model.estimate.noise_variance)
    coordinates, root, prior_share = _inverse_precision(problem, model, v0)
    gap = typical_gap(problem.panels)
    smeared = model.family.link_name == "log"

    def of_panel(panel: Panel) -> tuple[Any, ...]:
        whitener, subjects = Whitener(model.covariance, panel := model.settled(panel)), panel.subjects
        residuals = panel.residuals(estimate.coefficients.mean)[:, None] / sigma
        whitened = whitener.whiten(np.hstack([residuals, np.ones_like(residuals), panel.expanded(coordinates) / sigma]))
        z, ones = whitened[:, 0], whitened[:, 1]
        levels = subjects.sums(z * ones) / np.sqrt(subjects.sums(ones**2))
        curves, doubt = _curves(model, whitener, z)
        changes = left_out(subjects, whitened[:, 2:] @ root, z)
        scales, normal = estimate.parts.scales, model.likelihood.normal_residuals(whitener, z, problem.settings.seed)
        own = np.exp(estimate.variances.subjects[panel.rows.subject]) if scales else 1.0
        deleted = whitener.deleted(z) if model.likelihood.exact else normal
        row = np.abs(panel.rows.values - problem.moments.mean).argmax(axis=0)
        counts = np.empty(0)
        if smeared:
            taken = np.random.default_rng(panel.members[0]).random(len(panel)) * len(problem.rows.time)
            counts = smearing_rows(whitener, panel.fitted(estimate.coefficients.mean))
            counts = counts[taken < problem.settings.policy.smearing_rows]
        return (
            [curves, changes, levels, _extremes(panel, deleted, own * deleted**2, own * normal**2, scales.dof), counts],
            NeighbourProducts.of(normal, panel.gaps, gap),
            float((own * normal**2).sum()),
            doubt,
            [panel.rows.values[row, np.arange(len(row))], panel.rows.position[row]],
        )

    stacked, neighbours, squares, doubts, far = zip(*threaded(of_panel, problem.panels), strict=True)
    curves, changes, levels, extremes, counts = map(np.concatenate, zip(*stacked, strict=True))
    furthest = np.abs(np.array(far)[:, 0] - problem.moments.mean).argmax(axis=0)
    return Examination(
        curves,
        (curves.T @ curves + np.sum(doubts, axis=0)) / len(curves),
        estimate.jackknife or Jackknife.of(coordinates, changes @ root.T, prior_share, problem.metric),
        NeighbourProducts(*np.sum(neighbours, axis=0)),
        levels,
        extremes,
        sum(squares),
        np.take_along_axis(np.array(far), furthest[None, None], axis=0)[0, :, 1:],
        gap,
        Smearing.of(counts, model.basis) if smeared else None,
    )


def _inverse_precision(problem: Problem, model: FittedModel, v0: float) -> tuple[Array, Array, Array]:
    """The coefficients to examine, W with W W' the inverse of their precision, and the prior's share of W W'."""
    estimate, posterior, slab = model.estimate, model.estimate.coefficients, problem.prior(v0).coefficients
    likely = estimate.inclusion[slab.term[posterior.support]] >= problem.settings.policy.robust_inclusion
    place = np.flatnonzero(likely & (estimate.jackknife is None))
    coordinates, block = posterior.support[place], np.ix_(place, place)
    if isinstance(posterior, Mixture):
        information = posterior.tau * posterior.matrix[block]
        widening = np.sqrt(posterior.scales[0] @ posterior.scales[1] ** 2)
        covariance = (posterior.covariance / np.outer(widening, widening))[block]
    else:
        panels = map(model.settled, problem.panels)
        whitened = (Whitener(model.covariance, panel).whiten(panel.expanded(coordinates)) for panel in panels)
        information = np.sum([x.T @ x for x in whitened], axis=0) / estimate.noise_variance
        covariance = posterior.covariance[block]
    if estimate.factors is not None and estimate.factors.score_mean is not None:
        # A mean-field q(b) takes the scores as known, so its precision is not that of the estimate.
        variance = slab.chosen(slab.variances(estimate.factors.slab_precision), estimate.probabilities.argmax(axis=1))
        root = inverse_root(information, 1 / (estimate.noise_variance * variance[coordinates]))[0]
        covariance = root.T @ root
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    shares, turn = np.linalg.eigh(root.T @ information @ root)
    # Doubt about which terms are in can leave more variance than the data alone would. It is counted with the prior's.
    root = root @ turn / np.sqrt(np.maximum(shares, 1.0))
    return coordinates, root, covariance - root * np.minimum(shares, 1.0) @ root.T


def _curves(model: FittedModel, whitener: Whitener, z: Array) -> tuple[Array, Array]:
    """The posterior means of the subjects' curves, and the sum of their posterior covariances."""
    to_curve = np.sqrt(model.estimate.noise_variance) * model.covariance.curves(model.basis, 0)
    subjects, loadings = whitener.panel.subjects, whitener.whiten(whitener.loadings.get("subject", z[:, None][:, :0]))
    doubt = len(subjects) * np.eye(loadings.shape[1]) - loadings.T @ loadings
    return subjects.sums(loadings * z[:, None]) @ to_curve.T, to_curve @ doubt @ to_curve.T


def _extremes(panel: Panel, z: Array, drops: Array, squares: Array, spread_dof: float) -> Array:
    """From each row's error given the others, by how much the `squares` drop without it, and those squares.

    An outlier raises its own subject's noise variance, so that variance is taken from the subject's other rows.
    """
    dof, size, subjects = np.full(len(z), np.inf), np.abs(z), panel.subjects
    if spread_dof:
        dof = (spread_dof + subjects.counts - 1)[subjects.codes]
        size = np.sqrt(drops * dof / np.maximum(spread_dof + subjects.sums(squares)[subjects.codes] - drops, 1.0))
    # It also makes its neighbours look far off, the other way.
    opposed, rising = np.isfinite(panel.gaps[1:]) & (z[1:] * z[:-1] < 0), np.abs(z[1:]) > np.abs(z[:-1])
    echo = np.append(opposed & rising, False) | np.append(False, opposed & ~rising)
    return np.column_stack([panel.rows.position, panel.rows.y, size, dof, drops])[(size > _CANDIDATE) & ~echo]
