"""The columns `lag(x)`, `recent(x, width)`, `past(x)` and `mean(x)`, which are made from a subject's other rows.

Rows at one time of a series count as one, with their mean. So the order of the rows cannot matter.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, unknown
from ..columns import has_codes, holds_labels, id_texts
from ..time.axis import TimeAxis
from ..time.codes import with_gaps
from .expressions import Derived, Want, columns_in, evaluate, plain_column
from .fading import Fading
from .parsing import Formula, display


class Placed(NamedTuple):
    """A table whose times are numbers, with each row's subject and, if there are any, its day."""

    table: pd.DataFrame
    subject: pd.Series
    day: pd.Series | None


def derived_columns(
    formula: Formula, axis: TimeAxis, parts: Sequence[Placed], pasts: dict[str, Fading]
) -> dict[str, Any]:
    """Those that the first table lacks, for its rows. The other tables supply further rows of the same subjects.

    `pasts` holds what has been learnt for each `past(x)`, by x, and is filled on first use.
    """
    first = parts[0].table
    wanted = {name: own for name, own in formula.derived.items() if name not in first.columns}
    table = pd.DataFrame(
        {name: _joined(name, parts) for name in dict.fromkeys([*formula.sources, *columns_in(formula.time)])}
    )
    series = subject = _codes([part.subject for part in parts])
    if any(part.day is not None for part in parts):
        day = _codes([pd.Series(None, part.table.index, object) if part.day is None else part.day for part in parts])
        series = np.where((subject < 0) | (day < 0), -1, subject * (day.max() + 1) + day)
    time = numbers_of(formula.time, table)
    known = (series >= 0) & ~np.isnan(time)
    # Complex numbers sort by series, and then by time.
    instants, first_rows, inverse = np.unique(series[known] + 1j * time[known], return_index=True, return_inverse=True)
    place = np.full(len(table), -1)
    place[known] = inverse

    @cache
    def past(source: str) -> Array:
        gaps = np.where(np.diff(instants.real, prepend=-1) == 0, np.diff(instants.imag, prepend=0.0), np.inf)
        x = numbers_of(source, table)
        means = pd.Series(x[known]).groupby(inverse).mean().to_numpy()
        if source not in pasts:
            pasts[source] = Fading.of(f"past({display(source)})", gaps, means)
        columns = pasts[source](np.full(len(x), np.inf), x)  # a row that is in no series stands alone
        columns[known] = pasts[source](gaps, means)[inverse]
        return columns[: len(first)]

    def column(name: str, call: Derived) -> Any:
        plain = plain_column(call.source)
        labelled = plain is not None and holds_labels(table[plain])
        if labelled and call.function != "lag" and not has_codes(table[plain]):
            raise DataError(
                f"{call.function}() needs numbers, and {plain!r} holds levels. Take one, as in {plain} == 'level'."
            )
        if call.function == "past":
            return past(call.source)[:, call.amount : call.amount + 1].sum(axis=1)
        if labelled and call.function == "lag":
            grouped = table[plain][known].groupby(inverse)
            values = grouped.first().where(grouped.nunique() == 1)
        else:
            values = pd.Series(numbers_of(call.source, table)[known]).groupby(inverse).mean()
        if call.function == "mean":
            means = values.groupby(subject[known][first_rows]).mean()
            return means.reindex(subject[: len(first)]).to_numpy()
        if call.function == "lag":
            values = values.groupby(instants.real).shift(call.amount)
        else:
            values = pd.Series(_recent(instants, values.to_numpy(), axis.span(f"The width in {name}", call.amount)))
        return values.array.take(place[: len(first)], allow_fill=True)

    return {name: column(name, call) for name, call in wanted.items()}


def _joined(name: str, parts: Sequence[Placed]) -> pd.Series:
    """A column of all the tables, missing in those that lack it."""
    starts = np.cumsum([0, *(len(part.table) for part in parts)])
    columns = [
        part.table[name].set_axis(pd.RangeIndex(start, start + len(part.table)))
        for part, start in zip(parts, starts, strict=False)
        if name in part.table.columns
    ]
    if not columns:
        raise DataError(f"The new data lack a column that the model uses. {unknown('column', name, parts[0].table)}")
    column = pd.concat([own for own in columns if own.notna().any()] or columns).reindex(range(starts[-1]))
    return column.astype("category") if isinstance(columns[0].dtype, pd.CategoricalDtype) else column


def _codes(columns: list[pd.Series]) -> Array:
    return pd.factorize(np.concatenate([np.asarray(id_texts(column), dtype=object) for column in columns]))[0]


def numbers_of(expression: str, table: pd.DataFrame) -> Array:
    """An expression's values, missing where one of its columns is."""

    def column(name: str, want: Want) -> pd.Series | Array:
        return own[name] if want == "labels" else with_gaps(own[name])

    complete = table[columns_in(expression)].notna().all(axis=1).to_numpy()
    own, values = table[complete], np.full(len(table), np.nan)
    values[complete] = evaluate(expression, column, {})
    if len(bad := np.flatnonzero(complete & ~np.isfinite(values))):
        inputs = ", ".join(f"{name} = {table[name].iloc[bad[0]]}" for name in columns_in(expression))
        raise DataError(f"{expression!r} is infinite or undefined where {inputs}. Change it, or drop those rows.")
    return values


def _recent(instants: Array, values: Array, width: float) -> Array:
    """The mean of the values from `width` before each instant up to, but without, the instant itself."""
    present, centre = ~np.isnan(values), float(np.nan_to_num(pd.Series(values).mean()))
    counts, totals = (np.append(0, np.cumsum(own)) for own in (present, np.nan_to_num(values - centre)))
    start = np.searchsorted(instants, instants - 1j * width * (1 + 1e-6))
    seen = counts[:-1] - counts[start]
    return centre + (totals[:-1] - totals[start]) / np.where(seen > 0, seen, np.nan)
