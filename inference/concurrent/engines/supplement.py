"""The cycle printed in the supplement of Goldsmith and Schwartz, with its misprints corrected. Its ELBO can fall."""

from functools import partial

from ..variational import mean_field
from .record import Engine, Option, stopping

CYCLE = (
    mean_field.update_coefficients,
    mean_field.update_indicators_printed,
    mean_field.update_rate,
    mean_field.update_components,
    mean_field.update_scores,
    mean_field.update_component_variances,
    mean_field.update_noise_printed,
)

ENGINE = Engine(
    "supplement",
    partial(mean_field.run, CYCLE),
    "the supplement's mean-field updates",
    options=stopping(max_iter=20_000, tol=1e-4) | {"accelerate": Option(True, choices=(True, False))},
    priors=("published",),
    start={},
)
