"""The Gibbs sampler's move in the parameters of the residual's parts and sigma^2, given b and B.

It is Hamiltonian Monte Carlo (Neal 2011), with the scores and all the parts' effects integrated out.
"""

from dataclasses import dataclass, field

import numpy as np

from ....models.concurrent import Covariance, Panel, Panels, Prior, Variances, Whitener
from ....models.concurrent.covariance.derivatives import density_gradient, parameter_changes
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ..statistics import Statistics
from .position import Position

_ACCEPTANCE = 0.75
_PATH, _MOST_STEPS = 1.8, 8
# No variance is believable this far out on the log scale, and the whitening would overflow.
_FURTHEST = 40.0
_RESCALED_AT = (30, 70, 150, 350)
_MOST_BOUNCES = 100
# B, and each panel with its residuals.
Conditions = tuple[Array, list[tuple[Panel, Array]]]


@dataclass
class WarmUp:
    """What warm-up learns: the step size, and the root of the shared coordinates' covariance.

    Attributes:
        unit: The SD that each effect's coordinate is measured in.
        own_sd: (I,) that of each subject's log variance, given the shared coordinates.
        follow: (I, d + 1) by how much it falls as they rise.
        seen: The shared coordinates at each iteration of the warm-up.
        information: The sum over those iterations of `VarianceDraws._subject_information`.
    """

    size: float
    root: Array
    unit: Array
    own_sd: Array
    follow: Array
    seen: list[Array] = field(default_factory=list)
    information: Array | float = 0.0


