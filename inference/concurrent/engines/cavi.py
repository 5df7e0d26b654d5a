"""Exact coordinate ascent on the supplement's factorisation. No update can lower the ELBO."""

from functools import partial

from ..variational import mean_field
from .record import Engine, stopping

CYCLE = (
    mean_field.update_coefficients,
    mean_field.update_indicators,
    mean_field.update_rate,
    mean_field.update_slab,
    mean_field.update_components,
    mean_field.update_scores,
    mean_field.update_alignment,
    mean_field.update_noise,
)

ENGINE = Engine(
    "cavi",
    partial(mean_field.run, CYCLE),
    "exact mean-field variational Bayes",
    options=stopping(max_iter=20_000, tol=1e-4),
    start={"adaptive": "vb"},  # mean-field updates cannot leave so narrow a spike
    needs_density=True,
    inherits=lambda options: True,
)
