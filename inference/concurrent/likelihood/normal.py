"""The likelihood of a Gaussian response, whose rows are their own pseudo-observations."""

import numpy as np

from ....models.concurrent.covariance.conditioning import forecast
from ....models.concurrent.covariance.covariance import Covariance
from ....models.concurrent.covariance.whitener import Whitener
from ....models.concurrent.panel import Panel, Panels
from ....models.concurrent.parts.in_use import Variances
from ....models.families.catalogue import FAMILIES
from ....support.arrays import Array
from ...linalg import inverse_roots
from ..components import score_precisions
from ..estimate import Estimate, Samples
from .protocol import Likelihood, runs

_BATCH_CELLS = 4_000_000


class NormalLikelihood(Likelihood):
    def started(self, panels: Panels) -> Panels:
        return panels

    def settled(self, panel: Panel, covariance: Covariance, coefficients: Array) -> Panel:
        return panel

    def settled_at(self, panels: Panels, estimate: Estimate, values: Variances | None = None) -> Panels:
        return panels

    def noise_variance(self, shared: Array) -> Array:
        return np.ones(shared.shape[:-1])

    def normal_residuals(self, whitener: Whitener, z: Array, seed: int) -> Array:
        return z

    def fitted(self, panel: Panel, covariance: Covariance, coefficients: Array, seed: int) -> tuple[Array, Array]:
        seen = panel.residuals(coefficients)[:, None]
        left = panel.design.response_scale * forecast(covariance, panel, seen, panel, seen, process=False).columns[:, 0]
        return panel.rows.y - left, left

    def responses(self, panel: Panel, shared: Array, eta: Array, rng: np.random.Generator) -> Array:
        return eta

    def subject_log_likelihood(
        self, panel: Panel, estimate: Estimate, draws: Samples, rng: np.random.Generator
    ) -> Array:
        """A subject's noise variance is held at its estimate, while under the guide it is a multiple of sigma^2."""
        x, subjects, count = panel.expanded(estimate.coefficients.support), panel.subjects, draws.components.shape[-1]
        cells, by_run = max(len(panel), len(subjects) * panel.basis.size * count), []
        for run in runs(draws.shared, max(_BATCH_CELLS // cells, 1)):
            variance, shared = draws.noise_variance[run, None], draws.shared[run.start]
            shift = 0.0 if "log_q" in draws.stats else np.log(estimate.noise_variance / variance[0])
            values = Variances(shared, estimate.variances.subjects + shift)
            whitener, loadings = (
                Whitener(Covariance(estimate.parts, values), panel),
                draws.components[run] / np.sqrt(variance[..., None]),
            )
            residuals = panel.target[:, None] - x @ draws.coefficients[run].T
            theta, whitened = np.hsplit(whitener.whiten(np.hstack([panel.theta, residuals])), [panel.basis.size])
            linear = subjects.gram(theta, whitened).transpose(2, 0, 1) @ loadings
            precisions = score_precisions(subjects.gram(theta, theta), loadings, 1.0)
            roots = inverse_roots(precisions.reshape(len(loadings) * len(subjects), count, count))[0].reshape(
                precisions.shape
            )
            squares = subjects.sums(whitened**2).T - np.square(np.einsum("diqr,dir->diq", roots, linear)).sum(axis=2)
            log_det = whitener.log_det - 2 * np.log(np.einsum("diqq->diq", roots)).sum(axis=2)
            by_run.append(-(subjects.counts * np.log(2 * np.pi * variance) + log_det + squares / variance) / 2)
        return np.vstack(by_run)


NORMAL = NormalLikelihood(FAMILIES["gaussian"])
