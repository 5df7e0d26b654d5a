"""What a fit says of its effects: their curves, sums and averages, which of them are there, and when."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ....data.design import Design
from ....data.formula.encoding import INTERCEPT
from ....support.arrays import Array
from ....support.choices import Band, Scale
from ....support.errors import DataError, check_choice, check_names
from ...linalg import one_thread
from ...selection import sets
from .core import FitCore
from .given_in import can_put_in, posterior_given_in
from .model import Curve, FittedModel

_LIMITS = ["estimate", "lower", "upper"]
# The step of a central difference, as a share of the domain.
_STEP = 1e-5
_MOST_KNOWN = 500
Curves = Callable[[Array], dict[str, Curve]]


class Split(NamedTuple):
    """An effect within or between subjects: the column that it stands for in a summary, and its columns' weights."""

    column: str
    weights: dict[str, float]


def split_effects(fit: FitCore) -> dict[str, Split]:
    """For each column whose mean(x) is selected, its effects within and between subjects, by name.

    Subjects who differ in x differ in its earlier values too, so the effect between them includes those terms.
    """
    design, found = fit.model.design, {}
    means = {
        name: mean for term in design.terms.values() for name, mean in zip(term.averaged, term.columns, strict=False)
    }
    for name in (name for term in fit.probable for name in design.terms[term].averaged):
        alike = _at_any_lag(design, name)
        # A column that is centred within subjects has no part between them.
        whole = [own for own, column in alike.items() if not design.scaling.within[1 + column]]
        between = [*whole, *(means[own] for own in alike if own in means)]
        found[f"{name} (within subjects)"] = Split(name, {name: 1.0})
        found[f"{name} (between subjects)"] = Split(means[name], dict.fromkeys(between, 1.0))
    return found


def _at_any_lag(design: Design, name: str) -> dict[str, int]:
    """The functions of a column and of its earlier values, each with the place of its first column."""
    key, columns = design.term_of[name].steady(name), design.encoder.columns
    terms = (
        term for term in design.terms.values() if term.predictors == design.term_of[name].predictors and term.factors
    )
    return {
        own: columns.index(own if own in term.columns else term.columns[0])
        for term in terms
        for own in term.functions
        if term.steady(own) == key
    }


def named_curves(fit: FitCore, t: Array, scale: Scale = "raw") -> dict[str, Curve]:
    """Every column's function, and on the raw scale those within and between subjects."""
    curves = fit.model.curves(t, scale)
    splits = split_effects(fit) if scale == "raw" else {}
    return curves | {name: _weighted(curves, split.weights) for name, split in splits.items()}


def _weighted(curves: dict[str, Curve], weights: Mapping[str, float]) -> Curve:
    return Curve.sum((weight, curves[name]) for name, weight in weights.items())


def _derivatives(model: FittedModel, curves: Curves, t: Array) -> dict[str, Curve]:
    """By differences, which also carry a scaling that changes with time."""
    ends = (-np.inf, np.inf) if model.basis.periodic else model.basis.domain
    before, after = (np.clip(t + sign * _STEP * model.basis.length, *ends) for sign in (-1, 1))
    earlier, rate = curves(before), 1 / (after - before)
    return {name: Curve.sum([(rate, curve), (-rate, earlier[name])]) for name, curve in curves(after).items()}


def coefficients(
    fit: FitCore,
    t: Array,
    level: float,
    band: Band,
    scale: Scale,
    terms: str | Iterable[str] | None,
    robust: bool,
    derivative: int,
    given_in: bool = False,
) -> pd.DataFrame:
    """The table of `Fit.coef`."""
    names = list(fit.model.curves(t[:1], scale))
    if terms is not None:
        known = {name: [name] for name in named_curves(fit, t[:1], scale)}
        known |= {name: term.functions for name, term in fit.model.design.terms.items()}
        wanted = [terms] if isinstance(terms, str) else list(terms)
        check_names("term", wanted, known)
        names = [name for term in wanted for name in known[term]]

    def chosen(times: Array) -> dict[str, Curve]:
        curves = named_curves(fit, times, scale)
        return {name: curves[name] for name in names}

    at = partial(_derivatives, fit.model, chosen) if derivative else chosen
    return _table(fit, at, t, level, band, robust, _conditions(fit, names, given_in))


def _conditions(fit: FitCore, names: Iterable[str], given_in: bool) -> dict[str, frozenset[str]]:
    """For each function, the terms that its band takes to be in: its own, or none."""
    check_choice("given_in", given_in, (True, False))
    term_of, columns = fit.model.design.term_of, {name: split.column for name, split in split_effects(fit).items()}
    own = {name: columns.get(name, name) for name in names}
    return {name: frozenset([term_of[k].name] if given_in and k != INTERCEPT else ()) for name, k in own.items()}


