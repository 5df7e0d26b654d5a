"""Put the response on the scale that its family and the prior need, and refuse one that the family cannot have."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, ndtri

from ...data.design import Design
from ...data.formula.parsing import Formula, display
from ...data.rows import Rows, Source, series_keys
from ...support.arrays import Array
from ...support.errors import DataError
from ..families.catalogue import FAMILIES

# With two thirds of the rows fitted exactly, Student's scale falls to zero. Such values tie this often.
_MOST_TIES = 4 / 9


def check_response(formula: Formula, rows: Source, where: Callable[[int], str]) -> None:
    """Raise a `DataError` at the first response outside its family. `where` names a row from its position."""
    name, trials = formula.outcome.family, formula.outcome.trials
    family = FAMILIES[name]

    def first_bad(chunk: Rows) -> Array:
        counts = chunk.extras.get("trials", np.ones(len(chunk.time)))
        return np.column_stack([chunk.position, chunk.y, counts])[~family.admits(chunk.y, counts)][:1]

    for bad in () if family.additive else rows.map(first_bad):
        for position, value, count in bad:
            support = family.support if trials is None else f"a whole number from 0 to {trials!r}, here {count:g}"
            remedy = "Recode it, or choose another family."
            if family.events and trials is None:
                remedy += " For counts of events, name the column of trials."
            raise DataError(
                f"A {name} response must be {support}, but {display(formula.response)!r} is {value:g} in "
                f"{where(int(position))}. {remedy}"
            )


def on_family_scale(design: Design, blocks: Iterable[Rows]) -> Design:
    """Centre and scale the response for its family, and give precision weights a mean of 1.

    Under a link, the centre is the link of the mean response, and the unit is the link's own.
    """
    outcome = design.encoder.formula.outcome
    family = FAMILIES[outcome.family]
    if outcome.weights is not None and family.additive:
        total, count = np.sum([[rows.extras["weights"].sum(), len(rows.time)] for rows in blocks], axis=0)
        design = replace(design, weight_unit=float(total / count))
    if family.exact:
        return design
    assert design.between_share is not None
    centre, scale, share = design.scaling.centre.copy(), design.scaling.scale.copy(), design.between_share.copy()
    formula, noise = design.encoder.formula, 1.0
    if family.additive:
        centre[:, 0], scale[:, 0], share[0] = _robust(formula, blocks)
    else:
        centre[:, 0], scale[:, 0] = _linked_mean(formula, blocks), 1.0
        noise, share[0] = _link_noise(formula, blocks, centre[0, 0])
    scaling = replace(design.scaling, centre=centre, scale=scale)
    return replace(design, scaling=scaling, between_share=share, link_noise=noise)


def _steps(y: Array, series: Array) -> Array:
    """The changes between successive rows of a series, or between any rows where hardly a series has two."""
    within = np.diff(series) == 0
    return np.diff(y)[within] if within.sum() >= 10 else np.diff(y)


def _robust(formula: Formula, blocks: Iterable[Rows]) -> tuple[float, float, float]:
    """The median, a robust SD from successive rows of a series, and the share of a robust variance that is left."""
    y, series = np.hstack([[rows.net_values[:, 0], series_keys(rows)] for rows in blocks])
    steps = np.abs(_steps(y, series))
    if (ties := np.mean(steps == 0)) > _MOST_TIES:
        raise DataError(
            f"{ties:.0%} of the values of {display(formula.response)!r} equal the one before, so Student's scale would "
            "collapse onto them. For ratings, use family='gaussian'; for counts, 'negative_binomial'."
        )
    centre = float(np.median(y))
    own, whole = np.median(steps) / np.sqrt(2), np.median(np.abs(y - centre))
    return centre, float(own / ndtri(0.75)), float(1 - (own / max(whole, own)) ** 2)


def _linked_mean(formula: Formula, blocks: Iterable[Rows]) -> float:
    sums, exposures = np.zeros(3), []
    for rows in blocks:
        ones = np.ones(len(rows.time))
        sums += rows.y.sum(), rows.extras.get("trials", ones).sum(), len(ones)
        exposures.append(logsumexp(rows.extras.get("offset", 0 * ones)))
    with np.errstate(divide="ignore"):
        centre = float(FAMILIES[formula.outcome.family].link(sums[0] / sums[1]))
    if not np.isfinite(centre):
        raise DataError(
            f"The response {display(formula.response)!r} has one class only: {'no' if centre < 0 else 'every'} trial "
            "is an event, so there is nothing to explain. Check the left side of the formula."
        )
    return centre - float(logsumexp(exposures) - np.log(sums[2]))


def _link_noise(formula: Formula, blocks: Iterable[Rows], centre: float) -> tuple[float, float]:
    """The variance of a row's noise on the link's scale, and the share of the whole that lies between series.

    Both are by the delta method, from successive rows, though the noise is at least the family's own. A row counts for
    one unit of information more than it has: the rarer an event, the noisier a row, but large effects are no likelier.
    """

    def linearised(rows: Rows) -> list[Array]:
        eta = centre + rows.extras.get("offset", 0 * rows.time) + np.array([[0.0], [1e-4]])
        mean, above = rows.extras.get("trials", 1.0) * FAMILIES[formula.outcome.family].mean(eta)
        return [rows.y - mean, (above - mean) / 1e-4, series_keys(rows)]

    residuals, gain, series = np.hstack([linearised(rows) for rows in blocks])
    within, whole = np.array([np.mean(_steps(residuals, series) ** 2) / 2, residuals.var()]) / np.mean(gain**2)
    within = max(within, gain.mean() / np.mean(gain**2))  # under a canonical link, the gain is the variance
    noise, between = within / (1 + within), np.log1p(max(whole - within, 0.0))
    return float(noise), float(between / (between + noise))
