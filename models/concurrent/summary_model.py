"""The concurrent model on its summaries, so that a gradient's cost does not grow with the rows.

It has the sites of `model.py`, and the same posterior. The scores are integrated out unless asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro

from .model import sample_parameters, sample_scores
from .prior import Prior
from .summaries import Summaries

Residuals = Callable[[Any], tuple[Any, Any]]


class Statistics(NamedTuple):
    """The arrays of `Summaries` that the residuals need, to be passed into compiled code."""

    xx: Any
    xy: Any
    yy: Any
    response: Any
    weights: Any
    outer: Any

    @classmethod
    def of(cls, summaries: Summaries) -> "Statistics":
        weights = summaries.weights.reshape(summaries.n_subjects, -1)
        arrays = summaries.xx_whole, summaries.xy, summaries.yy, summaries.response, weights, summaries.basis.outer
        return cls(*map(jnp.asarray, arrays))

    def residuals(self, b: Any) -> tuple[Any, Any]:
        """Theta_i'(y_i - X*_i b) (I, K), and |y - X* b|^2."""
        size = self.outer.shape[1]
        images = (b.reshape(-1, size) @ self.outer.reshape(-1, size).T).reshape(-1, size)
        return self.response - self.weights @ images, self.yy + b @ (self.xx @ b - 2 * self.xy)


def summary_model(
    gram: Any,
    n_rows: int,
    residuals: Residuals,
    *,
    prior: Prior,
    n_components: int,
    summed: bool,
    with_scores: bool = False,
) -> None:
    """`residuals` maps b to the two statistics of `Statistics.residuals`."""
    b, components, noise_variance = sample_parameters(prior, n_components, summed)
    projected, squares = residuals(b)
    products = jnp.einsum("jq,kr->jkqr", components, components).reshape(prior.n_basis**2, n_components**2)
    quadratic = (gram.reshape(len(gram), -1) @ products).reshape(len(gram), n_components, n_components) / noise_variance
    linear = projected @ components / noise_variance
    if with_scores:
        scores = sample_scores(len(gram), n_components)
        gain = 2 * jnp.vdot(scores, linear) - jnp.einsum("iq,iqr,ir->", scores, quadratic, scores)
    else:
        gain = _integrate_scores(np.eye(n_components) + quadratic, linear)
    numpyro.factor("y", (gain - squares / noise_variance - n_rows * jnp.log(2 * np.pi * noise_variance)) / 2)


def _integrate_scores(precision: Any, linear: Any) -> Any:
    """The sum of u_i'P_i^-1 u_i - log|P_i|, by elimination across subjects, which is faster here than LAPACK."""
    total = 0.0
    for _ in range(linear.shape[1]):
        pivot = precision[:, 0, 0]
        column = precision[:, 1:, 0] / pivot[:, None]
        total += (linear[:, 0] ** 2 / pivot - jnp.log(pivot)).sum()
        linear = linear[:, 1:] - column * linear[:, :1]
        precision = precision[:, 1:, 1:] - column[:, :, None] * precision[:, None, 0, 1:]
    return total
