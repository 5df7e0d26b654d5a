"""Posterior distributions of a vector of coefficients: a Gaussian, a mixture over models, or draws.

Each is zero outside its `support`. A "curve" is the linear function `weights @ b[coordinates]`, one row a time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from ..support.arrays import Array
from ..support.errors import DataError
from .selection import DenseInformation, Evidence, solve

_CALIBRATION_DRAWS = 4000
# Beyond this, Student's tails would widen a band by less than 1%.
_NORMAL_DOF = 200


@dataclass(frozen=True)
class Posterior(ABC):
    """The posterior distribution of a vector `b` of coefficients.

    Attributes:
        size: The number of coefficients.
        support: The positions of the `u` coefficients that can differ from zero.
    """

    size: int
    support: Array

    @cached_property
    def mean(self) -> Array:
        """The posterior mean of all `size` coefficients, which is zero outside the support."""
        result = np.zeros(self.size)
        result[self.support] = self._mean()
        return result

    @property
    @abstractmethod
    def covariance(self) -> Array:
        """The posterior covariance matrix `(u, u)` of the coefficients on the support."""

    def band(self, coordinates: Array, weights: Array, tail: float) -> Array:
        """Compute an equal-tailed pointwise band for a curve.

        Args:
            coordinates: The positions of the `d` coefficients that make the curve.
            weights: A matrix `(T, d)` such that the curve at `T` times is `weights @ b[coordinates]`.
            tail: The probability to leave out on each side, such as 0.025.

        Returns:
            The quantiles at `tail` and at `1 - tail`, of shape `(2, T)`.
        """
        place, weights = self._on_support(coordinates, weights)
        return self._band(place, weights, tail) if len(place) else np.zeros((2, len(weights)))

    def sd(self, coordinates: Array, weights: Array) -> Array:
        """Compute the posterior standard deviation of a curve.

        Args:
            coordinates: The positions of the `d` coefficients that make the curve.
            weights: A matrix `(T, d)` such that the curve at `T` times is `weights @ b[coordinates]`.

        Returns:
            The standard deviation at each of the `T` times.
        """
        place, weights = self._on_support(coordinates, weights)
        return np.sqrt(np.maximum((weights @ self.covariance[np.ix_(place, place)] * weights).sum(axis=1), 0.0))

    def simultaneous_tail(self, coordinates: Array, weights: Array, level: float, seed: int) -> float:
        """Find how far a pointwise band must be widened to hold whole curves.

        Args:
            coordinates: The positions of the `d` coefficients that make the curve.
            weights: A matrix `(T, d)` such that the curve at `T` times is `weights @ b[coordinates]`.
            level: The share of whole curves that the band must hold.
            seed: The seed of the curves that are drawn to calibrate it.

        Returns:
            The `tail` to pass to `band`, which is at most `(1 - level) / 2`.
        """
        place, weights = self._on_support(coordinates, weights)
        pointwise = (1 - level) / 2
        if not len(place):
            return pointwise
        curves = self._curves(place, weights, seed)
        return min(_envelope_tail(curves, level), pointwise)

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the coefficients on the support.

        Args:
            n: How many draws to take. `Draws` gives its own, however many they are.
            rng: The source of randomness.

        Returns:
            A row for each draw.
        """

    @abstractmethod
    def _mean(self) -> Array: ...

    @abstractmethod
    def _band(self, place: Array, weights: Array, tail: float) -> Array: ...

    @abstractmethod
    def _curves(self, place: Array, weights: Array, seed: int) -> Array:
        """Draws of a curve (T, draws), on which a simultaneous band is calibrated."""

    def _on_support(self, coordinates: Array, weights: Array) -> tuple[Array, Array]:
        _, place, column = np.intersect1d(self.support, coordinates, assume_unique=True, return_indices=True)
        return place, weights[:, column]


