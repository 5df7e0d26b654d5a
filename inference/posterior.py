"""Posterior distributions of a vector of coefficients: a Gaussian, a mixture over models, or draws.

Each is zero outside its `support`. A "curve" is the linear function `weights @ b[coordinates]`, one row a time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..data.arrays import Array
from .evidence import Evidence, solve

_CALIBRATION_DRAWS = 8000


@dataclass(frozen=True)
class Posterior(ABC):
    """Attributes:
    size: the number of coefficients.
    support: (u,) the coefficients that can differ from zero.
    """

    size: int
    support: Array

    @cached_property
    def mean(self) -> Array:
        """(size,)"""
        result = np.zeros(self.size)
        result[self.support] = self._mean()
        return result

    @property
    @abstractmethod
    def covariance(self) -> Array:
        """(u, u)"""

    def band(self, coordinates: Array, weights: Array, tail: float) -> Array:
        """(2, T) the quantiles of a curve at `tail` and 1 - `tail`."""
        place, weights = self._on_support(coordinates, weights)
        return self._band(place, weights, tail) if len(place) else np.zeros((2, len(weights)))

    def sd(self, coordinates: Array, weights: Array) -> Array:
        """(T,) the standard deviation of a curve."""
        place, weights = self._on_support(coordinates, weights)
        return np.sqrt(np.maximum((weights @ self.covariance[np.ix_(place, place)] * weights).sum(axis=1), 0.0))

    def simultaneous_tail(self, coordinates: Array, weights: Array, level: float, seed: int) -> float:
        """The pointwise tail probability whose band holds a share `level` of whole curves."""
        place, weights = self._on_support(coordinates, weights)
        if not len(place):
            return (1 - level) / 2
        curves = self._curves(place, weights, np.random.default_rng(seed))
        depth = np.full(curves.shape[1], curves.shape[1])
        for values in curves:  # how many draws are at least as extreme, at the time where a curve is most so
            order = np.argsort(values)
            ranked = values[order]
            extreme = np.minimum(
                np.searchsorted(ranked, ranked, "right"), len(ranked) - np.searchsorted(ranked, ranked)
            )
            depth[order] = np.minimum(depth[order], extreme)
        return min(float(np.quantile(depth, 1 - level, method="lower") - 0.5) / len(depth), (1 - level) / 2)

    @abstractmethod
    def _mean(self) -> Array: ...

    @abstractmethod
    def _band(self, place: Array, weights: Array, tail: float) -> Array: ...

    @abstractmethod
    def _curves(self, place: Array, weights: Array, rng: np.random.Generator) -> Array:
        """(T, draws)"""

    def _on_support(self, coordinates: Array, weights: Array) -> tuple[Array, Array]:
        _, place, column = np.intersect1d(self.support, coordinates, assume_unique=True, return_indices=True)
        return place, weights[:, column]


@dataclass(frozen=True)
class Draws(Posterior):
    """`values` (draws, u) from a sampler."""

    values: Array

    @classmethod
    def of(cls, values: Array) -> "Draws":
        support = np.flatnonzero(values.any(axis=0))
        return cls(values.shape[1], support, values[:, support])

    @cached_property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.values, rowvar=False))

    def _mean(self) -> Array:
        return self.values.mean(axis=0)

    def _band(self, place: Array, weights: Array, tail: float) -> Array:
        return np.quantile(weights @ self.values[:, place].T, [tail, 1 - tail], axis=1)

    def _curves(self, place: Array, weights: Array, rng: np.random.Generator) -> Array:
        return weights @ self.values[:, place].T


class Part(NamedTuple):
    """One Gaussian of a mixture: N(mean, root'root) on the positions `active` of the support, zero elsewhere."""

    weight: float
    active: Array
    mean: Array
    root: Array


class Gaussians(Posterior):
    """A weighted sum of Gaussian `parts`."""

    @property
    @abstractmethod
    def parts(self) -> list[Part]: ...

    @cached_property
    def covariance(self) -> Array:
        second = np.zeros((len(self.support), len(self.support)))
        means = np.zeros((len(self.parts), len(self.support)))
        for row, part in zip(means, self.parts, strict=True):
            second[np.ix_(part.active, part.active)] += part.weight * part.root.T @ part.root
            row[part.active] = part.mean
        means -= self.mean[self.support]
        return second + means.T * [part.weight for part in self.parts] @ means

    def sample_with_density(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Independent draws: the part (n,), the coefficients (n, u), and the log density (n,) of both."""
        chosen = rng.choice(len(self.parts), n, p=[part.weight for part in self.parts])
        draws, log_density = np.zeros((n, len(self.support))), np.empty(n)
        for number, part in enumerate(self.parts):
            own = np.flatnonzero(chosen == number)
            noise = rng.standard_normal((len(own), len(part.mean)))
            draws[np.ix_(own, part.active)] = part.mean + noise @ part.root
            log_density[own] = (
                np.log(part.weight) - (noise**2 + np.log(2 * np.pi * part.root.diagonal() ** 2)).sum(axis=1) / 2
            )
        return chosen, draws, log_density

    def _mean(self) -> Array:
        result = np.zeros(len(self.support))
        for part in self.parts:
            result[part.active] += part.weight * part.mean
        return result

    def _restricted(self, place: Array) -> list[Part]:
        """The parts' marginals at `place`, with `active` counted within it. Those that are zero there are omitted."""
        position = np.full(len(self.support), -1)
        position[place] = np.arange(len(place))
        parts = []
        for part in self.parts:
            inside = np.flatnonzero(position[part.active] >= 0)
            if len(inside):
                parts.append(Part(part.weight, position[part.active[inside]], part.mean[inside], part.root[:, inside]))
        return parts

    def _band(self, place: Array, weights: Array, tail: float) -> Array:
        parts = self._restricted(place)
        share = np.array([part.weight for part in parts])
        if share.sum() <= tail:
            return np.zeros((2, len(weights)))
        mean = np.array([weights[:, part.active] @ part.mean for part in parts])
        sd = np.array([np.linalg.norm(part.root @ weights[:, part.active].T, axis=0) for part in parts])
        return np.array([_lower_quantile(share, mean, sd, tail), -_lower_quantile(share, -mean, sd, tail)]) + 0.0

    def _curves(self, place: Array, weights: Array, rng: np.random.Generator) -> Array:
        n = _CALIBRATION_DRAWS
        parts = self._restricted(place)
        share = np.array([part.weight for part in parts] + [0.0])
        draws, start = np.zeros((n, len(place))), 0
        for part, count in zip(parts, rng.multinomial(n, share / max(share.sum(), 1.0)), strict=False):
            root = np.linalg.qr(part.root, mode="r") if len(part.root) > len(part.mean) else part.root
            draws[start : start + count, part.active] = part.mean + rng.standard_normal((count, len(root))) @ root
            start += count
        return weights @ draws.T


@dataclass(frozen=True)
class Gaussian(Gaussians):
    """N(location, root'root)"""

    location: Array
    root: Array

    @classmethod
    def of(cls, location: Array, root: Array) -> "Gaussian":
        return cls(len(location), np.arange(len(location)), location, root)

    @cached_property
    def parts(self) -> list[Part]:
        return [Part(1.0, np.arange(self.size), self.location, self.root)]


@dataclass(frozen=True)
class Mixture(Gaussians):
    """The exact posteriors of M models that share one likelihood, exp(tau (vector'b - b'matrix b / 2)).

    Attributes:
        weights: (M,)
        variances: (M, u) prior variances, times tau; zero where a model leaves a coefficient out.
    """

    matrix: Array
    vector: Array
    tau: float
    weights: Array
    variances: Array

    @classmethod
    def of(cls, evidence: Evidence, states: Array, weights: Array) -> "Mixture":
        variances = evidence.prior.chosen(evidence.variances, states)
        support = np.flatnonzero(variances.any(axis=0))
        matrix, vector = evidence.information.square(support), evidence.information.vector[support]
        return cls(variances.shape[1], support, matrix, vector, evidence.tau, weights, variances[:, support])

    @cached_property
    def parts(self) -> list[Part]:
        parts = []
        for weight, variance in zip(self.weights, self.variances, strict=True):
            active = np.flatnonzero(variance)
            solution = solve(self.matrix[active][:, active], self.vector[active], variance[active], self.tau)
            parts.append(Part(weight, active, solution.mean, solution.root / np.sqrt(self.tau)))
        return parts


def _lower_quantile(share: Array, mean: Array, sd: Array, tail: float) -> Array:
    """A quantile, at each time, of normals (M, T) with these shares, mixed with a point mass at zero for the rest."""
    atom, sd = max(1 - share.sum(), 0.0), np.maximum(sd, 1e-150)
    if len(share) == 1 and atom < 1e-12:
        return mean[0] + ndtri(tail) * sd[0]
    below_zero = share @ ndtr(-mean / sd)
    # Past the atom, the normals need only supply what it leaves.
    target = np.clip(np.where(below_zero >= tail, tail, tail - atom), 1e-12, share.sum() * (1 - 1e-12))
    each = mean + ndtri(target / share.sum()) * sd
    low, high = each.min(axis=0), each.max(axis=0)
    for _ in range(36):
        middle = (low + high) / 2
        above = share @ ndtr((middle - mean) / sd) >= target
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return np.where((below_zero < tail) & (tail <= below_zero + atom), 0.0, (low + high) / 2)
