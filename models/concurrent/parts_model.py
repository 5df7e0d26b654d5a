"""The concurrent model in NumPyro, with the residual's further parts.

It has the sites of `model.py`, then `parts` for the shared parameters and `log_spread` for the subjects' log noise
variances. The effects of subjects and days and the serial process are integrated out, so `y` is one joint normal site.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.ops import segment_sum
from jax.scipy.linalg import solve_triangular

from ...support.arrays import Array
from ...support.limits import require_memory
from ..adaptive import decay
from ..families.family import Observed
from .model import sample_parameters, sample_scores
from .panel import Panels
from .parts import TIERS, Parts
from .prior import Prior
from .summary_model import observe

_NEVER = 1e30


class Layout(NamedTuple):
    """The rows in the table's order, and the same as S series padded to the length L.

    Attributes:
        row: (L, S) the row in each place, or N in the padding.
        gaps: (L, S) as `Panel.gaps`, but a large number in place of infinity.
        owner: (S,) each series' subject.
        effects: The (L, S, m) columns of a day's effects, then a subject's, before their variances.
        shapes: (L, S, n) the functions of the log variance over time.
        weights: (L, S) the precisions of `y`, which holds any sites' values.
        observed: The rows as their family sees them, and `offset` what its linear predictor adds.
    """

    y: Array
    x: Array
    theta: Array
    subject: Array
    row: Array
    gaps: Array
    owner: Array
    effects: Array
    shapes: Array
    weights: Array
    observed: Observed
    offset: Array

    @classmethod
    def of(cls, panels: Panels, parts: Parts) -> "Layout":
        """Gather all the rows in memory."""
        panel = panels.joined()
        series, size = panel.series, panels.basis.size
        width = size + sum(len(parts.layout(tier, size)[0]) for tier in TIERS)
        require_memory(
            64.0 * len(series) * width * (series.counts.max() + width),
            f"The residual's parts in JAX, on {len(series):,} series of up to {series.counts.max():,} rows",
            "Use method='vb' or 'gibbs', or residual='components'.",
        )
        steps, order = np.arange(series.counts.max())[:, None], np.argsort(panel.rows.position)
        place = np.where(steps < series.counts, series.starts + steps, len(panel))

        def padded(values: Array, fill: float = 0.0) -> Array:
            return np.concatenate([values, np.full((1, *values.shape[1:]), fill, values.dtype)])[place]

        columns = [panel.effect_columns(parts, tier) * decay(parts.layout(tier, size)[2], 1) for tier in TIERS]
        return cls(
            y=panel.target[order],
            x=panel.matrix[1][order],
            theta=panel.theta[order],
            subject=panel.rows.subject[order],
            row=padded(np.argsort(order), len(panel)),
            gaps=padded(np.minimum(panel.gaps, _NEVER), _NEVER),
            owner=panel.rows.subject[series.starts],
            effects=padded(np.hstack(columns)),
            shapes=padded(panel.shapes[:, parts.columns("spread")]),
            weights=padded(np.ones(len(panel)) if panel.weights is None else panel.weights, 1.0),
            observed=Observed(*(column[order, 0] for column in panel.observed)),
            offset=panel.offset[order, 0],
        )

    def padded(self, columns: Array | jax.Array) -> jax.Array:
        """Columns (N, c) as (L, S, c), with zeros in the padding."""
        return jnp.concatenate([columns, jnp.zeros((1, columns.shape[1]))])[self.row]

    def unpadded(self, values: jax.Array) -> jax.Array:
        """Values (L, S) in the table's order."""
        return jnp.zeros(len(self.y) + 1).at[self.row].set(values)[:-1]

    def mean(self, b: jax.Array) -> jax.Array:
        """X* b."""
        return (self.theta * (self.x @ b.reshape(self.x.shape[1], -1))).sum(axis=1)