@dataclass(frozen=True)
class Draws(Posterior):
    """A posterior that is known through a sampler's draws. `Draws.of` builds one.

    Attributes:
        size: The number of coefficients.
        support: The positions of the `u` coefficients that can differ from zero.
        values: The draws on the support, of shape `(draws, u)`.
    """

    values: Array

    @classmethod
    def of(cls, values: Array) -> "Draws":
        """Build the posterior from draws of every coefficient.

        Args:
            values: A row for each draw, and a column for each coefficient.

        Returns:
            The posterior, whose support leaves out the coefficients that are zero in every draw.
        """
        support = np.flatnonzero(values.any(axis=0))
        return cls(values.shape[1], support, values[:, support])

    @cached_property
    def covariance(self) -> Array:
        """The sample covariance matrix `(u, u)` of the draws on the support."""
        return np.atleast_2d(np.cov(self.values, rowvar=False))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Give the sampler's own draws.

        Args:
            n: Ignored, since all the draws are given.
            rng: Ignored, since nothing new is drawn.

        Returns:
            `values`, with a row for each draw.
        """
        return self.values

    def _mean(self) -> Array:
        return self.values.mean(axis=0)

    def _band(self, place: Array, weights: Array, tail: float) -> Array:
        return np.quantile(weights @ self.values[:, place].T, [tail, 1 - tail], axis=1)

    def _curves(self, place: Array, weights: Array, seed: int) -> Array:
        return weights @ self.values[:, place].T


@dataclass(frozen=True)
class Student(Posterior):
    """A multivariate t distribution on the support, with this location and scale matrix."""

    location: Array
    scale: Array
    dof: int

    @property
    def covariance(self) -> Array:
        """The scale matrix, from which the bands are made."""
        return self.scale

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw `n` rows of the coefficients on the support."""
        return self._draws(np.arange(len(self.support)), n, rng).T

    def _mean(self) -> Array:
        return self.location

    def _band(self, place: Array, weights: Array, tail: float) -> Array:
        half = -stdtrit(self.dof, tail) * self.sd(self.support[place], weights)
        return weights @ self.location[place] + np.array([-half, half])

    def _curves(self, place: Array, weights: Array, seed: int) -> Array:
        return weights @ self._draws(place, _CALIBRATION_DRAWS, np.random.default_rng(seed))

    def _draws(self, place: Array, n: int, rng: np.random.Generator) -> Array:
        values, vectors = np.linalg.eigh(self.scale[np.ix_(place, place)])
        noise = rng.standard_normal((len(place), n)) * np.sqrt(self.dof / rng.chisquare(self.dof, n))
        return self.location[place, None] + vectors * np.sqrt(np.maximum(values, 0.0)) @ noise


class Normal(NamedTuple):
    """One Gaussian of a mixture: N(mean, root'root) on the positions `active` of the support, zero elsewhere."""

    weight: float
    active: Array
    mean: Array
    root: Array

    def log_density(self, draws: Array) -> Array:
        """The log of the weight times the density of the active coefficients, at draws (n, u)."""
        upper = np.asarray(np.linalg.qr(self.root, mode="r"))
        noise = np.linalg.solve(upper.T, (draws[:, self.active] - self.mean).T)
        return np.log(self.weight) - ((noise**2).sum(axis=0) + np.log(2 * np.pi * upper.diagonal() ** 2).sum()) / 2


