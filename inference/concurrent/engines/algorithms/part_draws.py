"""The Gibbs sampler's move in the parameters of the residual's parts and sigma^2, given b and B.

It is Hamiltonian Monte Carlo (Neal 2011), with the scores and all the parts' effects integrated out.
"""

import numpy as np

from .....models.concurrent.parts import EFFECTS, Variances
from .....models.concurrent.prior import Prior
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from ...residual.whitened import WhitenedSummaries
from ...residual.whitener import Whitener
from .sampling import Position

_ACCEPTANCE = 0.75
_PATH, _MOST_STEPS = 1.6, 8
# No variance is believable this far out on the log scale, and the whitening would overflow.
_FURTHEST = 40.0


class PartDraws:
    """Moves the vector of the shared parameters, log sigma^2 and the subjects' log variances, in that order."""

    def __init__(self, summaries: WhitenedSummaries, prior: Prior, cov: Array, rng: np.random.Generator) -> None:
        self.panels, self.parts, self.prior, self.rng = summaries.panels, summaries.parts, prior, rng
        self._root, dof = np.linalg.cholesky(cov), self.parts.spread_dof
        self._own_sd = np.sqrt(2 / (dof + summaries.counts)) if dof else np.empty(0)
        self.step_size, self._adapted = (len(cov) + len(self._own_sd)) ** -0.25, 0

    def __call__(self, position: Position, adapt: bool = False) -> Position:
        (start, given, noise), rng, count = self.conditions(position), self.rng, len(self.parts.parameters)
        size, momentum = self.step_size * rng.uniform(0.7, 1.3), rng.standard_normal(len(start))
        x, (density, gradient) = start, self.log_density(start, given, noise)
        energy = density - momentum @ momentum / 2
        for _ in range(min(int(np.ceil(_PATH / self.step_size)), _MOST_STEPS)):
            momentum = momentum + size / 2 * self._scaled(gradient, self._root.T)
            x = x + size * self._scaled(momentum, self._root)
            if not np.abs(x).max() < _FURTHEST:
                density = -np.inf
                break
            density, gradient = self.log_density(x, given, noise)
            momentum = momentum + size / 2 * self._scaled(gradient, self._root.T)
        chance = float(np.exp(np.fmin(np.nan_to_num(density - momentum @ momentum / 2 - energy, nan=-np.inf), 0.0)))
        if adapt:
            self._adapted += 1
            self.step_size = min(self.step_size * np.exp((chance - _ACCEPTANCE) / self._adapted**0.6), 1.2)
        x = self._traded(x if rng.random() < chance else start, noise)
        return position._replace(tau=float(np.exp(-x[count])), variances=self._values(x))

    def conditions(self, position: Position) -> tuple[Array, list[tuple[Array, Array]], InverseGamma]:
        """The arguments of `log_density` at a position. The last is the law of sigma^2 given b alone."""
        slab = self.prior.coefficients
        variance = slab.chosen(slab.variances(position.slab_precision), position.states)
        active = np.flatnonzero(variance)
        noise = self.prior.noise.updated(len(active), (position.coefficients[active] ** 2 / variance[active]).sum())
        given = [
            (panel.residuals(position.coefficients)[:, None], panel.theta @ position.components)
            for panel in self.panels
        ]
        start = np.concatenate([position.variances.shared, [-np.log(position.tau)], position.variances.subjects])
        return start, given, noise

    def log_density(self, x: Array, given: list[tuple[Array, Array]], noise: InverseGamma) -> tuple[float, Array]:
        """Up to a constant, with its gradient. `given` holds each panel's residuals and the components at its rows."""
        values, count = self._values(x), len(self.parts.parameters)
        unit, pull = np.exp(-x[count] / 2), self.parts.prior_gradient(values)
        gradient = np.concatenate([pull.shared, [noise.scale * unit**2 - noise.shape], pull.subjects])
        density = self._log_prior(x, noise)
        for panel, (residuals, curves) in zip(self.panels, given, strict=True):
            whitener = Whitener(self.parts, values, panel, unit * curves)
            whitened = whitener.whiten(unit * residuals)
            shared, subjects, _ = whitener.derivatives(whitened)
            squares = float(np.vdot(whitened, whitened))
            density -= (len(panel) * x[count] + whitener.log_det.sum() + squares) / 2
            gradient[: count + 1] += np.append(shared[:-1], (squares - len(panel)) / 2 - shared[-1])
            if self.parts.spread_dof:
                gradient[count + 1 + panel.members] += subjects
        return density, gradient

    def _log_prior(self, x: Array, noise: InverseGamma) -> float:
        log_noise = x[len(self.parts.parameters)]
        return self.parts.log_prior(self._values(x)) - float(noise.shape * log_noise + noise.scale * np.exp(-log_noise))

    def _traded(self, x: Array, noise: InverseGamma) -> Array:
        """Metropolis steps that move a factor from every other variance to sigma^2, which the likelihood cannot see."""
        if not self.parts.spread_dof:
            return x
        direction, count = np.full(len(x), -1.0), len(self.parts.parameters)
        direction[: count + 1] = np.append(-1.0 * np.isin(np.arange(count), self.parts.places(*EFFECTS)), 1.0)
        for size in 2.4 * np.sqrt(2 / self.parts.spread_dof / len(self._own_sd)) * self.rng.standard_normal(4):
            if np.log(self.rng.random()) < self._log_prior(x + size * direction, noise) - self._log_prior(x, noise):
                x = x + size * direction
        return x

    def _values(self, x: Array) -> Variances:
        return Variances(x[: len(self.parts.parameters)], x[len(self.parts.parameters) + 1 :])

    def _scaled(self, vector: Array, root: Array) -> Array:
        return np.concatenate([root @ vector[: len(root)], self._own_sd * vector[len(root) :]])
