"""Score tests of whether a predictor acts through a curve, or with a delay, beyond what a fit has of it.

Each test regresses the whitened residuals on a few columns, times the three smoothest functions of time. What the fit's
own columns could take up is removed from them first.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...data.formula.expressions import Shape
from ...data.formula.fading import Spacing, earlier_sums
from ...models.concurrent import Panel, Whitener
from ...support.arrays import Array
from ...support.groups import Groups
from .estimate import Estimate, covariance_of
from .problem import Problem

_SHAPES = 3
_CELLS = 1_000_000
# A direction with less than this share of a column's variance left is taken as absent.
_RIDGE = 1e-6


class Hint(NamedTuple):
    """A column of `Encoder.columns` whose `shape` is called for: the p-value, and the SD of what that would add to y.

    The p-value is corrected for the number of tests. The size is in SDs of the response, or under a link in its units.
    """

    column: int
    shape: Shape
    p_value: float
    size: float


class _Residuals(NamedTuple):
    """Whitened residuals (N,), an orthonormal basis (N, d) of the fit's whitened columns, and the time's functions."""

    whitener: Whitener
    z: Array
    span: Array
    shapes: Array

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "_Residuals":
        likelihood, covariance = problem.likelihood, covariance_of(estimate, problem.basis)
        panel = problem.panels.thinned(problem.settings.policy.hint_rows / len(problem.rows.time)).joined()
        if not likelihood.exact:
            panel = likelihood.settled(panel, covariance, estimate.coefficients.mean)
        slab, states = problem.prior(0.0).coefficients, estimate.probabilities.argmax(axis=1)
        if estimate.probabilities.shape[1] < slab.n_states:  # the engine says only whether a term is in
            states = np.where(states > 0, slab.fullest, 0)
        whitener, active = Whitener(covariance, panel), np.flatnonzero(slab.chosen(slab.reach, states))
        y, x = np.hsplit(whitener.whiten(np.column_stack([panel.target, panel.expanded(active)])), [1])
        sizes, axes = np.linalg.eigh(x.T @ x)
        span = x @ (axes / np.sqrt(np.maximum(sizes, 0.0) + 1e-12 * sizes.max(initial=0.0)))
        shapes = np.linalg.qr(panel.shapes[:, :_SHAPES])[0] * np.sqrt(len(panel))
        return cls(whitener, (y - span @ (span.T @ y))[:, 0] / np.sqrt(estimate.noise_variance), span, shapes)

    def beyond_fit(self, columns: Array) -> Array:
        """Columns (m, N, P), whitened and with the fit's own taken out, as (P, N, m)."""
        whitened = self.whitener.whiten(np.hstack(list(columns)))
        whitened -= self.span @ (self.span.T @ whitened)
        return np.ascontiguousarray(whitened.reshape(len(whitened), len(columns), -1).transpose(2, 0, 1))


def find_hints(problem: Problem, estimate: Estimate) -> list[Hint]:
    """The tests that pass the policy's size, the clearest first."""
    design, policy = problem.design, problem.settings.policy
    tested, hints = np.flatnonzero(~design.shaped[1:]), []
    if not len(tested):
        return []
    fit = _Residuals.of(problem, estimate)
    panel, sigma = fit.whitener.panel, np.sqrt(estimate.noise_variance)
    unit = sigma * (design.response_scale / problem.moments.usable_sd[0] if problem.likelihood.exact else 1.0)
    for own in np.array_split(tested, len(tested) * len(panel) // _CELLS + 1):
        x = (panel.rows.values[:, 1 + own] - panel.moments.mean[1 + own]) / panel.moments.usable_sd[1 + own]
        candidates: dict[Shape, list[Array]] = {"nonlinear": _curves(x), "past": _pasts(panel, x)}
        for shape, columns in candidates.items():
            raw = np.array([x, *columns])
            for k, p_value, size in _passing(fit, raw, policy.hint_p_value / (2 * len(tested))) if columns else ():
                hints.append(Hint(int(own[k]), shape, 2 * len(tested) * p_value, unit * size))
    return sorted(hints, key=lambda hint: (hint.p_value, -hint.size))


def _curves(x: Array) -> list[Array]:
    """Three powers of each column's rank. Ties share theirs."""
    ranks = np.empty(x.T.shape)
    for rank, column, order in zip(ranks, x.T, np.argsort(x.T, axis=1), strict=True):
        edges = np.flatnonzero(np.diff(column[order], prepend=-np.inf, append=np.inf) > 1e-9)
        rank[order] = np.repeat((edges[1:] + edges[:-1]) / len(x) - 1, np.diff(edges))
    return [ranks.T, (square := ranks.T * ranks.T), square * ranks.T]


def _pasts(panel: Panel, x: Array) -> list[Array]:
    """Each column's near and far past, less its present. Both are zero where it is constant within series.

    A series' first value stands for the time before it, and the present one for a past that has faded.
    """
    if (spacing := Spacing.of(panel.gaps)) is None:
        return []
    both, first, columns = np.column_stack([np.ones(len(x)), x]), np.isinf(panel.gaps)[:, None], []
    for steps in (1.0, 2 + spacing.length / 8):
        sums = earlier_sums(panel.gaps, both * (1 + first / np.expm1(1 / steps)), steps * spacing.step) + 0.01 * both
        columns.append(sums[:, 1:] / sums[:, :1] - x)
    return columns


def _passing(fit: _Residuals, raw: Array, size: float) -> list[tuple[int, float, float]]:
    """The place, the p-value and the effect's SD over sigma, of each candidate whose p-value is below `size`.

    `raw` (m, N, P) has each predictor itself, and then the columns to test beyond it.
    """
    columns, weighted = fit.beyond_fit(raw), fit.z[:, None] * fit.shapes
    ridge = _RIDGE * len(weighted) * np.eye(len(raw))
    turn = np.linalg.inv(np.linalg.cholesky(columns.mT @ columns + ridge))[:, 1:]
    found = []
    for k in np.flatnonzero(_p_value((turn @ (columns.mT @ weighted)) ** 2) < size):
        regressors = (columns[k] @ turn[k].T)[:, :, None] * fit.shapes[:, None]
        scores, variances = _robust_scores(fit.whitener.panel.series, regressors, fit.z)
        if (p_value := float(_p_value(scores**2 / variances))) < size:
            added = ((raw[:, :, k].T @ turn[k].T @ scores) * fit.shapes).sum(axis=1)
            lines = np.hstack([fit.shapes, raw[0, :, k, None] * fit.shapes])
            found.append((int(k), p_value, float(np.std(added - lines @ np.linalg.lstsq(lines, added)[0]))))
    return found


def _robust_scores(series: Groups, regressors: Array, z: Array) -> tuple[Array, Array]:
    """The scores of some regressors (N, m, 3), and their variances: the model's, or that among series if larger."""
    flat = regressors.reshape(len(z), -1)
    scores, information = series.sums(flat * z[:, None]), series.sums(flat**2)
    total, whole = scores.sum(axis=0), information.sum(axis=0)
    among = ((scores - information * total / np.maximum(whole, 1e-300)) ** 2).sum(axis=0)
    return total.reshape(regressors.shape[1:]), np.maximum(among, np.maximum(whole, 1.0)).reshape(regressors.shape[1:])


def _p_value(squares: Array) -> Array:
    """From squared scores (..., m, 3): the better of a constant effect and one that varies, after Bonferroni."""
    count, sums = squares.shape[-2], squares.sum(axis=-2)
    return 2 * np.minimum(chdtrc(count, sums[..., 0]), chdtrc(count * sums.shape[-1], sums.sum(axis=-1)))
