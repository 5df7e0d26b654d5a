"""Whether the response suits its family."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ....data.formula.parsing import display
from ....models.concurrent import Panel
from ....support.arrays import Array
from ....support.errors import listing
from ..problem import Problem
from .examination import Examination
from .model import FittedModel

# The chance that one check fails on data from the model.
CHANCE = 0.005
_OVERDISPERSED, _EXCESS = 1.1, 3.0
_MANY_ZEROS, _RARE_TOP = 0.15, 3
# Ratings end at these values or below.
_SHORT_SCALE, _LONG_SCALE = 10, 100


class Verdict(NamedTuple):
    """What `Fit.check` says of one assumption. The `remedy` is shown only if it fails."""

    figure: float
    holds: bool
    finding: str
    remedy: str = ""


def family_verdicts(problem: Problem, model: FittedModel, found: Examination) -> dict[str, Verdict]:
    """The checks that apply to the fit's family, by their assumptions."""
    if model.family.additive:
        return {"the response is continuous": _continuous(problem)}
    verdicts = {}
    if model.has_counts and not model.likelihood.parameters:
        verdicts["no overdispersion"] = _dispersion(problem, found)
    if found.smearing is not None:
        verdicts["own effects are normal"] = _normal_effects(found.smearing.excess)
    return verdicts | ({"no separation": _separation(problem, model)} if model.family.discrete else {})


def _continuous(problem: Problem) -> Verdict:
    y, name = np.concatenate(list(problem.rows.map(attrgetter("y")))), display(problem.design.encoder.formula.response)
    low, high, zeros = y.min(), y.max(), float(np.mean(y == 0))
    finding, remedy = f"{name} is neither binary nor a count with many zeros.", ""
    if ((y == low) | (y == high)).all():
        finding = (
            f"{name} is binary: it has the two values {low:g} and {high:g}, and predictions can fall outside them."
        )
        remedy = "Fit with family='binomial'."
    elif low == 0 and zeros >= _MANY_ZEROS and not (y % 1).any() and not _could_be_ratings(y):
        finding = f"{name} looks like a count with many zeros ({zeros:.0%}), and predictions can be negative."
        remedy = "Fit with family='negative_binomial' or 'poisson'."
    return Verdict(zeros, not remedy, finding, remedy)


def _could_be_ratings(y: Array) -> bool:
    """A count's tail thins out to a few stray values. A rating's top is in use, or it has no crowd of low values."""
    if y.max() <= _SHORT_SCALE:
        return bool((y == y.max()).sum() > _RARE_TOP or y.max() == _SHORT_SCALE)
    positive = y[y > 0]
    return bool(y.max() == _LONG_SCALE or (y.max() < _LONG_SCALE and np.median(positive) > 6))


def _dispersion(problem: Problem, found: Examination) -> Verdict:
    n = len(problem.rows.time)
    ratio = found.squares / n
    finding = f"The quantile residuals have a variance of {ratio:.2f}, where the family gives 1."
    holds = ratio < max(_OVERDISPERSED, chdtri(n, CHANCE) / n)
    remedy = "Fit with family='negative_binomial'."
    if problem.likelihood.family.events:
        remedy = (
            "Report coef(robust=True). Where events are rare, fit 'negative_binomial' with an offset of log trials."
        )
    if not holds:
        finding = f"The counts are overdispersed, so the bands are too narrow and terms enter too easily. {finding}"
    return Verdict(ratio, bool(holds), finding, remedy)


def _normal_effects(excess: float) -> Verdict:
    finding = f"Normal effects on the log scale would give a mean count {excess:.3g} times the observed one."
    if excess > _EXCESS:
        finding += " `predict` allows for that, but the upper limits of its intervals are far too high."
    remedy = "Look for subjects or days with nothing but zeros, as when a device is not worn, and leave those out."
    return Verdict(excess, excess <= _EXCESS, finding, remedy)


def _separation(problem: Problem, model: FittedModel) -> Verdict:
    """Whether a threshold on a column, a factor or the whole fit leaves no doubt about the rows on either side."""
    design, coefficients = problem.design, model.estimate.coefficients.mean
    inside = [name for name, chance in zip(design.terms, model.estimate.inclusion, strict=True) if chance > 0.5]
    inside = [name for name in inside if name in design.encoder.terms and not design.terms[name].shaped]
    places = [[1 + design.encoder.columns.index(name) for name in design.terms[term].columns] for term in inside]
    # The sum of a factor's columns marks its reference level.
    scores = [(term, own) for term, place in zip(inside, places, strict=True) for own in (place, *np.c_[place])]

    def ranges(panel: Panel) -> Array:
        rows = panel.observed
        written = design.encoder.as_written(panel.rows.values)
        sums = [written[:, own].sum(axis=1) for _, own in scores]
        values = np.column_stack([*sums, panel.fitted(coefficients)])
        sides = rows.y > 0, rows.y < rows.trials if model.family.events else rows.y >= 0  # could fall, and could rise
        return np.array([np.where(side, sign * values, -np.inf).max(axis=0) for side in sides for sign in (1, -1)])

    top_event, low_event, top_other, low_other = np.max([ranges(panel) for panel in problem.panels], axis=0)
    split = (top_other <= -low_event) | (top_event <= -low_other)
    names = list(dict.fromkeys(term for (term, _), own in zip(scores, split, strict=False) if own))
    if not names and not (split[-1] and inside):
        return Verdict(0.0, True, "No selected term predicts the response perfectly.")
    cause = listing(names) if names else f"{listing(inside)} together"
    finding = (
        f"There is separation: some values of {cause} predict the response perfectly. The size of that effect rests on "
        "the prior."
    )
    remedy = "Report its direction only. Merge rare levels, or drop a predictor that restates the response."
    return Verdict(float(len(names) or 1), False, finding, remedy)