def contrast(
    fit: FitCore, weights: Mapping[str, float], t: Array, level: float, band: Band, robust: bool, given_in: bool
) -> pd.DataFrame:
    """The table of `Fit.contrast`."""
    if not isinstance(weights, Mapping | pd.Series) or not len(weights):
        raise DataError("weights must give a number for each function, as in {'x': 1, 'mean(x)': 1}.")
    weights, known = dict(weights), named_curves(fit, t[:1])
    for name, weight in weights.items():
        if name not in known and name in fit.model.design.terms:
            raise DataError(
                f"The term {name!r} has its own names for its functions: {fit.model.design.terms[name].functions}."
            )
        check_choice("function", name, known)
        if not (isinstance(weight, Real) and np.isfinite(float(weight))):
            raise DataError(f"The weight of {name!r} must be a finite number, not {weight!r}.")
    given = {"": frozenset().union(*_conditions(fit, filter(weights.get, weights), given_in).values())}
    table = _table(fit, lambda times: {"": _weighted(named_curves(fit, times), weights)}, t, level, band, robust, given)
    return table.drop(columns="term")


def _table(
    fit: FitCore, at: Curves, t: Array, level: float, band: Band, robust: bool, given: dict[str, frozenset[str]]
) -> pd.DataFrame:
    check_choice("robust", robust, (True, False))
    check_choice("band", band, get_args(Band))
    model, curves = fit.model, at(t)
    whole = at(model.basis.grid()) if band == "simultaneous" else {}
    bands = [limits_of(fit, curve, level, whole.get(name), robust, given[name]) for name, curve in curves.items()]
    limits = dict(zip(_LIMITS, np.hstack([np.empty((3, 0)), *bands]), strict=True))
    times = model.axis.columns(np.tile(t, len(curves)))
    return pd.DataFrame({"term": np.repeat(list(curves), len(t)), **times, **limits})


def limits_of(
    fit: FitCore,
    curve: Curve,
    level: float,
    whole: Curve | None = None,
    robust: bool = False,
    given: frozenset[str] = frozenset(),
) -> Array:
    """A curve's mean and limits (3, T), `given` that some terms are in. They are simultaneous over any `whole`."""
    digest = hashlib.sha256(b"".join(part.tobytes() for part in (*curve, *(whole or ())))).digest()
    if (known := fit.known_bands.get(key := (digest, level, robust, given))) is not None:
        return known
    with one_thread():
        plain = posterior_given_in(fit, given) if given else fit.model.estimate.coefficients
        posterior, tail = fit.model.widened(plain) if given else fit.model.banded, (1 - level) / 2
        examined = fit.checked.jackknife.coordinates if robust else curve.coordinates[:0]
        if np.isin(curve.coordinates, examined).any() and plain.support is fit.model.estimate.coefficients.support:
            posterior = fit.checked.jackknife.posterior(plain, fit.n_subjects - 1)
        if whole is not None:
            tail = posterior.simultaneous_tail(whole.coordinates, whole.weights, level, fit.settings.seed)
        result = np.array(fit.model.band(curve, tail, posterior))
    for term in () if given else _out_beneath_products(fit, curve):
        _, lower, upper = limits_of(fit, curve, level, whole, robust, frozenset([term]))
        result[1:] = np.minimum(result[1], lower), np.maximum(result[2], upper)
    if len(fit.known_bands) < _MOST_KNOWN and 1 < len(curve.offset) < _MOST_KNOWN:
        fit.known_bands[key] = result
    return result


def _out_beneath_products(fit: FitCore, curve: Curve) -> list[str]:
    """The terms in a curve that are out, though a product of theirs is in it and is selected.

    Such a term is zero at the other factors' typical values, which are the sample's. Elsewhere it gets a share of the
    product, with so narrow a band that it would pass for an effect. So the band also covers that of the term put in.
    """
    design = fit.model.design
    if design.encoder.recoding is None:
        return []
    columns = np.unique(curve.coordinates[curve.weights.any(axis=0)] // fit.model.basis.size)
    terms, probable = {design.term_of[design.columns[k]].name for k in columns}, set(fit.probable)
    products = [set(design.terms[name].factors) for name in terms & probable]
    out = (name for name in terms - probable if design.terms[name].factors)
    return [
        name
        for name in out
        if any(set(design.terms[name].factors) < own for own in products) and can_put_in(fit, [name])
    ]


def evidence(fit: FitCore, terms: Iterable[str] | None = None) -> pd.DataFrame:
    """The `inclusion` and `varies` of these terms' functions. Those within and between subjects follow mean(x)."""
    design, inclusion, rows = fit.model.design, fit.inclusion, {}
    varies = fit.time_varying()["bayes_factor"] if fit.weighs_shapes else pd.Series(np.nan, inclusion.index)
    splits = list(split_effects(fit).items())
    pairs = zip(splits[::2], splits[1::2], strict=True)
    following = {between[1].column: (within, between) for within, between in pairs}
    for term in inclusion.index if terms is None else terms:
        for column in design.terms[term].functions:
            rows[column] = inclusion[term], varies[term]
            for name, split in following.get(column, ()):
                own = [design.term_of[part].name for part in split.weights]
                rows[name] = any_of(fit, own), varies[own[0]] if len(own) == 1 else np.nan
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), ["inclusion", "varies"], dtype=float)


