"""Learn an encoder from the training rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, combinations

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, listing, warn
from ...support.inputs import Id
from ...support.limits import require_memory
from ..columns import TOTAL, id_columns, locate
from ..rows import Rows
from ..time.axis import TimeAxis, TimeRequest, learn_time_axis
from ..time.column import TimeColumn
from .baseline import filled, recorded_once
from .classes import binary_column, learn_classes
from .derived import derived_columns
from .encoding import (
    INTERCEPT,
    Encoder,
    Omissions,
    Reader,
    count_listing,
    no_past,
    series_names,
    shaped_columns,
    term_name,
)
from .expressions import label_readers, plain_column, shape_of
from .fading import Fading
from .levels import warn_of_spellings
from .parsing import PLAIN, Formula, Outcome, display, parse_formula
from .recoding import Recodable, learn_recoding
from .typical import Typical

_IN_CHUNKS = "Save the table as Parquet, which is read in chunks, or use fewer predictors."
# Its multiples sample the rows evenly, whatever cycle their order has.
_GOLDEN = (5**0.5 - 1) / 2


def time_column(formula: Formula, frame: pd.DataFrame) -> TimeColumn | None:
    """The frame's times, unless the formula computes them."""
    return None if (name := plain_column(formula.time)) is None else TimeColumn(frame[name])


def blank_encoder(
    formula: Formula,
    frame: pd.DataFrame,
    id: Id,
    request: TimeRequest,
    dates_as_days: bool,
    columns: list[str],
    times: TimeColumn | None,
) -> Encoder:
    """An encoder that knows the time's axis and the days. `frame` needs only the time and the ids of `columns`."""
    ids = id_columns(id)
    subject, day = ids[0], ids[1] if len(ids) > 1 else None
    if times is None:  # an expression gives plain numbers
        if request._replace(period=None) not in (TimeRequest(), TimeRequest("number")):
            raise DataError(f"A time rule applies to a column, not to {formula.time!r}. Name the column after the '|'.")
        return Encoder(formula, subject, TimeAxis(), day=day)
    series = series_names(frame, ids)
    assert series is not None
    axis = learn_time_axis(times, series, *request)
    if day is not None:
        return Encoder(formula, subject, replace(axis, series="day"), day=day)
    asked = axis.rule == "clock" and (request.rule == "clock" or (request.day_start, request.period) != (None, None))
    dates = axis.dates(times) if dates_as_days and asked else None
    if dates is None or not (pd.Series(dates).groupby(np.asarray(series)).nunique() > 1).any():
        return Encoder(formula, subject, axis)
    day = "date"
    while day in columns:
        day += "_"
    return Encoder(formula, subject, axis, day=day, dated=True)


def learn_encoder(
    formula: str | Formula,
    frame: pd.DataFrame,
    id: Id,
    request: TimeRequest | None = None,
    dates_as_days: bool = False,
    outcome: Outcome = PLAIN,
    times: TimeColumn | None = None,
    recode: bool = False,
    describe: bool = False,
    pasts: Mapping[str, Fading] = {},
) -> tuple[Encoder, Rows, Omissions]:
    """Parse the formula, learn the factor levels, and encode the training rows.

    With `dates_as_days`, timestamps that are asked for as times of day give the days, if a subject has several.
    `recode` and `describe` ask for the encoder's `recoding` and its `typical` values. `pasts` go with any columns of
    `past(x)` that the frame has already.
    """
    parsed = formula if isinstance(formula, Formula) else parse_formula(formula, list(frame.columns), id, outcome)
    times = times or time_column(parsed, frame)
    encoder = blank_encoder(parsed, frame, id, request or TimeRequest(), dates_as_days, list(frame.columns), times)
    gappy = [name for name, gaps in frame[fillable(encoder)].isna().any().items() if gaps]
    known = recorded_once({name: frame[[encoder.id, name]] for name in gappy}, frame[encoder.id])
    timed = encoder.with_numeric_time(frame, times=times)
    encoder = replace(encoder, per_subject=(*known,), pasts=dict(pasts))
    if parsed.derived.keys() - set(frame.columns):
        parts = [encoder.placed(frame, timed, times)]
        timed = timed.assign(**derived_columns(parsed, encoder.axis, parts, encoder.pasts))
    frame = filled(timed, encoder.id, known)
    complete, position, missing = encoder.complete(frame, response=True)
    if complete.empty:
        raise no_complete_row(missing)

    if (name := binary_column(parsed)) is not None:
        encoder = replace(encoder, classes=learn_classes(complete[name]))
    reader = Reader(encoder, complete)
    vectors, constant = [reader.response()], []
    if is_constant(vectors[0]) and parsed.outcome.trials is None:
        fault = "has one class only" if parsed.outcome.events else "is constant"
        raise DataError(
            f"The response {display(parsed.response)!r} {fault}, so there is nothing to explain: every row is as "
            f"{locate(complete, 0)}. Check the left side of the formula."
        )
    for number, term in enumerate(parsed.terms, 1):
        columns = dict(reader.term(term))
        least = len(vectors) + len(columns) + len(parsed.terms) - number
        require_memory(16.0 * len(complete) * least, f"{len(complete):,} rows of {least:,} columns", _IN_CHUNKS)
        varying = [name for name, column in columns.items() if not is_constant(column)]
        idle = [name for name in columns if name not in varying and not any(map(shape_of, term))]
        constant += idle if varying else [term_name(term)]
        vectors += [columns[name] for name in varying]
        if varying:
            encoder.terms[term_name(term)] = varying
    if constant and not encoder.terms:
        raise DataError(f"Every predictor is constant ({listing(constant)}). Add one that varies.")
    if INTERCEPT in encoder.terms:
        raise DataError(f"A predictor is named {INTERCEPT!r}, which is the intercept's name. Rename the column.")
    rows = reader.rows(np.stack(vectors, dtype=float).T, position)
    check_subjects(encoder.id, rows.labels)
    if recode and (recoding := learn_recoding(rows.values, rows.subject, _recodable(reader))):
        recoding.apply(rows.values)
        encoder = replace(encoder, recoding=recoding)
    readers = dict(own for term in parsed.terms for part in term for own in label_readers(part))
    for name in parsed.predictors if describe else ():
        column = complete[name] if name in complete.columns else frame[name]
        encoder.typical[name] = Typical.of(column, encoder.label_columns.get(name), readers.get(name))
    return encoder, rows, Omissions(len(frame) - len(complete), missing, constant, encoder.per_subject)


