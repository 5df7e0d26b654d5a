"""The covariance of a residual in JAX, and draws from it. All is in units of sigma."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.ops import segment_sum

from ....support.arrays import Array
from ....support.limits import require_memory
from ...families.family import Observed
from ..panel import TIERS, Panels, Tier
from ..parts.in_use import Parts, Variances
from . import process_jax
from .effects_jax import Eliminated

_NEVER = 1e30


class RowArrays(NamedTuple):
    """The rows in the table's order. Where there are parts, they also lie in S series, padded to the length L.

    Attributes:
        target: As `Panel.target`, with the precisions `weights`.
        observed: The rows as their family sees them, and `offset` what its linear predictor adds.
        shapes: (N, n) the functions of the log variance over time.
        row: (L, S) the row in each place, or N in the padding.
        gaps: (L, S) as `Panel.gaps`, but a large number in place of infinity.
        owner: (S,) each series' subject.
        columns: (L, S, m) what the effects of each tier multiply, before their SDs.
    """

    x: Array
    theta: Array
    subject: Array
    target: Array
    weights: Array
    observed: Observed
    offset: Array
    shapes: Array
    row: Array = np.empty((0, 0), dtype=int)
    gaps: Array = np.empty((0, 0))
    owner: Array = np.empty(0, dtype=int)
    columns: Mapping[Tier, Array] = dict.fromkeys(TIERS, np.empty((0, 0, 0)))

    @classmethod
    def plain(cls, x: Array, theta: Array, subject: Array) -> "RowArrays":
        """With no response, no weights and no parts."""
        zeros, ones = np.zeros(len(x)), np.ones(len(x))
        return cls(x, theta, subject, zeros, ones, Observed(zeros, ones, ones), zeros, np.empty((len(x), 0)))

    @classmethod
    def of(cls, panels: Panels, parts: Parts, in_series: bool) -> "RowArrays":
        """Gather all the rows in memory."""
        panel, size = panels.joined(), panels.basis.size
        series, order = panel.series, np.argsort(panel.rows.position)
        weights = np.ones(len(panel)) if panel.weights is None else panel.weights
        rows = cls(
            x=panel.matrix[1][order],
            theta=panel.theta[order],
            subject=panel.rows.subject[order],
            target=panel.target[order],
            weights=weights[order],
            observed=Observed(*(column[order, 0] for column in panel.observed)),
            offset=panel.offset[order, 0],
            shapes=panel.shapes[order][:, parts.scale_functions],
        )
        if not in_series:
            return rows
        width = size + sum(len(parts.layout(tier, size).place) for tier in TIERS)
        require_memory(
            64.0 * len(series) * width * (series.counts.max() + width),
            f"The residual's parts in JAX, on {len(series):,} series of up to {series.counts.max():,} rows",
            "Use method='vb' or 'gibbs', or residual='components'.",
        )
        steps = np.arange(series.counts.max())[:, None]
        place = np.where(steps < series.counts, series.starts + steps, len(panel))

        def padded(values: Array, fill: float = 0.0) -> Array:
            return np.concatenate([values, np.full((1, *values.shape[1:]), fill, values.dtype)])[place]

        return rows._replace(
            row=padded(np.argsort(order), len(panel)),
            gaps=padded(np.minimum(panel.gaps, _NEVER), _NEVER),
            owner=panel.rows.subject[series.starts],
            columns={tier: padded(panel.products(*parts.layout(tier, size)[1:])) for tier in TIERS},
        )

    def padded(self, values: Array | jax.Array) -> jax.Array:
        """Values (N, ...) as (L, S, ...), with zeros in the padding."""
        return jnp.concatenate([values, jnp.zeros((1, *values.shape[1:]))])[self.row]

    def unpadded(self, values: jax.Array) -> jax.Array:
        """Values (L, S) in the table's order."""
        return jnp.zeros(len(self.x) + 1).at[self.row].set(values)[:-1]

    def mean(self, b: jax.Array) -> jax.Array:
        """X* b."""
        return (self.theta * (self.x @ b.reshape(self.x.shape[1], -1))).sum(axis=1)

    def curves(self, components: jax.Array, scores: jax.Array) -> jax.Array:
        """Each row's theta'B c_i."""
        return (self.theta @ components * jnp.asarray(scores)[self.subject]).sum(axis=1)


