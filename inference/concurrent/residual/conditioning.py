"""What some rows of subjects say about their other rows, and about their own effects. All is in units of sigma."""

from typing import NamedTuple

import numpy as np

from ....data.rows import series_keys
from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import TIERS, Parts, Variances
from ....support.arrays import Array
from .serial import krige
from .spread import log_variances
from .whitener import Whitener, effect_loadings

_EM_STEPS = 5


class Known(NamedTuple):
    """Rows whose residuals are seen: the first of `columns`. `extra` is as for `Whitener`."""

    panel: Panel
    columns: Array
    extra: Array


class Forecast(NamedTuple):
    """For new rows: their columns less what the known ones predict, and the variance of each source that is left."""

    columns: Array
    noise: Array
    day: Array
    subject: Array


def forecast(parts: Parts, values: Variances, known: Known | None, new: Known, serial: bool = True) -> Forecast:
    """Condition in the order of the whitening. Each step also takes its share from the loadings of the later ones.

    Without `serial`, the new rows share the known rows' effects but not their serial process.
    """
    log_variance = log_variances(parts, values, new.panel)
    noise = np.ones(len(new.panel)) if log_variance is None else np.exp(log_variance)
    day, subject = (effect_loadings(parts, values, new.panel, tier, new.extra) for tier in TIERS)
    variances = {"day": np.einsum("nm,nm->n", day, day), "subject": np.einsum("nm,nm->n", subject, subject)}
    if known is None:
        return Forecast(new.columns, noise, **variances)

    panel, whitener = known.panel, Whitener(parts, values, known.panel, known.extra)
    seen = np.hstack(
        [known.columns, *(effect_loadings(parts, values, panel, tier, known.extra) for tier in TIERS[::-1])]
    )
    left = np.hstack([new.columns, subject, day])
    if whitener.serial and serial:
        series = np.concatenate([series_keys(panel.rows), series_keys(new.panel.rows)])
        u = (np.concatenate([panel.rows.time, new.panel.rows.time]) - panel.basis.domain[0]) / panel.basis.length
        mean, share = krige(whitener.serial.values, seen if whitener.sd is None else seen / whitener.sd, series, u)
        left, noise = left - np.sqrt(noise)[:, None] * mean, noise * share
    for tier, effects in whitener.tiers.items():
        width, groups, keys = effects.columns.shape[1], new.panel.groups(tier), panel.keys(tier)
        seen, loadings = seen[:, :-width], left[:, -width:]
        mean, covariance = effects.posterior(whitener.whiten(seen, before=tier))
        place = np.minimum(np.searchsorted(keys, wanted := new.panel.keys(tier)), len(keys) - 1)
        found = (keys[place] == wanted)[:, None, None]
        left = left[:, :-width] - groups.times(loadings, mean[place] * found)
        spread = groups.times(loadings, np.where(found, covariance[place], np.eye(width)))
        variances[tier] = np.einsum("nm,nm->n", spread, loadings)
    return Forecast(left, noise, **variances)


def with_own_variances(parts: Parts, values: Variances, known: Known) -> Variances:
    """The values, with the noise variances of the known subjects estimated from their rows."""
    members, subjects = known.panel.members, values.subjects.copy()
    for _ in range(_EM_STEPS):
        whitener = Whitener(parts, values := values._replace(subjects=subjects), known.panel, known.extra)
        gradient = whitener.derivatives(whitener.whiten(known.columns[:, :1])).subjects
        subjects[members] += parts.em_change(gradient, subjects[members], known.panel.subjects.counts)
    return values