class Gaussians(Posterior):
    """A weighted sum of Gaussian `parts`: each of some `normals`, with its errors times each of the `scales`."""

    @property
    @abstractmethod
    def normals(self) -> list[Normal]:
        """The Gaussians before any scaling, whose weights add up to 1."""

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """Weights (n,), and factors (n, u) on the coefficients' errors."""
        return np.ones(1), np.ones((1, len(self.support)))

    @cached_property
    def parts(self) -> list[Normal]:
        """The Gaussians of the sum, whose weights add up to 1."""
        return [
            Normal(weight * share, active, mean, root * scale[active])
            for weight, active, mean, root in self.normals
            for share, scale in zip(*self.scales, strict=True)
        ]

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix `(u, u)` on the support, within and between the parts."""
        within, (shares, scales) = np.zeros((len(self.support), len(self.support))), self.scales
        for weight, active, _, root in self.normals:
            within.ravel()[(active[:, None] * len(within) + active).ravel()] += weight * (root.T @ root).ravel()
        means = self._means - self.mean[self.support]
        return within * (scales.T * shares @ scales) + means.T * self._weights @ means

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the coefficients on the support independently.

        Args:
            n: How many draws to take.
            rng: The source of randomness.

        Returns:
            The draws, of shape `(n, u)`.
        """
        return rng.permutation(self._draws(n, rng).T)

    def sample_with_density(self, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Draw independently, with the densities that importance sampling needs.

        Args:
            n: How many draws to take.
            rng: The source of randomness.

        Returns:
            Each draw's part `(n,)`, its coefficients `(n, u)`, and the joint log density `(n,)` of both.
        """
        chosen, draws = self.sample_by_part(n, rng)
        log_density = np.empty(n)
        for number in np.unique(chosen):
            log_density[chosen == number] = self.parts[number].log_density(draws[chosen == number])
        return chosen, draws, log_density

    def sample_by_part(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw independently, and say from which Gaussian each draw came.

        Args:
            n: How many draws to take.
            rng: The source of randomness.

        Returns:
            Each draw's part `(n,)`, and its coefficients `(n, u)`.
        """
        chosen = rng.choice(len(self.parts), n, p=[part.weight for part in self.parts])
        draws = np.zeros((n, len(self.support)))
        for number, part in enumerate(self.parts):
            own = np.flatnonzero(chosen == number)
            draws[np.ix_(own, part.active)] = part.mean + rng.standard_normal((len(own), len(part.root))) @ part.root
        return chosen, draws

    @cached_property
    def _weights(self) -> Array:
        return np.array([normal.weight for normal in self.normals])

    @cached_property
    def _means(self) -> Array:
        """Those (M, u) of the `normals`."""
        means = np.zeros((len(self.normals), len(self.support)))
        for row, normal in zip(means, self.normals, strict=True):
            row[normal.active] = normal.mean
        return means

    @cached_property
    def _is_active(self) -> Array:
        marks = np.zeros(self._means.shape, dtype=bool)
        for row, normal in zip(marks, self.normals, strict=True):
            row[normal.active] = True
        return marks

    def _mean(self) -> Array:
        return self._weights @ self._means

    def _band(self, place: Array, weights: Array, tail: float) -> Array:
        present, (shares, scales) = np.flatnonzero(self._is_active[:, place].any(axis=1)), self.scales
        if self._weights[present].sum() <= tail:
            return np.zeros((2, len(weights)))
        # However many coefficients and times a curve has, it has few directions, and a model's covariance is theirs.
        left, sizes, right = np.linalg.svd(weights, full_matrices=False)
        rank = max(int((sizes > 1e-12 * sizes[0]).sum()), 1)
        left, directions = weights @ right[:rank].T, np.zeros((len(self.support), len(shares), rank))
        directions[place] = scales.T[place, :, None] * right[:rank].T[:, None]
        blocks = np.empty((len(present), len(shares), rank, rank))
        for block, (_, active, _, root) in zip(blocks, (self.normals[k] for k in present), strict=True):
            own = (root @ directions[active].reshape(len(active), -1)).reshape(len(root), -1, rank).transpose(1, 0, 2)
            np.matmul(own.mT, own, out=block)
        variance = np.einsum("ptr,tr->pt", left @ blocks.reshape(-1, rank, rank), left)
        mean = np.repeat(self._means[present][:, place] @ weights.T, len(shares), axis=0)
        share, sd = np.outer(self._weights[present], shares).ravel(), np.sqrt(np.maximum(variance, 1e-200))
        return np.array([_lower_quantile(share, mean, sd, tail), -_lower_quantile(share, -mean, sd, tail)]) + 0.0

    def _curves(self, place: Array, weights: Array, seed: int) -> Array:
        if seed not in self._known_draws:
            self._known_draws[seed] = self._draws(_CALIBRATION_DRAWS, np.random.default_rng(seed))
        return weights @ self._known_draws[seed][place]

    @cached_property
    def _known_draws(self) -> dict[int, Array]:
        return {}

    def _draws(self, n: int, rng: np.random.Generator) -> Array:
        """(u, n) draws, in the order of their `normals`."""
        draws, start, (shares, scales) = np.zeros((len(self.support), n)), 0, self.scales
        counts, scale = rng.multinomial(n, self._weights / self._weights.sum()), rng.choice(len(shares), n, p=shares)
        for (_, active, mean, root), count in zip(self.normals, counts, strict=True):
            errors = rng.standard_normal((count, len(root))) @ root * scales[:, active][scale[start : start + count]]
            draws[active, start : start + count] = (mean + errors).T
            start += count
        return draws


@dataclass(frozen=True)
class Widened(Gaussians):
    """Another sum of Gaussians, with each coefficient's error multiplied by one of the `factors` (u,)."""

    plain: Gaussians
    factors: Array

    @property
    def normals(self) -> list[Normal]:
        return self.plain.normals

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        return self.plain.scales[0], self.plain.scales[1] * self.factors


@dataclass(frozen=True)
class Among(Gaussians):
    """Another sum of Gaussians, given that it is one of the `chosen` (M,) of its `normals`."""

    plain: Gaussians
    chosen: Array

    @cached_property
    def normals(self) -> list[Normal]:
        kept = list(compress(self.plain.normals, self.chosen))
        total = sum(normal.weight for normal in kept)
        return [normal._replace(weight=normal.weight / total) for normal in kept]

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        return self.plain.scales


@dataclass(frozen=True)
class Gaussian(Gaussians):
    """The normal posterior `N(location, root'root)`. `Gaussian.of` builds one.

    Attributes:
        size: The number of coefficients.
        support: The positions of the `u` coefficients that can differ from zero.
        location: The mean vector.
        root: A matrix with a column for each coefficient, such that `root.T @ root` is the covariance.
    """

    location: Array
    root: Array

    @classmethod
    def of(cls, location: ArrayLike, root: ArrayLike) -> "Gaussian":
        """Build the posterior from its mean and a root of its covariance.

        Args:
            location: The mean of every coefficient.
            root: A matrix with a column for each coefficient, such that `root.T @ root` is the covariance.

        Returns:
            The posterior, with every coefficient in its support.

        Raises:
            DataError: The two shapes do not match.
        """
        location, root = np.asarray(location), np.asarray(root)
        if location.ndim != 1 or root.shape[1:] != location.shape:
            raise DataError(
                f"A mean of shape {location.shape} and a root of shape {root.shape} make no Gaussian. Give a vector, "
                "and a matrix with a column for each of its entries, such that root'root is the covariance."
            )
        return cls(len(location), np.arange(len(location)), location, root)

    @cached_property
    def normals(self) -> list[Normal]:
        """This Gaussian as the only part of a mixture, with weight 1."""
        return [Normal(1.0, np.arange(self.size), self.location, self.root)]

    def _curves(self, place: Array, weights: Array, seed: int) -> Array:
        root = np.asarray(np.linalg.qr(self.root[:, place], mode="r"))  # there may be thousands of other coefficients
        errors = root.T @ np.random.default_rng(seed).standard_normal((len(root), _CALIBRATION_DRAWS))
        return weights @ (self.location[place, None] + errors)


@dataclass(frozen=True)
class Mixture(Gaussians):
    """The exact posteriors of M models that share one likelihood, exp(tau (vector'b - b'matrix b / 2)).

    Attributes:
        weights: (M,) the models' posterior probabilities.
        variances: (M, u) prior variances, times tau; zero where a model leaves a coefficient out.
        dof: (u,) the degrees of freedom of each coefficient's variance, where few subjects leave that uncertain.
        widening: A factor on the variances, where the rows' weights are themselves estimates.
        response: (r, u) a root of the covariance that is added because the likelihood itself is uncertain.
    """

    matrix: Array
    vector: Array
    tau: float
    weights: Array
    variances: Array
    dof: Array | None = None
    widening: float = 1.0
    response: Array | None = None

    @classmethod
    def of(cls, evidence: Evidence, states: Array, slab_precision: Array, weights: Array) -> "Mixture":
        """Mix the models with these states (M, T), slab precisions (M, G) and weights (M,)."""
        variances = evidence.prior.variances_of(states, slab_precision)
        support = np.flatnonzero(variances.any(axis=0))
        matrix, vector = evidence.information.square(support), evidence.information.vector[support]
        return cls(variances.shape[1], support, matrix, vector, evidence.tau, weights, variances[:, support])

    @cached_property
    def normals(self) -> list[Normal]:
        """Each model's exact posterior, with its weight."""
        normals, information = [], DenseInformation(self.matrix, self.vector)
        for weight, variance in zip(self.weights, self.variances, strict=True):
            active = np.flatnonzero(variance)
            mean, root, _ = solve(information.square(active), self.vector[active], variance[active], self.tau)
            root /= np.sqrt(self.tau)
            root = root if self.response is None else np.vstack([root, self.response[:, active]])
            normals.append(Normal(weight, active, mean, root))
        return normals

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """Weights (n,) and factors (n, u) on the coefficients' errors, a quadrature that gives them Student's t tails.

        A variance with `dof` degrees of freedom is estimated at its mode, which is its sum of squares over `dof` + 1.
        """
        if self.dof is None or self.dof.min(initial=np.inf) > _NORMAL_DOF:
            return np.ones(1), np.full((1, len(self.support)), np.sqrt(self.widening))
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if self.dof.min() < 12 else 2)
        return weights / weights.sum(), np.sqrt(self.widening * (self.dof + 1) / chdtri(self.dof, ndtr(nodes)[:, None]))


