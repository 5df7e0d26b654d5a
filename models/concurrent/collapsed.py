"""The model for NUTS and SVI. It has the posterior of `generative_model`, in a form on which gradients work well.

For a Gaussian response the effects and the scores are integrated out. Under the paper's residual it then reads sums
alone, so that a gradient's cost does not grow with the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ...support.arrays import Array
from .covariance.covariance_jax import CovarianceJax, RowArrays
from .generative import Structure, observe_family
from .prior_jax import sample_parameters


class ResidualSums(NamedTuple):
    """Theta_i'(y_i - X*_i b) (I, K) and |y - X* b|^2."""

    projected: Array | jax.Array
    squares: np.float64 | jax.Array


class DesignSums(NamedTuple):
    """The arrays of `CachedSums` that give those for any b, with each subject's weights flattened."""

    xx: Array
    xy: Array
    yy: float
    response: Array
    weights: Array
    outer: Array

    def at(self, b: jax.Array) -> ResidualSums:
        """At these coefficients."""
        size = self.outer.shape[1]
        images = (b.reshape(-1, size) @ self.outer.reshape(-1, size).T).reshape(-1, size)
        return ResidualSums(self.response - self.weights @ images, self.yy + b @ (self.xx @ b - 2 * self.xy))


class SumArrays(NamedTuple):
    """Each subject's G_i, the number of rows, what their weights add to a log density, and the design's sums."""

    gram: Array
    n_rows: int
    offset: float | None
    design: DesignSums | None


def collapsed_model(
    data: RowArrays | SumArrays, structure: Structure, with_scores: bool = False, residuals: ResidualSums | None = None
) -> None:
    """`with_scores` keeps the scores as a site. A sampler that holds b can spare the work of its `residuals`."""
    b, components, noise_variance = sample_parameters(structure.prior, structure.n_components, structure.summed)
    values = structure.sample_variances()
    if isinstance(data, SumArrays):
        residuals = data.design.at(b) if data.design else residuals
        assert residuals is not None
        (quadratic, linear), squares, n_rows = _from_sums(data, residuals, components), residuals.squares, data.n_rows
    else:
        covariance, mean = CovarianceJax.of(data, structure.n_subjects, structure.parts, values), data.mean(b)
        if not structure.family.exact:
            effects = _standardised_effects(covariance.with_components(components), data.target - mean, structure)
            return observe_family(data, structure, values, mean + effects, data.observed.y)
        _, subjects, log_det = covariance.eliminated(jnp.column_stack([data.theta @ components, data.target - mean]))
        numpyro.factor("parts_log_det", -log_det / 2)
        rest, n_rows = subjects.rest, len(mean)
        quadratic, linear, squares = rest[:, :-1, :-1], rest[:, :-1, -1], rest[:, -1, -1].sum()

    # Each subject's B'G_i B (I, Q, Q) and B'Theta_i'r_i (I, Q), and the squares of all the residuals r.
    quadratic, linear = quadratic / noise_variance, linear / noise_variance
    if with_scores:
        scores = structure.sample_scores()
        gain = 2 * jnp.vdot(scores, linear) - jnp.einsum("iq,iqr,ir->", scores, quadratic, scores)
    else:
        gain = _integrated_scores(quadratic + np.eye(structure.n_components), linear)
    numpyro.factor("y", (gain - squares / noise_variance - n_rows * jnp.log(2 * np.pi * noise_variance)) / 2)


def _from_sums(data: SumArrays, residuals: ResidualSums, components: jax.Array) -> tuple[jax.Array, jax.Array]:
    (size, count), n = components.shape, len(data.gram)
    if data.offset is not None:
        numpyro.factor("weights", data.offset)
    pairs = jnp.einsum("jq,kr->jkqr", components, components).reshape(size**2, count**2)
    return jnp.dot(data.gram.reshape(n, -1), pairs).reshape(n, count, count), jnp.dot(residuals.projected, components)


def _integrated_scores(precision: jax.Array, linear: jax.Array) -> jax.Array:
    """The sum of u_i'P_i^-1 u_i - log|P_i|. With so few scores, a loop over them is faster than `Eliminated`."""
    total = jnp.zeros(())
    for _ in range(linear.shape[1]):
        pivot = precision[:, 0, 0]
        column = precision[:, 1:, 0] / pivot[:, None]
        total += (linear[:, 0] ** 2 / pivot - jnp.log(pivot)).sum()
        linear = linear[:, 1:] - column * linear[:, :1]
        precision = precision[:, 1:, 1:] - column[:, :, None] * precision[:, None, 0, 1:]
    return total


def _standardised_effects(covariance: CovarianceJax, residuals: Array | jax.Array, structure: Structure) -> jax.Array:
    """What the effects and the scores add to each row (N,), where they cannot be integrated out.

    Their sites hold their standardised errors under the pseudo-observations (as in Tan 2021), and so are nearly
    independent of all else. A factor swaps the errors' prior for the effects'.
    """
    rows, (days, subjects, _) = covariance.rows, covariance.eliminated(jnp.asarray(residuals)[:, None])
    day_errors = structure.sample_effects("day", rows)
    errors = jnp.hstack([structure.sample_effects("subject", rows), structure.sample_scores()])
    subject = subjects.effects(errors, errors[:, :0])
    day = days.effects(day_errors, subject[rows.owner])
    for name, step, before, after in (("subjects", subjects, errors, subject), ("days", days, day_errors, day)):
        if before.size:
            numpyro.factor(f"{name}_transport", (jnp.vdot(before, before) - jnp.vdot(after, after) - step.log_det) / 2)
    return covariance.shared_part(day, subject, None)