class CovarianceJax(NamedTuple):
    """R, as `Covariance` has it."""

    rows: RowArrays
    n_subjects: int
    loadings: dict[Tier, jax.Array]
    log_variances: jax.Array
    share: jax.Array | float
    rho: jax.Array | None

    @classmethod
    def of(cls, rows: RowArrays, n_subjects: int, parts: Parts, values: Variances) -> "CovarianceJax":
        """At these values of the parts' parameters."""
        shared, size = jnp.asarray(values.shared), rows.theta.shape[1]
        log_variances = -jnp.log(rows.weights)
        log_variances += rows.shapes @ shared[np.array(parts.scale_places)] if parts.scale_places else 0.0
        log_variances += jnp.asarray(values.subjects)[rows.subject] if parts.scales else 0.0
        loadings = {tier: parts.sd(tier, size, shared, jnp) * rows.columns[tier] for tier in TIERS}
        if not parts.process_places:
            return cls(rows, n_subjects, loadings, log_variances, 0.0, None)
        share, reach = (parts.parameters[place].value(shared[place], jnp) for place in parts.process_places)
        return cls(rows, n_subjects, loadings, log_variances, share, jnp.exp(-rows.gaps / reach))

    def with_components(self, components: jax.Array) -> "CovarianceJax":
        """The same with the scores as the last of the subjects' effects."""
        subject = jnp.concatenate([self.loadings["subject"], self.rows.padded(self.rows.theta @ components)], axis=2)
        return self._replace(loadings=self.loadings | {"subject": subject})

    def shared_part(self, day: jax.Array, subject: jax.Array, shocks: jax.Array | None) -> jax.Array:
        """The residuals (N,) but for their white noise, from the standard normal effects and the process's shocks."""
        rows, loadings = self.rows, self.loadings
        effects = (loadings["day"] * day).sum(axis=2) + (loadings["subject"] * subject[rows.owner]).sum(axis=2)
        if self.rho is None or shocks is None:
            return rows.unpadded(effects)
        process = rows.unpadded(process_jax.colour(rows.padded(shocks), self.rho))
        return rows.unpadded(effects) + jnp.sqrt(self.share * jnp.exp(self.log_variances)) * process

    @property
    def white_variances(self) -> jax.Array:
        """Those (N,) of the rest."""
        return (1 - self.share) * jnp.exp(self.log_variances)

    def eliminated(self, columns: jax.Array) -> tuple[Eliminated, Eliminated, jax.Array]:
        """Integrate out the days' effects, and then the subjects', for some columns (N, c).

        The second's `rest` is then each subject's `columns' R^-1 columns`, and the last result is log|R|.
        """
        rows, day, subject = self.rows, self.loadings["day"], self.loadings["subject"]
        values, log_det = jnp.concatenate([day, subject, rows.padded(columns)], axis=2), self.log_variances.sum()
        values *= rows.padded(jnp.exp(-self.log_variances / 2))[..., None]
        if self.rho is not None:  # a place in the padding has the variance 1
            values, variances = process_jax.whiten(values, self.share, self.rho)
            log_det += jnp.log(variances).sum()
        days = Eliminated.of(jnp.einsum("lsa,lsb->sab", values, values), day.shape[2])
        products = segment_sum(days.rest, rows.owner, self.n_subjects, indices_are_sorted=True)
        subjects = Eliminated.of(products, subject.shape[2])
        return days, subjects, log_det + days.log_det + subjects.log_det


class JointNormal(dist.Distribution):
    """N(location, noise_variance * R)."""

    support = dist.constraints.real_vector

    def __init__(self, location: jax.Array, noise_variance: jax.Array, covariance: CovarianceJax) -> None:
        self.location, self.noise_variance, self.covariance = location, noise_variance, covariance
        super().__init__(event_shape=location.shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        own, rows = self.covariance, self.event_shape
        shapes = own.loadings["day"].shape[1:], (own.n_subjects, own.loadings["subject"].shape[2]), rows, rows

        def one(key: jax.Array) -> jax.Array:
            *shared, white = map(jax.random.normal, jax.random.split(key, 4), shapes)
            return own.shared_part(*shared) + jnp.sqrt(own.white_variances) * white

        draws = jax.vmap(one)(jax.random.split(key, int(np.prod(sample_shape))))
        return self.location + jnp.sqrt(self.noise_variance) * draws.reshape(*sample_shape, -1)

    def log_prob(self, value: Any, intermediates: object = None) -> jax.Array:
        def one(y: jax.Array) -> jax.Array:
            _, subjects, log_det = self.covariance.eliminated((y - self.location)[:, None])
            log_det += len(y) * jnp.log(2 * np.pi * self.noise_variance)
            return -(subjects.rest.sum() / self.noise_variance + log_det) / 2

        return jnp.vectorize(one, signature="(n)->()")(value)
