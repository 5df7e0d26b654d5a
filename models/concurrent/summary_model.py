"""The concurrent model on its summaries, so that a gradient's cost does not grow with the rows.

It has the sites of `model.py`, and the same posterior. The scores are integrated out unless asked for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.typing import ArrayLike

from ...support.arrays import Array
from .model import sample_parameters, sample_scores
from .prior import Prior
from .summaries import Summaries

Residuals = Callable[[jax.Array], tuple[Array | jax.Array, ArrayLike]]


class Statistics(NamedTuple):
    """The arrays of `Summaries` that the residuals need, to be passed into compiled code."""

    xx: jax.Array
    xy: jax.Array
    yy: jax.Array
    response: jax.Array
    weights: jax.Array
    outer: jax.Array

    @classmethod
    def of(cls, summaries: Summaries) -> "Statistics":
        """Copy the arrays to JAX, with each subject's weights flattened."""
        weights = summaries.weights.reshape(summaries.n_subjects, -1)
        arrays = summaries.xx_whole, summaries.xy, summaries.yy, summaries.response, weights, summaries.basis.outer
        return cls(*map(jnp.asarray, arrays))

    def residuals(self, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Theta_i'(y_i - X*_i b) (I, K), and |y - X* b|^2."""
        size = self.outer.shape[1]
        images = (b.reshape(-1, size) @ self.outer.reshape(-1, size).T).reshape(-1, size)
        return self.response - self.weights @ images, self.yy + b @ (self.xx @ b - 2 * self.xy)


def summary_model(
    gram: Array | jax.Array,
    n_rows: int,
    residuals: Residuals,
    *,
    prior: Prior,
    n_components: int,
    summed: bool,
    with_scores: bool = False,
) -> None:
    """The likelihood of the summaries, where `residuals` maps b to the statistics of `Statistics.residuals`."""
    b, components, noise_variance = sample_parameters(prior, n_components, summed)
    projected, squares = residuals(b)
    products = jnp.einsum("jq,kr->jkqr", components, components).reshape(prior.n_basis**2, n_components**2)
    quadratic = (gram.reshape(len(gram), -1) @ products).reshape(len(gram), n_components, n_components)
    observe(quadratic, projected @ components, squares, n_rows, noise_variance, with_scores)


def observe(
    quadratic: Array | jax.Array,
    linear: Array | jax.Array,
    squares: ArrayLike,
    n_rows: int,
    noise_variance: jax.Array,
    with_scores: bool,
) -> None:
    """The site `y`, from each subject's B'G_i B (I, Q, Q) and B'Theta_i'r_i (I, Q), and the residuals' squares."""
    quadratic, linear, (n_subjects, n_components) = quadratic / noise_variance, linear / noise_variance, linear.shape
    gain: jax.Array | float
    if with_scores:
        scores = sample_scores(n_subjects, n_components)
        gain = 2 * jnp.vdot(scores, linear) - jnp.einsum("iq,iqr,ir->", scores, quadratic, scores)
    else:
        gain = _integrate_scores(np.eye(n_components) + quadratic, linear)
    numpyro.factor("y", (gain - squares / noise_variance - n_rows * jnp.log(2 * np.pi * noise_variance)) / 2)


def _integrate_scores(precision: Array | jax.Array, linear: Array | jax.Array) -> jax.Array | float:
    """The sum of u_i'P_i^-1 u_i - log|P_i|, by elimination across subjects, which is faster here than LAPACK."""
    total: jax.Array | float = 0.0
    for _ in range(linear.shape[1]):
        pivot = precision[:, 0, 0]
        column = precision[:, 1:, 0] / pivot[:, None]
        total += (linear[:, 0] ** 2 / pivot - jnp.log(pivot)).sum()
        linear = linear[:, 1:] - column * linear[:, :1]
        precision = precision[:, 1:, 1:] - column[:, :, None] * precision[:, None, 0, 1:]
    return total
