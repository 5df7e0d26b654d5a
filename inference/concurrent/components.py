"""The residual components: the factor q(B), and the algebra on scores that the engines share.

B is K x Q. Where it is a vector, it is stacked by component.
"""

from typing import NamedTuple

import numpy as np

from ...models.concurrent import Prior
from ...support.arrays import Array
from ..linalg import inverse_root, inverse_roots


class Components(NamedTuple):
    """The Gaussian factor q(B) of the components' coefficients.

    Attributes:
        mean: The (K, Q) mean.
        cov: The (Q, K, Q, K) covariance.
        log_det: The log determinant of the covariance.
    """

    mean: Array
    cov: Array
    log_det: float

    @classmethod
    def point(cls, mean: Array) -> "Components":
        """All the mass at one value of B."""
        size, count = mean.shape
        return cls(mean, np.zeros((count, size, count, size)), -np.inf if count else 0.0)

    @property
    def rank(self) -> int:
        """The number of components, Q."""
        return self.mean.shape[1]

    @property
    def sd(self) -> Array:
        """The (K, Q) standard deviations of the entries of B."""
        return np.sqrt(np.einsum("qkqk->kq", self.cov))

    @property
    def second_moment(self) -> Array:
        """The (Q, K, Q, K) expected products of the entries of B."""
        return self.cov + np.multiply.outer(self.mean.T, self.mean.T)

    def score_roots(self, gram: Array, tau: float) -> tuple[Array, float]:
        """Roots (I, Q, Q) with `R_i'R_i = P_i^-1` for `P_i = I + tau E[B'G_i B]`, and the sum of `log|P_i|`."""
        size, count = self.mean.shape
        flat = self.second_moment.transpose(1, 3, 0, 2).reshape(size * size, count * count)
        quadratic = (gram.reshape(len(gram), -1) @ flat).reshape(len(gram), count, count)
        return inverse_roots(np.eye(count) + tau * quadratic)

    def score_means(self, roots: Array, projected: Array, tau: float) -> Array:
        """The scores' (I, Q) means `tau P_i^-1 E[B]' Theta_i'r_i`, from the projected residuals (I, K)."""
        return tau * (roots.mT @ (roots @ (projected @ self.mean)[:, :, None]))[:, :, 0]

    def explained_squares(self, information: Array, cross: Array) -> float:
        """How much the components lower the expected residual sum of squares."""
        return float(2 * np.vdot(self.mean, cross) - np.vdot(information, self.second_moment))

    def squares(self, prior: Prior) -> Array:
        """The components' (Q, Q) products in the prior's metric, `E[B' diag(1 / profile) B]`."""
        return np.einsum("qkrk,k->qr", self.second_moment, 1 / prior.component_profile)

    def transformed(self, matrix: Array) -> "Components":
        """The distribution of B matrix."""
        cov = np.tensordot(matrix.T, np.tensordot(self.cov, matrix, (2, 0)), 1).transpose(0, 1, 3, 2)
        return Components(self.mean @ matrix, cov, self.log_det + 2 * len(self.mean) * np.linalg.slogdet(matrix)[1])

    def first(self, count: int) -> "Components":
        """The marginal distribution of the leading components."""
        cov, size = self.cov[:count, :, :count], count * len(self.mean)
        return Components(self.mean[:, :count], cov, float(np.linalg.slogdet(cov.reshape(size, size))[1]))

    def entropy_and_normaliser(self, prior: Prior) -> float:
        """The entropy, plus the parts of E log p(B | omega) that involve neither B nor omega."""
        return (self.log_det + self.mean.size - self.rank * float(np.log(prior.component_profile).sum())) / 2


