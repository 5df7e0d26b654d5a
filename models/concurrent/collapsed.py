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
from .covariance.effects_jax import Eliminated
from .generative import Structure, observe_family
from .panel import TIERS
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
    values, count = structure.sample_variances(), structure.n_components
    if isinstance(data, SumArrays):
        residuals = data.design.at(b) if data.design else residuals
        assert residuals is not None
        products, n_rows = _from_sums(data, residuals, components), data.n_rows
    else:
        covariance, mean = CovarianceJax.of(data, structure.n_subjects, structure.parts, values), data.mean(b)
        columns, n_rows = jnp.column_stack([data.theta @ components, data.target - mean]), len(mean)
        if not structure.family.exact:
            day, subject, scores = _standardised_effects(covariance, columns, structure)
            eta = mean + data.curves(components, scores) + covariance.shared_part(day, subject, None)
            return observe_family(data, structure, values, eta, data.observed.y)
        _, subjects, log_det = covariance.eliminated(columns)
        numpyro.factor("parts_log_det", -log_det / 2)
        products = subjects.rest

    # Each subject's cross-products of the components at its rows and, last, of its residuals.
    products = products / noise_variance
    if with_scores:
        weights = jnp.column_stack([structure.sample_scores(), -jnp.ones(len(products))])
        deviance = jnp.einsum("iq,iqr,ir->", weights, products, weights)
    else:
        integrated = Eliminated.of(products, count)
        deviance = integrated.rest.sum() + integrated.log_det
    numpyro.factor("y", -(deviance + n_rows * jnp.log(2 * np.pi * noise_variance)) / 2)


def _from_sums(data: SumArrays, residuals: ResidualSums, components: jax.Array) -> jax.Array:
    """Only the total of the residuals' squares matters, so the subjects get equal shares of it."""
    (projected, squares), (size, count), n = residuals, components.shape, len(data.gram)
    if data.offset is not None:
        numpyro.factor("weights", data.offset)
    pairs = jnp.einsum("jq,kr->jkqr", components, components).reshape(size**2, count**2)
    quadratic, linear = (data.gram.reshape(n, -1) @ pairs).reshape(n, count, count), (projected @ components)[:, None]
    return jnp.block([[quadratic, linear.mT], [linear, jnp.full((n, 1, 1), squares / n)]])


def _standardised_effects(
    covariance: CovarianceJax, columns: jax.Array, structure: Structure
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The effects of the days and the subjects, and the scores, where they cannot be integrated out.

    Their sites hold their standardised errors under the pseudo-observations (as in Tan 2021), and so are nearly
    independent of all else. A factor swaps the errors' prior for the effects'.
    """
    rows, (days, subjects, _) = covariance.rows, covariance.eliminated(columns, structure.n_components)
    day_errors, own_errors = (structure.sample_effects(tier, rows) for tier in TIERS)
    errors = jnp.hstack([own_errors, structure.sample_scores()])
    subject = subjects.effects(errors, errors[:, :0])
    day = days.effects(day_errors, subject[rows.owner])
    for name, step, before, after in (("subjects", subjects, errors, subject), ("days", days, day_errors, day)):
        if before.size:
            numpyro.factor(f"{name}_transport", (jnp.vdot(before, before) - jnp.vdot(after, after) - step.log_det) / 2)
    return day, subject[:, : own_errors.shape[1]], subject[:, own_errors.shape[1] :]