class Elimination(NamedTuple):
    """Standard normal effects on the first columns of some cross-products, integrated out.

    Attributes:
        lower: The Cholesky factors of the effects' precisions.
        solved: Their inverses times the cross-products with the other columns.
        rest: The other columns' Schur complements.
    """

    lower: jax.Array
    solved: jax.Array
    rest: jax.Array

    @classmethod
    def of(cls, gram: jax.Array, count: int) -> "Elimination":
        """For the first `count` columns of each matrix."""
        if not count:
            return cls(gram[:, :0, :0], gram[:, :0], gram)
        lower = jnp.linalg.cholesky(np.eye(count) + gram[:, :count, :count])
        solved = solve_triangular(lower, gram[:, :count, count:], lower=True)
        return cls(lower, solved, gram[:, count:, count:] - solved.mT @ solved)

    @property
    def log_det(self) -> jax.Array:
        """The sum of the precisions' log determinants."""
        return 2 * jnp.log(jnp.diagonal(self.lower, axis1=1, axis2=2)).sum()


class Covariance(NamedTuple):
    """R, the residuals' covariance over sigma^2 without the components: loadings, log variances and serial terms."""

    layout: Layout
    n_subjects: int
    n_day_effects: int
    loadings: jax.Array
    log_variance: jax.Array
    serial: tuple[jax.Array, jax.Array] | None
    shared: jax.Array

    @classmethod
    def sample(cls, layout: Layout, parts: Parts, n_subjects: int) -> "Covariance":
        """From the sites `parts` and `log_spread`."""
        shared, subjects = sample_parts(parts, n_subjects)
        owners = [parts.layout(tier, layout.theta.shape[1])[0] for tier in TIERS]
        log_variance = subjects[layout.owner] + layout.shapes @ shared[np.array(parts.places("spread"), dtype=int)]
        log_variance, serial = log_variance - jnp.log(layout.weights), None
        if places := parts.places("serial share", "serial range"):
            serial = jax.nn.sigmoid(shared[places[0]]), jnp.exp(-layout.gaps * jnp.exp(-shared[places[1]]))
        loadings = jnp.exp(shared[np.concatenate(owners)] / 2) * layout.effects
        return cls(layout, n_subjects, len(owners[0]), loadings, log_variance, serial, shared)

    def products(self, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each subject's `columns' R^-1 columns` (I, c, c), and log|R|."""
        layout = self.layout
        values = (
            jnp.concatenate([self.loadings, layout.padded(columns)], axis=2)
            * jnp.exp(-self.log_variance / 2)[..., None]
        )
        log_variance = self.log_variance
        if self.serial is not None:
            values, variance = _innovations(values, *self.serial)
            log_variance = log_variance + jnp.log(variance)
        day, subject = self.eliminated(values, self.loadings.shape[2] - self.n_day_effects)
        log_det = jnp.where(layout.row < len(columns), log_variance, 0.0).sum()
        return subject.rest, day.log_det + subject.log_det + log_det

    def eliminated(self, values: jax.Array, n_subject_effects: int) -> tuple["Elimination", "Elimination"]:
        """Integrate out the days' effects and then the subjects', which multiply the first of the columns (L, S, c)."""
        day = Elimination.of(jnp.einsum("lsa,lsb->sab", values, values), self.n_day_effects)
        gram = segment_sum(day.rest, self.layout.owner, self.n_subjects, indices_are_sorted=True)
        return day, Elimination.of(gram, n_subject_effects)

    def draw(self, key: jax.Array) -> jax.Array:
        """Residuals (N,) with this covariance."""
        layout, keys, width = self.layout, jax.random.split(key, 4), self.loadings.shape[2] - self.n_day_effects
        days = jax.random.normal(keys[0], (len(layout.owner), self.n_day_effects))
        effects = jnp.hstack([days, jax.random.normal(keys[1], (self.n_subjects, width))[layout.owner]])
        noise = jax.random.normal(keys[2], layout.row.shape)
        if self.serial is not None:
            share, rho = self.serial
            shocks = jnp.sqrt(1 - rho**2) * jax.random.normal(keys[3], rho.shape)
            process = jax.lax.scan(lambda state, step: (step[0] * state + step[1],) * 2, 0 * rho[0], (rho, shocks))[1]
            noise = jnp.sqrt(share) * process + jnp.sqrt(1 - share) * noise
        return layout.unpadded((self.loadings * effects).sum(axis=2) + jnp.exp(self.log_variance / 2) * noise)


class _JointNormal(dist.Distribution):
    """N(location, variance * R)."""

    support = dist.constraints.real_vector

    def __init__(self, location: jax.Array, variance: jax.Array, covariance: Covariance) -> None:
        self.location, self.noise_variance, self.covariance = location, variance, covariance
        super().__init__(event_shape=location.shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        draws = jax.vmap(self.covariance.draw)(jax.random.split(key, int(np.prod(sample_shape))))
        return self.location + jnp.sqrt(self.noise_variance) * draws.reshape(*sample_shape, -1)

    def log_prob(self, value: Any, intermediates: object = None) -> jax.Array:
        def one(y: jax.Array) -> jax.Array:
            squares, log_det = self.covariance.products((y - self.location)[:, None])
            return (
                -(squares.sum() / self.noise_variance + log_det + len(y) * jnp.log(2 * np.pi * self.noise_variance)) / 2
            )

        return jnp.vectorize(one, signature="(n)->()")(value)


def sample_parts(parts: Parts, n_subjects: int) -> tuple[jax.Array, jax.Array]:
    """The shared parameters, and each subject's log noise variance."""
    shared = jnp.zeros(0)
    if parts.parameters:
        shared = jnp.asarray(numpyro.sample("parts", dist.SoftLaplace(parts.centre, parts.width).to_event(1)))
    if not parts.spread_dof:
        return shared, jnp.zeros(n_subjects)
    half = np.full(n_subjects, parts.spread_dof / 2)
    law = dist.TransformedDistribution(dist.InverseGamma(half, half), dist.transforms.ExpTransform().inv)
    return shared, jnp.asarray(numpyro.sample("log_spread", law.to_event(1)))


def parts_model(
    layout: Layout,
    y: Array | jax.Array | None = None,
    *,
    prior: Prior,
    n_components: int,
    parts: Parts,
    summed: bool = False,
) -> None:
    """The likelihood of the rows, given the scores."""
    b, components, noise_variance = sample_parameters(prior, n_components, summed)
    scores = sample_scores(n_subjects := int(layout.owner[-1]) + 1, n_components)
    mean = layout.mean(b) + (layout.theta * (scores[layout.subject] @ components.T)).sum(axis=1)
    numpyro.sample("y", _JointNormal(mean, noise_variance, Covariance.sample(layout, parts, n_subjects)), obs=y)


def integrated_model(
    layout: Layout, n_subjects: int, *, prior: Prior, n_components: int, parts: Parts, summed: bool, with_scores: bool
) -> None:
    """The same posterior for NUTS and SVI, as `summary_model` is for the paper's residual."""
    parameters = sample_parameters(prior, n_components, summed)
    residuals = layout.y - layout.mean(parameters.coefficients)
    columns = jnp.column_stack([layout.theta @ parameters.components, residuals])
    gram, log_det = Covariance.sample(layout, parts, n_subjects).products(columns)
    numpyro.factor("parts_log_det", -log_det / 2)
    observe(
        gram[:, :-1, :-1],
        gram[:, :-1, -1],
        gram[:, -1, -1].sum(),
        len(residuals),
        parameters.noise_variance,
        with_scores,
    )


def _innovations(values: jax.Array, share: jax.Array, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Kalman's filter along each series: the standardised innovations (L, S, c), and their variances (L, S)."""

    def step(state: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        (mean, variance), (value, rho) = state, row
        mean, variance = rho[:, None] * mean, rho**2 * variance + share * (1 - rho**2)
        total = variance + 1 - share
        state = mean + (variance / total)[:, None] * (value - mean), variance * (1 - share) / total
        return state, ((value - mean) / jnp.sqrt(total)[:, None], total)

    return jax.lax.scan(step, (0 * values[0], 0 * rho[0]), (values, rho))[1]