class ComponentPosterior(NamedTuple):
    """The posterior of B with the scores integrated out: normal, but for the skew of an estimated variance.

    Attributes:
        centre: (K, Q) the value that it lies about.
        root: (r, QK) a root of its covariance, given the other variances. It has no part along the rotations of B.
        response: (d + 1, QK) how B follows a relative change in each of the parts' variances and, last, in sigma^2.
        reading: (Q, K) maps a change of B to the relative change in the SDs of the subjects' estimated scores.
        noise_sd: That of log sigma^2, where the residual has no further parts.
    """

    centre: Array
    root: Array
    response: Array
    reading: Array
    noise_sd: float

    def at(self, noise: Array, changes: Array) -> Array:
        """Values (n, K, Q) of B, for standard normal `noise` (n, r) and relative `changes` in the other variances."""
        own, following = (
            (flat.reshape(len(flat), *self.centre.T.shape)).mT for flat in (noise @ self.root, changes @ self.response)
        )
        # A precision's cube root is nearly normal (Wilson and Hilferty 1931), here along each axis of the change.
        sizes, axes = np.linalg.eigh(self.reading @ own)
        skew = np.maximum(1 - 2 * sizes / 3, 0.2) ** -1.5 - 1 - sizes
        # The data fix the components' angles, so what lies outside their span grows and shrinks with them.
        outside = own - self.centre @ np.linalg.pinv(self.reading @ self.centre) @ self.reading @ own
        turned = self.centre @ (axes * skew[:, None]) + outside @ (axes * (sizes + skew)[:, None])
        return self.centre + own + following + turned @ axes.mT


def score_precisions(gram: Array, components: Array, tau: Array | float) -> Array:
    """Each subject's `P_i = I + tau B'G_i B` (..., I, Q, Q), for values (..., K, Q) of B."""
    *lead, size, count = components.shape
    pairs = components[..., :, None, :, None] * (tau * components)[..., None, :, None, :]
    products = gram.reshape(len(gram), -1) @ pairs.reshape(*lead, size * size, count * count)
    return np.eye(count) + products.reshape(*lead, len(gram), count, count)


def score_information(gram: Array, second: Array) -> Array:
    """The (QK, QK) information about B: the sum of `E[c_i c_i'] (x) G_i`."""
    (n, size, _), count = gram.shape, second.shape[1]
    flat = second.reshape(n, count * count).T @ gram.reshape(n, size * size)
    return flat.reshape(count, count, size, size).transpose(0, 2, 1, 3).reshape(count * size, count * size)


def fit_components(prior: Prior, information: Array, cross: Array, tau: float, precision: Array) -> Components:
    """The best q(B).

    `cross` (K, Q) is the sum of E[Theta_i'(y_i - X*_i b) c_i'], and `precision` (Q,) is E[1 / omega].
    """
    size, count = cross.shape
    root, log_det = inverse_root(tau * information, np.outer(precision, 1 / prior.component_profile).ravel())
    cov = root.T @ root
    mean = (tau * cov @ cross.T.ravel()).reshape(count, size).T
    return Components(mean, cov.reshape(count, size, count, size), -log_det)


def best_alignment(prior: Prior, components: Components, score_moment: Array, n_subjects: int) -> Array:
    """The T for which B -> B T and c -> T^-1 c raise the ELBO most, once q(omega) follows.

    The likelihood does not notice this map, which is why plain coordinate ascent is slow along it. T whitens the
    scores' summed second moment, makes the components orthogonal in the prior's metric, largest first, and then
    gives each its best scale.
    """
    whiten = np.linalg.cholesky(score_moment / n_subjects)
    squares, rotation = np.linalg.eigh(whiten.T @ components.squares(prior) @ whiten)
    shape, scale = prior.component.shape, prior.component.scale
    # The scores' variance u solves a quadratic, written here in the form that does not cancel.
    linear = n_subjects * squares / 2 - (n_subjects - prior.n_basis) * scale
    constant = (n_subjects / 2 + shape) * squares
    variance = 2 * constant / (linear + np.sqrt(linear**2 + 4 * n_subjects * scale * constant))
    return (whiten @ rotation / np.sqrt(variance))[:, ::-1]
