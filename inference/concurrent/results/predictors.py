"""What a fit says of each predictor as a whole: whether it matters, in what way, and its effect by value and by lag."""

from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ....data.columns import label_text
from ....data.formula.derived import numbers_of
from ....data.formula.encoding import Encoder, Reader
from ....data.formula.expressions import Derived, columns_in, plain_column
from ....data.formula.typical import Typical
from ....data.terms import Term
from ....support.arrays import Array
from ....support.errors import DataError, check_choice, check_names, counted, warn
from .core import FitCore
from .effects import any_of, limits_of
from .model import Curve

WAYS: dict[str, Callable[[Term], bool]] = {
    "now": lambda term: term.form == "now" and len(term.factors) == 1,
    "between": lambda term: term.form == "mean",
    "past": lambda term: term.form == "past",
    "nonlinear": lambda term: term.form == "nonlinear",
    "interaction": lambda term: len(term.factors) > 1,
}
_MOST_LAGS = 60


def terms_by_predictor(fit: FitCore) -> dict[str, list[Term]]:
    """The terms that come from each column of the table."""
    found: dict[str, list[Term]] = {}
    for term in fit.model.design.terms.values():
        for name in term.predictors:
            found.setdefault(name, []).append(term)
    return found


def predictors(fit: FitCore) -> pd.DataFrame:
    """The table of `Fit.predictors`."""
    tests, terms = {"probability": lambda _: True} | WAYS, terms_by_predictor(fit)
    rows = [
        [any_of(fit, (term.name for term in own if test(term))) for test in tests.values()] for own in terms.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(terms), name="predictor"), list(tests), dtype=float)


def leading_predictors(fit: FitCore, way: str | None = None) -> list[str]:
    """Those with a selected term other than their mean, or one of this of the `WAYS`; the most probable first.

    A fit from before their typical values were kept has none. Nor has each predictor one lag curve.
    """
    terms, typical = fit.model.design.terms, fit.model.design.encoder.typical
    ranked = (terms[name] for name in fit.inclusion[fit.probable].sort_values(ascending=False, kind="stable").index)
    chosen = (term for term in ranked if not term.averaged and (way is None or WAYS[way](term)))
    names = (name for term in chosen for name in term.predictors if name in typical)
    return [name for name in dict.fromkeys(names) if way != "past" or _unit_change(fit, name) is not None]


def partial_effect(fit: FitCore, x: str, values: ArrayLike | None, t: Array, level: float) -> pd.DataFrame:
    """The table of `Fit.partial_effect`."""
    typical, terms = _predictor(fit, x)
    encoder, shown = fit.model.design.encoder, _values(x, typical, values)
    table = _typical_rows(encoder, x, [typical.middle, *shown])
    table = _with_past(encoder, table, table, np.full(len(table), np.inf))
    for term in (term for term in terms if term.form == "nonlinear" and fit.inclusion[term.name] > 0.5):
        warn_beyond(encoder, term.shape, table)
    return _table(fit, _changes(encoder, terms, table), "value", shown, t, level)


def lag_effect(fit: FitCore, x: str, lags: ArrayLike | None, t: Array, level: float, cumulative: bool) -> pd.DataFrame:
    """The table of `Fit.lag_effect`."""
    check_choice("cumulative", cumulative, (True, False))
    terms = [term for term in _predictor(fit, x)[1] if term.form != "nonlinear"]
    encoder, step, ago = fit.model.design.encoder, fit.step, _lags(fit, x, lags)
    if not terms or (change := _unit_change(fit, x)) is None:
        raise DataError(
            f"No one change in {x!r} stands for all, as it has several levels or acts only through a curve. "
            "Use partial_effect or contrast instead."
        )
    ends, unit = change

    def lasting(since: Array) -> dict[str, Array]:
        """The columns' changes, where x has been at its second value for so long."""
        before, now = (_typical_rows(encoder, x, [ends[0], *[own] * len(since)]) for own in ends)
        table = _with_past(encoder, before, now, np.append(0.0, since), step)
        return {name: change * (since > -1e-9 * step) for name, change in _changes(encoder, terms, table).items()}

    changes, earlier = lasting(ago), {} if cumulative else lasting(ago - step)
    return _table(
        fit, {name: (own - earlier.get(name, 0.0)) / unit for name, own in changes.items()}, "lag", ago, t, level
    )


def warn_beyond(encoder: Encoder, call: str, table: pd.DataFrame) -> None:
    """Say so if some rows lie well outside the range on which a `nonlinear(x)` was fitted."""
    bend = encoder.bends[call]
    if far := bend.count_beyond(Reader(encoder, table).vector(call, "predictor")):
        warn(
            f"{call} was fitted from {bend.knots[0]:g} to {bend.knots[-1]:g}. For the {counted(far, 'value')} well "
            "outside that, the curve goes on in a straight line, with the slope that it has at the nearer end."
        )


def _predictor(fit: FitCore, x: str) -> tuple[Typical, list[Term]]:
    """The subjects' means are held, so their terms are left out."""
    terms, typical = terms_by_predictor(fit), fit.model.design.encoder.typical
    check_choice("predictor", x, terms)
    if x not in typical:
        raise DataError("This fit is from an earlier release, which did not keep the predictors' medians. Fit again.")
    return typical[x], [term for term in terms[x] if not term.averaged]


def _values(x: str, typical: Typical, given: ArrayLike | None) -> list[Any]:
    if given is None:
        return typical.grid
    if isinstance(typical.middle, str) and np.size(given):
        check_names(f"level of {x}:", labels := list(map(label_text, np.ravel(given).tolist())), typical.values)
        return labels
    return _finite("values", given).tolist()


