"""What some rows of subjects say about their other rows, and about their own effects. All is in units of sigma."""

from typing import NamedTuple

import numpy as np

from ....data.rows import series_keys
from ....support.arrays import Array
from ..panel import TIERS, Panel
from .covariance import Covariance
from .derivatives import density_gradient
from .whitener import Whitener

_EM_STEPS = 5


class Forecast(NamedTuple):
    """For new rows: their columns less what the known ones predict, and the variance of each source that is left."""

    columns: Array
    noise: Array
    day: Array
    subject: Array


def forecast(
    covariance: Covariance, known: Panel, seen: Array, new: Panel, columns: Array, process: bool = True
) -> Forecast:
    """Predict the `columns` of new rows from those that are `seen` in the known ones, of which there may be none.

    It conditions in the order of the whitening, and each step also takes its share from the loadings of the later ones.
    Without `process`, the new rows share the known rows' effects but not their serial process.
    """
    sd, (day, subject) = covariance.noise_sd(new), (covariance.loadings(new, tier) for tier in TIERS)
    noise = sd[:, 0] ** 2
    variances = {"day": np.einsum("nm,nm->n", day, day), "subject": np.einsum("nm,nm->n", subject, subject)}
    if not len(known):
        return Forecast(columns, noise, **variances)
    whitener, left = Whitener(covariance, known), np.hstack([columns, subject, day])
    seen = np.hstack([seen, *(covariance.loadings(known, tier) for tier in TIERS[::-1])])
    if whitener.process and process:
        mean, share = whitener.process.interpolated(seen / covariance.noise_sd(known), *_neighbours(known, new))
        left, noise = left - sd * mean, noise * share
    for tier, own in whitener.loadings.items():
        width, groups, keys = own.shape[1], new.groups(tier), known.keys(tier)
        seen, loadings = seen[:, :-width], left[:, -width:]
        mean, doubt = whitener.effects_given(seen, tier)
        place = np.minimum(np.searchsorted(keys, wanted := new.keys(tier)), len(keys) - 1)
        found = (keys[place] == wanted)[:, None, None]
        left = left[:, :-width] - groups.times(loadings, mean[place] * found)
        doubt = groups.times(loadings, np.where(found, doubt[place], np.eye(width)))
        variances[tier] = np.einsum("nm,nm->n", doubt, loadings)
    return Forecast(left, noise, **variances)


def _neighbours(known: Panel, new: Panel) -> tuple[Array, Array, Array]:
    """For each new row, the next known one, and its distances from the last and the next: infinite across series."""
    # Complex numbers sort by series, and then by time.
    old, fresh = (series_keys(own.rows) + 1j * own.rows.time for own in (known, new))
    later, old = np.searchsorted(old, fresh), np.append(old, np.nan)
    steps = np.array([fresh - old[later - 1], old[later] - fresh])
    return later, *np.where(steps.real == 0, steps.imag / known.basis.length, np.inf)


def with_own_variances(covariance: Covariance, known: Panel, residuals: Array) -> Covariance:
    """The covariance, with any noise variances of the known subjects estimated from their residuals (N, 1) by EM."""
    scales, subjects = covariance.parts.scales, covariance.values.subjects.copy()
    covariance = covariance._replace(values=covariance.values._replace(subjects=subjects))
    for _ in range(_EM_STEPS if scales else 0):
        whitener = Whitener(covariance, known)
        score = density_gradient(whitener, whitener.whiten(residuals)).subjects + scales.gradient(
            subjects[known.members]
        )
        subjects[known.members] += np.log1p(2 * score / scales.posterior_dof(known.subjects.counts))
    return covariance