def average_effects(
    fit: FitCore, level: float, terms: Iterable[str] | None = None, given_in: bool = False
) -> pd.DataFrame:
    """The table of `Fit.effects`, or its rows for some terms."""
    table, curves = evidence(fit, terms), named_curves(fit, fit.time_quantiles)
    given = _conditions(fit, table.index, given_in)
    bands = [limits_of(fit, curves[name].averaged(), level, given=given[name])[:, 0] for name in table.index]
    return table.join(pd.DataFrame(bands, table.index, _LIMITS, dtype=float))


def allowed_effects(fit: FitCore, level: float, terms: Iterable[str]) -> pd.DataFrame:
    """Those rows, but each function that is out has the effect that it would have `if_in`, where the fit knows it."""
    table, curves = average_effects(fit, level, terms), named_curves(fit, fit.time_quantiles)
    out = _conditions(fit, table.index[table["inclusion"] <= 0.5], True)
    out = {name: given for name, given in out.items() if can_put_in(fit, given)}
    for name, given in out.items():
        table.loc[name, _LIMITS] = limits_of(fit, curves[name].averaged(), level, given=given)[:, 0]
    return table.assign(if_in=table.index.isin(list(out)))


def _models(fit: FitCore) -> tuple[Array, Array]:
    """Which terms (M, T) each model has, and its weight. An engine whose terms are independent lists none."""
    states, weights = fit.model.estimate.models or (np.empty((0, len(fit.model.design.terms))), np.empty(0))
    return states[:, int(fit.model.design.intercept) :] > 0, weights


def any_of(fit: FitCore, terms: Iterable[str]) -> float:
    """The probability that at least one of some terms is in.

    Each term's own probability is known more precisely than the models show. So only its chance given that the more
    probable ones are out comes from the models.
    """
    (inside, weights), chances = _models(fit), fit.inclusion
    places, none = chances.index.get_indexer(list(terms)), 1.0
    for rank, place in enumerate(places[np.argsort(-chances.to_numpy()[places], kind="stable")]):
        known = rank and weights.any() and inside[:, place].any()
        none *= 1 - (np.average(inside[:, place], weights=weights) if known else chances.iloc[place])
        weights = weights * ~inside[:, place]
    return float(1 - none)


def stretches(
    fit: FitCore, level: float, terms: Iterable[str] | None = None, robust: bool = False, given_in: bool = False
) -> pd.DataFrame:
    """Where the simultaneous bands exclude zero, in the model's times. A crossing is interpolated."""
    t, found = fit.model.basis.grid(), []
    terms = [*fit.probable, *split_effects(fit)] if terms is None else terms
    table = coefficients(fit, t, level, "simultaneous", "raw", terms, robust, 0, given_in)
    for name, own in table[table["term"] != INTERCEPT].groupby("term", sort=False):
        runs = [(*ends, 1) for ends in _positive(t, own["lower"].to_numpy())]
        runs += [(*ends, -1) for ends in _positive(t, -own["upper"].to_numpy())]
        found += [(name, *run) for run in sorted(runs)]
    table = pd.DataFrame(found, columns=["term", "start", "end", "sign"])
    return table.astype({"start": float, "end": float, "sign": int})


def _positive(t: Array, values: Array) -> list[tuple[float, float]]:
    def crossing(after: int) -> float:
        if after in (0, len(t)):
            return float(t[min(after, len(t) - 1)])
        return float(t[after] - (t[after] - t[after - 1]) * values[after] / (values[after] - values[after - 1]))

    changes = np.flatnonzero(np.diff(values > 0, prepend=False, append=False))
    return [(crossing(start), crossing(end)) for start, end in changes.reshape(-1, 2)]


def when(fit: FitCore, level: float, robust: bool, given_in: bool, terms: str | Iterable[str] | None) -> pd.DataFrame:
    """The table of `Fit.when`."""
    table = stretches(fit, level, terms, robust, given_in)
    for end in ("start", "end"):
        columns = fit.model.axis.columns(table[end].to_numpy())
        table = table.assign(**{end if name == "time" else f"{end}_{name}": own for name, own in columns.items()})
    return table


def credible_sets(fit: FitCore, level: float) -> pd.DataFrame:
    """The table of `Fit.credible_sets`. Terms that were kept in carry no evidence, and are left out."""
    inclusion = _selection(fit).where(~fit.inclusion.index.isin(fit.settings.keep), 0.0)
    found = sets.credible_sets(inclusion.to_numpy(), *_models(fit), level)
    terms = pd.Series([list(inclusion.index[members]) for members, _ in found], dtype=object)
    return pd.DataFrame({"terms": terms, "probability": np.array([probability for _, probability in found])})


def select(fit: FitCore, fdr: float) -> list[str]:
    """The list of `Fit.select`."""
    return list(fit.inclusion.index[sets.by_false_discoveries(_selection(fit).to_numpy(), fdr)])


def _selection(fit: FitCore) -> pd.Series:
    if not fit.settings.select:
        raise DataError("This fit made no selection. Use a Bayesian method such as 'vb', without select=False.")
    return fit.inclusion