def _envelope_tail(curves: Array, level: float) -> float:
    """The largest tail whose pointwise band holds this share of the draws (T, n) at all times."""
    n, zero = curves.shape[1], ~curves.any(axis=0)
    low, high, allowed = 0, int((1 - level) * n / 2) + 2, int((1 - level) * (n - 1))
    if n - zero.sum() <= allowed:
        return 0.5
    # With this many draws at zero, every band holds zero. More of them would only slow the sort.
    curves = np.compress(~zero | (np.cumsum(zero) <= high), curves, axis=1) if zero.any() else curves
    curves = (curves - curves[:, :1]).astype(np.float32)  # only their order matters, and this sorts twice as fast
    ranked = np.sort(curves, axis=1)
    while high - low > 1:  # bisection on how many draws are left out on each side
        middle = (low + high) // 2
        outside = ((curves < ranked[:, [middle]]) | (curves > ranked[:, [-1 - middle]])).any(axis=0)
        if outside.sum() <= allowed:
            low = middle
        else:  # a wider band holds every curve that this one does
            high, curves = middle, curves[:, outside]
    return (low + 0.5) / n


def _lower_quantile(share: Array, mean: Array, sd: Array, tail: float) -> Array:
    """A quantile, at each time, of normals (M, T) with these shares, mixed with a point mass at zero for the rest."""
    total, atom = share.sum(), max(1 - share.sum(), 0.0)
    below_zero = share @ ndtr(-mean / sd) if atom > 1e-12 else np.ones(mean.shape[1])
    # Past the atom, the normals need only supply what it leaves.
    target = ndtri(np.clip(np.where(below_zero >= tail, tail, tail - atom) / total, 1e-12, 1 - 1e-12))
    share, each = share / total, mean + target * sd
    low, high, centre = each.min(axis=0), each.max(axis=0), share @ mean
    x = np.clip(centre + target * np.sqrt(share @ (sd**2 + (mean - centre) ** 2)), low, high)
    x[at_zero := (below_zero < tail) & (tail <= below_zero + atom)] = 0.0
    # Newton's method on the probit scale, where a mixture is nearly a line. A step out of the bracket halves that.
    open_ = np.flatnonzero(~at_zero & (low < high))
    for _ in range(60):
        if not len(open_):
            break
        z = (x[open_] - mean[:, open_]) / (own_sd := sd[:, open_])
        probit = ndtri(np.clip(share @ ndtr(z), 1e-300, 1 - 1e-16))
        gap, density = probit - target[open_], share @ (np.exp(-(np.minimum(np.abs(z), 37) ** 2) / 2) / own_sd)
        low[open_], high[open_] = np.where(gap < 0, [x[open_], high[open_]], [low[open_], x[open_]])
        step = x[open_] - gap * np.exp(-(probit**2) / 2) / np.maximum(density, 1e-200)
        inside = (low[open_] <= step) & (step <= high[open_])
        x[open_] = np.where(inside, step, (low[open_] + high[open_]) / 2)
        open_ = open_[~inside | (np.abs(gap) > 1e-5)]
    return x