def _finite(name: str, given: ArrayLike) -> Array:
    numbers = pd.to_numeric(pd.Series(np.ravel(np.array(given, dtype=object))), errors="coerce").to_numpy(float)
    if not (len(numbers) and np.isfinite(numbers).all()):
        raise DataError(f"{name} must be one or more finite numbers, not {given!r}.")
    return numbers


def _calls(encoder: Encoder, x: str) -> list[Derived]:
    return [
        call for call in encoder.formula.derived.values() if call.function != "mean" and x in columns_in(call.source)
    ]


def _lags(fit: FitCore, x: str, given: ArrayLike | None) -> Array:
    """By default, whole steps for as long as the fit has a term that reaches."""
    encoder, step = fit.model.design.encoder, fit.step
    if given is not None:
        spans = [_span(encoder, own) for own in pd.Series(np.ravel(given) if np.ndim(given) > 1 else given)]
        if (lags := _finite("lags", spans)).min() < 0:
            raise DataError("lags count back in time from 0, so none can be negative.")
        return lags
    reach = [step]
    for call in _calls(encoder, x):
        past = encoder.pasts.get(call.source) if call.function == "past" else None
        reach.append(2 * past.ranges[-1] if past else step + _width(encoder, call, step))
    count = int(np.ceil(max(reach) / step - 1e-6))
    return step * np.unique(np.linspace(0, count, min(count + 1, _MOST_LAGS)).round())


def _span(encoder: Encoder, lag: Any) -> Any:
    if not isinstance(lag, str | timedelta | np.timedelta64):
        return lag
    return 0.0 if pd.to_timedelta(lag, errors="coerce") == timedelta(0) else encoder.axis.span("A lag", lag)


def _width(encoder: Encoder, call: Derived, step: float) -> float:
    return call.amount * step if call.function == "lag" else encoder.axis.span("The width", call.amount)


def _typical_rows(encoder: Encoder, x: str, values: list[Any]) -> pd.DataFrame:
    return pd.DataFrame({name: own.middle for name, own in encoder.typical.items()} | {x: values})


def _with_past(
    encoder: Encoder, before: pd.DataFrame, now: pd.DataFrame, since: Array, step: float = 1.0
) -> pd.DataFrame:
    """The rows `now` with their derived columns, where the predictors were as `before` until so long ago.

    A subject's mean stays as in the first row.
    """
    derived = {}
    for name, call in encoder.formula.derived.items():
        if call.function == "lag" and (own := plain_column(call.source)):
            derived[name] = np.where(since > (call.amount - 1e-9) * step, now[own], before[own])  # it may be a factor
            continue
        old, new = numbers_of(call.source, before), numbers_of(call.source, now)
        if call.function == "past":
            past, k = encoder.pasts[call.source], slice(call.amount, call.amount + 1)
            derived[name] = old * past.headline[k].sum() + (new - old) * past.reached(since)[:, k].sum(axis=1)
        elif call.function == "mean":
            derived[name] = np.full(len(old), old[0])
        else:
            share = np.clip(since / _width(encoder, call, step), 0.0, 1.0)
            derived[name] = old + (new - old) * (share if call.function == "recent" else share > 1 - 1e-9)
    return now.assign(**derived)


def _unit_change(fit: FitCore, x: str) -> tuple[tuple[Any, Any], float] | None:
    """Two values of x, and their distance on the scale on which the formula has it, if that is one, as log(x)."""
    (typical, terms), encoder = _predictor(fit, x), fit.model.design.encoder
    if isinstance(typical.middle, str):
        return None if typical.has_many_levels else ((typical.values[0], typical.values[-1]), 1.0)
    sources = {call.source for call in _calls(encoder, x)}
    own = [term for term in terms if term.form == "now" and len(term.factors) == len(term.predictors) == 1]
    low, high = typical.values[0], typical.values[-1]
    for value in (high, low, *typical.grid, high + 9 * (high - low), low - 9 * (high - low)):  # it may be a threshold
        rows = _typical_rows(encoder, x, [typical.middle, value])
        if not sources and len(columns := _changes(encoder, own, rows)) == 1:
            unit = columns.popitem()[1][0]
        else:
            unit = np.diff(numbers_of(min(sources) if len(sources) == 1 else f"`{x}`", rows))[0]
        if unit:
            return (typical.middle, value), float(unit)
    return None


def _changes(encoder: Encoder, terms: Iterable[Term], table: pd.DataFrame) -> dict[str, Array]:
    """Each column of these terms in the later rows of a table, less its value in the first."""
    reader = Reader(encoder, table)
    columns = (
        (name, own.astype(float)) for term in terms for name, own in reader.term(term.factors) if name in term.columns
    )
    return {name: own[1:] - own[0] for name, own in columns}


def _table(fit: FitCore, changes: dict[str, Array], name: str, along: Any, t: Array, level: float) -> pd.DataFrame:
    """The effect of the changes (V,) in some columns, at each time."""
    if not len(t):
        raise DataError("t must hold at least one time.")
    curves, blocks = fit.model.column_curves(t), []
    for k in range(len(t)):
        at = {
            column: Curve(curves[column].coordinates, curves[column].weights[[k] * len(along)], np.zeros(len(along)))
            for column in changes
        }
        blocks.append(limits_of(fit, Curve.sum((own, at[column]) for column, own in changes.items()), level))
    moved = np.any([np.zeros(len(along)), *changes.values()], axis=0)
    limits = dict(
        zip(("estimate", "lower", "upper"), np.where(np.tile(moved, len(t)), np.hstack(blocks), 0.0), strict=True)
    )
    return pd.DataFrame({name: list(along) * len(t), **fit.model.axis.columns(np.repeat(t, len(along))), **limits})
