"""The concurrent model in NumPyro, for the families other than the Gaussian.

It has the sites of `model.py` but for `noise_variance`, then `parts`, and the standard normal `subject_effects` and
`day_effects`. The deterministic site `linear_predictor` leaves out the offset and the centre.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.handlers import scale

from ...support.arrays import Array
from .model import sample_parameters, sample_scores
from .panel import Panels
from .parts import Parts
from .parts_model import Covariance, Elimination, Layout
from .prior import Prior


def family_model(
    layout: Layout,
    n_subjects: int,
    y: Array | jax.Array | None = None,
    *,
    prior: Prior,
    n_components: int,
    parts: Parts,
    summed: bool = False,
    transported: bool = False,
) -> None:
    """The likelihood of the rows, given all the effects.

    With `transported`, the effects' sites hold their standardised errors under the layout's normal stand-in for the
    rows (as in Tan 2021). The posterior of all else is the same, and those sites are nearly independent of it.
    """
    b, components, _ = sample_parameters(prior, n_components, summed)
    residual, mean = Covariance.sample(layout, parts, n_subjects), layout.mean(b)
    width = residual.loadings.shape[2] - residual.n_day_effects
    days = sample_scores(len(layout.owner), residual.n_day_effects, "day_effects", "series")
    subjects = jnp.hstack(
        [sample_scores(n_subjects, width, "subject_effects"), sample_scores(n_subjects, n_components)]
    )
    loadings = jnp.concatenate([residual.loadings, layout.padded(layout.theta @ components)], axis=2)
    if transported:
        columns = jnp.concatenate([loadings, layout.padded((layout.y - mean)[:, None])], axis=2)
        day, subject = residual.eliminated(columns * jnp.sqrt(layout.weights)[..., None], subjects.shape[1])
        subjects = _transported("subjects", subject, subjects, jnp.zeros((n_subjects, 0)))
        days = _transported("days", day, days, subjects[layout.owner])
    own = layout.unpadded((loadings * jnp.hstack([days, subjects[layout.owner]])).sum(axis=2))
    eta, family = numpyro.deterministic("linear_predictor", mean + own) + layout.offset, parts.law
    with numpyro.plate("row", len(layout.y)), scale(scale=1.0 if family.additive else layout.observed.weights):
        numpyro.sample("y", family.law(dist, layout.observed, eta, parts.shape(residual.shared)), obs=y)


def effect_shapes(panels: Panels, parts: Parts, n_components: int) -> dict[str, tuple[int, int]]:
    """Those of the standard normal sites. A Gaussian response has none of its own, since they are integrated out."""
    n, size = len(panels.moments.counts), panels.basis.size
    shapes = {
        "scores": (n, n_components),
        "subject_effects": (n, len(parts.layout("subject", size)[0])),
        "day_effects": (panels.moments.n_series, len(parts.layout("day", size)[0])),
    }
    return {} if parts.gaussian else shapes


def _transported(name: str, step: Elimination, errors: jax.Array, later: jax.Array) -> jax.Array:
    """The effects with these errors, given the `later` tier's. A factor swaps the errors' prior for the effects'."""
    if not errors.shape[1]:
        return errors
    right = step.solved[..., -1:] - step.solved[..., :-1] @ later[..., None] + errors[..., None]
    effects = solve_triangular(step.lower, right, lower=True, trans="T")[..., 0]
    numpyro.factor(f"{name}_transport", (jnp.vdot(errors, errors) - jnp.vdot(effects, effects) - step.log_det) / 2)
    return effects