class VarianceDraws:
    """Moves the vector of the shared parameters, log sigma^2 and the subjects' log variances, in that order.

    An effect moves as asinh(SD / unit), and bounces off zero. On the log scale, a variance that may be zero has a long
    flat tail and a wall, and no step size suits both. `centre` and `cov` are guesses at the posterior's.
    """

    def __init__(
        self, statistics: Statistics, prior: Prior, centre: Array, cov: Array, rng: np.random.Generator
    ) -> None:
        self.parts, self.prior, self.rng = statistics.parts, prior, rng
        self._effects, self._noise = list(self.parts.effects), len(cov) - 1
        self._moving = np.delete(
            np.arange(len(cov)), [*statistics.likelihood.places, *[self._noise] * prior.noise_is_known]
        )
        root = self._root(cov)
        root[self._effects] = (root[self._effects] + root[-1]) * np.tanh(1.0) / 2
        unit = np.exp((centre[self._effects] + centre[-1]) / 2) / np.sinh(1.0)
        own_sd = self.parts.scales.posterior_sd(statistics.counts)
        size = (max(len(self._moving), 1) + len(own_sd)) ** -0.25
        self.stride = WarmUp(size, root, unit, own_sd, np.zeros((len(own_sd), len(cov))))

    def __call__(self, position: Position, panels: Panels, adapt: bool = False) -> Position:
        if not len(self._moving):
            return position
        (start, given, noise), rng, stride = self.conditions(position, panels), self.rng, self.stride
        size, momentum = stride.size * rng.uniform(0.7, 1.3), rng.standard_normal(len(start))
        u = first = self.warped(start)
        density, gradient = self.warped_density(first, given, noise)
        energy = density - momentum @ momentum / 2
        for _ in range(min(int(np.ceil(_PATH / stride.size)), _MOST_STEPS)):
            u, momentum = self._drifted(u, momentum + size / 2 * self._force(gradient), size)
            if not (np.abs(u).max() < _FURTHEST and (u[self._effects] < _FURTHEST / 2).all()):
                density = -np.inf
                break
            density, gradient = self.warped_density(u, given, noise)
            momentum = momentum + size / 2 * self._force(gradient)
        chance = float(np.exp(np.fmin(np.nan_to_num(density - momentum @ momentum / 2 - energy, nan=-np.inf), 0.0)))
        u = u if rng.random() < chance else first
        if adapt:
            self._adapt(u, given, chance)
        x = self._traded(self._unwarped(u), noise)
        return position._replace(tau=float(np.exp(-x[self._noise])), variances=self._values(x))

    def warped(self, x: Array) -> Array:
        """The vector in the coordinates that move."""
        u = x.copy()
        u[self._effects] = np.arcsinh(np.exp((x[self._effects] + x[self._noise]) / 2) / self.stride.unit)
        return u

    def warped_density(self, u: Array, given: Conditions, noise: InverseGamma) -> tuple[float, Array]:
        """`log_density` in those coordinates, with its gradient."""
        (density, gradient), own = self.log_density(self._unwarped(u), given, noise), u[self._effects]
        gradient[self._noise] -= gradient[self._effects].sum()
        gradient[self._effects] = 2 * gradient[self._effects] / np.tanh(own) - 2 / np.sinh(2 * own)
        return density - float(np.log(np.tanh(own)).sum()), gradient

    def _unwarped(self, u: Array) -> Array:
        x = u.copy()
        x[self._effects] = 2 * np.log(self.stride.unit * np.sinh(u[self._effects])) - u[self._noise]
        return x

    def _drifted(self, u: Array, momentum: Array, time: float) -> tuple[Array, Array]:
        """Move in a straight line, reflected wherever an effect reaches zero. A runaway ends at infinity."""
        root, momentum = self.stride.root, momentum.copy()
        for _ in range(_MOST_BOUNCES):
            velocity = self._velocity(momentum)
            until = np.append(u[self._effects] / np.maximum(-velocity[self._effects], 1e-100), time)
            first = int(until.argmin())
            u, time = u + until[first] * velocity, time - until[first]
            if first == len(self._effects):
                return u, momentum
            normal = root[self._effects[first]]
            momentum[: len(root)] -= 2 * velocity[self._effects[first]] / (normal @ normal) * normal
            u[self._effects[first]] = 1e-30
        return u + np.inf, momentum

    def _adapt(self, u: Array, given: Conditions, chance: float) -> None:
        """Tune the step size, and now and then move the covariance toward that of the draws."""
        stride, shared = self.stride, u[: len(self.stride.root)]
        stride.seen.append(shared)
        if self.parts.scales:
            stride.information = stride.information + self._subject_information(u, given)
            mean = np.asarray(stride.information) / len(stride.seen)
            stride.own_sd, stride.follow = mean[:, -1] ** -0.5, mean[:, :-1] / mean[:, -1:]
        stride.size = min(stride.size * np.exp((chance - _ACCEPTANCE) / (2 + len(stride.seen)) ** 0.6), 1.2)
        if len(stride.seen) in _RESCALED_AT:
            draws = np.array(stride.seen[len(stride.seen) // 4 :])
            share = len(draws) / (len(draws) + 10 + 8 * len(shared))
            cov = share * np.cov(draws, rowvar=False) + (1 - share) * stride.root @ stride.root.T
            stride.root = self._root(cov)

    def _subject_information(self, u: Array, given: Conditions) -> Array:
        """The average information (I, d + 2) of each subject's log variance with the shared coordinates and itself."""
        x, found = self._unwarped(u), []
        values, unit = self._values(x), np.exp(-x[self._noise] / 2)
        for panel, residuals in given[1]:
            whitener = Whitener(Covariance(self.parts, values, unit * given[0]), panel)
            changes = parameter_changes(whitener, whitener.whiten(unit * residuals))
            found.append(panel.subjects.sums(changes * changes[:, -1:]) / 2)
        information = np.vstack(found)
        information[:, self._noise] = information[:, -1]  # the effects' coordinates do not move with sigma^2
        information[:, self._effects] *= 2 / np.tanh(u[self._effects])
        information[:, -1] += self.parts.scales.curvature(values.subjects)
        return information

    def _root(self, cov: Array) -> Array:
        root, block = np.zeros(cov.shape), np.ix_(self._moving, self._moving)
        root[block] = np.linalg.cholesky(cov[block])
        return root

    def conditions(self, position: Position, panels: Panels) -> tuple[Array, Conditions, InverseGamma]:
        """The arguments of `log_density` at a position. The last is the distribution of sigma^2 given b alone."""
        slab = self.prior.coefficients
        variance = slab.model_variances(position.states, position.slab_precision)
        active = np.flatnonzero(variance)
        noise = self.prior.noise.updated(len(active), (position.coefficients[active] ** 2 / variance[active]).sum())
        given = position.components, [(panel, panel.residuals(position.coefficients)[:, None]) for panel in panels]
        start = np.concatenate([position.variances.shared, [-np.log(position.tau)], position.variances.subjects])
        return start, given, noise

    def log_density(self, x: Array, given: Conditions, noise: InverseGamma) -> tuple[float, Array]:
        """Up to a constant, with its gradient."""
        values, count = self._values(x), len(self.parts.parameters)
        unit, pull = np.exp(-x[count] / 2), self.parts.prior_gradient(values)
        gradient = np.concatenate([pull.shared, [noise.scale * unit**2 - noise.shape], pull.subjects])
        density = self._log_prior(x, noise)
        for panel, residuals in given[1]:
            whitener = Whitener(Covariance(self.parts, values, unit * given[0]), panel)
            whitened = whitener.whiten(unit * residuals)
            shared, subjects = density_gradient(whitener, whitened)
            squares = float(np.vdot(whitened, whitened))
            density -= (len(panel) * x[count] + whitener.log_det.sum() + squares) / 2
            gradient[: count + 1] += np.append(shared[:-1], (squares - len(panel)) / 2 - shared[-1])
            if self.parts.scales:
                gradient[count + 1 + panel.members] += subjects
        return density, gradient

    def _log_prior(self, x: Array, noise: InverseGamma) -> float:
        log_noise = x[len(self.parts.parameters)]
        return self.parts.log_prior(self._values(x)) - float(noise.shape * log_noise + noise.scale * np.exp(-log_noise))

    def _traded(self, x: Array, noise: InverseGamma) -> Array:
        """Move a factor from every other variance to sigma^2, which the likelihood cannot see.

        It is proposed from the subjects' prior, under which it is gamma, and the other priors accept it or not.
        """
        if not self.parts.scales:
            return x
        direction, count = np.full(len(x), -1.0), len(self.parts.parameters)
        direction[: count + 1] = np.append(-1.0 * np.isin(np.arange(count), self._effects), 1.0)
        subjects, half = x[count + 1 :], self.parts.scales.dof / 2
        moved = x + direction * np.log(self.rng.standard_gamma(half * len(subjects)) / half / np.exp(-subjects).sum())
        before, after = (self._log_prior(np.append(own[: count + 1], subjects), noise) for own in (x, moved))
        return moved if np.log(self.rng.random()) < after - before else x

    def _values(self, x: Array) -> Variances:
        return Variances(x[: len(self.parts.parameters)], x[len(self.parts.parameters) + 1 :])

    def _velocity(self, momentum: Array) -> Array:
        stride, count = self.stride, len(self.stride.root)
        shared = stride.root @ momentum[:count]
        return np.concatenate([shared, stride.own_sd * momentum[count:] - stride.follow @ shared])

    def _force(self, gradient: Array) -> Array:
        """The transpose of `_velocity`."""
        stride, (shared, own) = self.stride, np.split(gradient, [len(self.stride.root)])
        return np.concatenate([(shared - own @ stride.follow) @ stride.root, stride.own_sd * own])