def _recodable(reader: Reader) -> Iterator[Recodable]:
    """The products, and the factors with several columns."""
    encoder, place = reader.encoder, {name: k for k, name in enumerate(reader.encoder.columns, 1)}
    columns_of = {frozenset(term): encoder.terms.get(term_name(term), []) for term in encoder.formula.terms}
    for term in encoder.formula.terms:
        names, has_levels = columns_of[frozenset(term)], any(part in encoder.levels for part in term)
        if not names or (len(term) == 1 and not (has_levels and len(names) > 1)):
            continue
        below = (frozenset(own) for size in range(1, len(term)) for own in combinations(term, size))
        lower = [place[name] for own in below for name in columns_of.get(own, ())]
        centred, shaped = dict(reader.term(term, centred=len(term) > 1)), shaped_columns(term, names)
        kind = np.array([shaped[name][1] if shaped else 0 for name in names])
        yield Recodable(
            np.array([place[name] for name in names]),
            np.array(lower, dtype=int),
            np.column_stack([centred[name] for name in names]).astype(float),
            [np.flatnonzero(kind == own) for own in np.unique(kind)] if has_levels else [],
        )


def fillable(encoder: Encoder) -> list[str]:
    """The predictors' columns that could be recorded once a subject."""
    formula = encoder.formula
    return [name for name in formula.predictor_columns if name != encoder.id and name not in formula.derived]


def is_constant(values: Array) -> bool:
    """Whether values differ by no more than rounding."""
    low, high = float(values.min()), float(values.max())
    return high - low <= 1e-14 * max(abs(low), abs(high))


def telling_rows(blank: Encoder, complete: pd.DataFrame, every: int) -> tuple[Array, pd.DataFrame]:
    """The times of complete rows, and a few rows that show every level and the extremes of every column.

    An encoder learnt from such rows of each part of a table has the columns of the whole table's. One row in `every` is
    taken as well, for what depends on how the values are distributed.
    """
    reader = Reader(Encoder(blank.formula, blank.id, blank.axis), complete, judging=False)
    reader.terms = set()  # so that reference levels get columns too
    columns: Iterator[Array] = (
        column for term in blank.formula.terms for _, column in reader.term(term, every_cell=True)
    )
    if (name := binary_column(blank.formula)) is None:
        columns, extremes = chain([reader.response()], columns), set()
    else:  # a third class is enough to show that there are too many
        extremes = set(np.flatnonzero(~complete[name].duplicated())[:3].tolist())
    extremes |= {int(end) for column in columns for end in (column.argmin(), column.argmax())}
    extremes |= set(np.flatnonzero(complete.index * _GOLDEN % 1 < 1 / every).tolist())
    return reader.vector(blank.formula.time, "time").copy(), complete.iloc[sorted(extremes)].copy()


def no_complete_row(missing: dict[str, int]) -> DataError:
    """The error for a table that has no usable row, given the count of missing cells by column."""
    cause = f"Missing cells: {count_listing(missing)}.{no_past(missing)} Remove the emptiest columns from the formula."
    return DataError(f"No row is complete. {cause}" if missing else "The table has no rows. Check the input.")


def check_subjects(id: str, labels: pd.Index) -> None:
    """Warn of ids that are spellings of one another, or that name a row of totals."""
    if labels.dtype.kind == "O":
        warn_of_spellings(f"ids in {id!r}", labels)
        if totals := [label for label in labels if TOTAL.fullmatch(str(label))]:
            warn(
                f"{id!r} has the value {totals[0]!r}, which was fitted as a subject. If its row holds totals, drop it."
            )
