"""The likelihood of every family but the Gaussian, through pseudo-observations. On its scale sigma^2 is 1."""

import numpy as np
from scipy.special import logsumexp

from ....models.concurrent import Covariance, Panel, Panels, Variances, Whitener
from ....models.families.family import PseudoObservations
from ....support.arrays import Array
from ....support.parallel import threaded
from ..estimate import Estimate, Samples, covariance_of
from .normal import Likelihood, runs
from .predictive import Predictive
from .pseudo import DAMPING, PredictorMoments, draw_predictor, excess, mixed, without_offset

_MOST_STEPS, _LEAST_GAIN = 200, 1e-5
_BATCHES, _DRAWS = 8, 128


class ApproximateLikelihood(Likelihood):
    def started(self, panels: Panels) -> Panels:
        return panels.with_pseudo(without_offset(panel, self.family.start(panel.observed)) for panel in panels)

    def settled(self, panel: Panel, covariance: Covariance, coefficients: Array) -> Panel:
        """Given the parameters the subjects are independent, so each has a step of its own."""
        subjects, fitted = panel.subjects, panel.fitted(coefficients)

        def assessed(pseudo: PseudoObservations) -> tuple[Array, Array]:
            whitener = Whitener(covariance, panel.with_pseudo(pseudo))
            elbo, better = self._elbo(whitener, whitener.whiten((pseudo.value - fitted)[:, None]))
            return elbo[0], np.array([*pseudo, *better])

        elbo, state = assessed(without_offset(panel, self.family.start(panel.observed)))
        share = np.full(len(subjects), DAMPING)
        for _ in range(_MOST_STEPS):
            old, new = PseudoObservations(*state[:2]), PseudoObservations(*state[2:])
            following, trial = assessed(mixed(old, new, share[subjects.codes]))
            gain = following - elbo
            elbo, state = np.where(gain > 0, following, elbo), np.where((gain > 0)[subjects.codes], trial, state)
            share = np.where(gain > 0, np.minimum(1.5 * share, DAMPING), share / 4)
            if ((np.abs(gain) < _LEAST_GAIN) | (share < 0.01) & (gain > -0.01)).all():
                break
        return panel.with_pseudo(PseudoObservations(*state[2:]))

    def settled_at(self, panels: Panels, estimate: Estimate, values: Variances | None = None) -> Panels:
        covariance = covariance_of(estimate, panels.basis)._replace(values=values or estimate.variances)
        found = threaded(lambda panel: self.settled(panel, covariance, estimate.coefficients.mean).pseudo, panels)
        return panels.with_pseudo(pseudo for pseudo in found if pseudo is not None)

    def noise_variance(self, shared: Array) -> Array:
        return self.phi(shared)[..., 0] if self.family.additive else np.zeros(shared.shape[:-1])

    def normal_residuals(self, whitener: Whitener, z: Array, seed: int) -> Array:
        """Quantile residuals, each given its subject's other rows."""
        panel, (mean, variance) = whitener.panel, PredictorMoments.of(whitener, z[:, None])
        assert panel.pseudo is not None
        value, precision = panel.pseudo
        variance = variance / np.maximum(1 - precision * variance, 1e-9)
        others = self._predictive(whitener, mean - variance * precision * (value - mean), variance)
        return others.residuals(np.random.default_rng([seed, int(panel.members[0])]).random(len(panel)))

    def fitted(self, panel: Panel, covariance: Covariance, coefficients: Array, seed: int) -> tuple[Array, Array]:
        whitener = Whitener(covariance, panel)
        z = whitener.whiten(panel.residuals(coefficients)[:, None])
        mean = self._predictive(whitener, *PredictorMoments.of(whitener, z)).mean()
        if self.family.additive:
            mean = panel.rows.y + panel.design.response_scale * (mean - panel.observed.y[:, 0])
        return mean, self.normal_residuals(whitener, z[:, 0], seed)

    def responses(self, panel: Panel, shared: Array, eta: Array, rng: np.random.Generator) -> Array:
        pairs = zip(eta[:, :, None] + panel.offset, self.phi(shared), strict=True)
        return np.array([self.family.draw(panel.observed, own, phi, rng)[:, 0] for own, phi in pairs], dtype=float)

    def subject_log_likelihood(
        self, panel: Panel, estimate: Estimate, draws: Samples, rng: np.random.Generator
    ) -> Array:
        """At each draw it is the subject's ELBO, plus the gap between the two.

        That changes little from draw to draw, so it is found once, by importance sampling at the estimate.
        """
        x, elbos = panel.expanded(estimate.coefficients.support), []
        for run in runs(np.hstack([draws.shared, draws.components.reshape(len(draws.shared), -1)]), 100):
            values = estimate.variances._replace(shared=draws.shared[run.start])
            whitener = Whitener(Covariance(estimate.parts, values, draws.components[run.start]), panel)
            whitened = whitener.whiten(panel.target[:, None] - x @ draws.coefficients[run].T)
            elbos.append(self._elbo(whitener, whitened)[0])
        whitener, fitted = (
            Whitener(covariance_of(estimate, panel.basis), panel),
            panel.fitted(estimate.coefficients.mean),
        )
        etas = (draw_predictor(whitener, fitted, _DRAWS, rng) for _ in range(_BATCHES))
        ratios = np.hstack([panel.subjects.sums(excess(self, panel, estimate.variances.shared, eta)) for eta in etas])
        return np.vstack(elbos) + logsumexp(ratios, axis=1) - np.log(ratios.shape[1]) - ratios.mean(axis=1)

    def _elbo(self, whitener: Whitener, whitened: Array) -> tuple[Array, PseudoObservations]:
        """Each subject's (n, I) for n columns of whitened residuals, and the last's better pseudo-observations."""
        panel, shared = whitener.panel, whitener.covariance.values.shared
        variance, remainders = PredictorMoments.of(whitener, whitened[:, :1]).variance, np.empty(whitened.shape)
        for k, noise in enumerate(whitener.noise(whitened).T):
            remainders[:, k], better = PredictorMoments(panel.target - noise, variance).assessed(self, panel, shared)
        return panel.subjects.sums(remainders - (whitened**2 + np.log(2 * np.pi)) / 2).T - whitener.log_det / 2, better

    def _predictive(self, whitener: Whitener, mean: Array, variance: Array) -> Predictive:
        panel, phi = whitener.panel, self.phi(whitener.covariance.values.shared)
        return Predictive(self.family, phi, panel.observed, mean + panel.offset[:, 0], np.sqrt(variance))
