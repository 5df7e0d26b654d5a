"""From a table to numeric rows. One encoder serves fitting and prediction."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, listing, unknown
from ...support.limits import check_term_width
from ..columns import (
    as_numbers,
    day_labels,
    has_codes,
    holds_labels,
    is_padded,
    label_text,
    locate,
    sorted_labels,
)
from ..rows import Rows
from ..time.axis import TimeAxis
from ..time.column import TimeColumn
from ..time.stamps import holds_times
from .baseline import filled, subject_values
from .bends import Bend
from .classes import Classes
from .derived import Placed, derived_columns
from .expressions import Labelled, State, Want, columns_in, derived_in, evaluate, plain_column, quote, shape_of
from .fading import Fading
from .levels import check_levels
from .origins import midmean, typical_shares
from .parsing import Formula, display
from .recoding import Recoding
from .typical import Typical

INTERCEPT = "Intercept"
_Columns = list[tuple[str, Array]]


@dataclass(frozen=True)
class Encoder:
    """What was learnt about the table's columns.

    Attributes:
        terms: the model columns of each term that is in use; a factor has one per level but the first.
        levels: the levels of each factor, the reference first.
        label_columns: for each column of the table that was read, whether it holds labels.
        state: what functions such as `poly` and `scale` learnt.
        day: the column of the day, session or trial within the subject, if there is one.
        dated: whether `day` is no column of the table, but one that `with_numeric_time` makes from the timestamps.
        classes: those of a binary response that is a column.
        per_subject: the columns that were recorded on one row a subject, and taken as that subject's.
        bends: what each `nonlinear(x)` learnt, by the call.
        pasts: what each `past(x)` learnt, by x.
        recoding: how the engine's columns differ from the formula's, if they do.
        typical: the typical values of the columns that the predictors come from.
    """

    formula: Formula
    id: str
    axis: TimeAxis
    terms: dict[str, list[str]] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    label_columns: dict[str, bool] = field(default_factory=dict)
    state: State = field(default_factory=dict)
    day: str | None = None
    dated: bool = False
    classes: Classes | None = None
    per_subject: tuple[str, ...] = ()
    bends: dict[str, Bend] = field(default_factory=dict)
    pasts: dict[str, Fading] = field(default_factory=dict)
    recoding: Recoding | None = None
    typical: dict[str, Typical] = field(default_factory=dict)

    @property
    def ids(self) -> tuple[str, ...]:
        """The table's columns that name the subject and, if there is one, the day."""
        return (self.id,) if self.day is None or self.dated else (self.id, self.day)

    @property
    def columns(self) -> list[str]:
        """The names of the predictors' columns, in the order of `Rows.values` after the response."""
        return [name for names in self.terms.values() for name in names]

    @property
    def labels(self) -> list[str]:
        """What to call the engine's columns in a message. A contrast of a factor's levels has no name of its own."""
        mixed = set() if self.recoding is None else set(self.recoding.mixed.tolist())
        names = ((name, f"{term} (contrast {k})") for term, own in self.terms.items() for k, name in enumerate(own, 1))
        return [pair[place in mixed] for place, pair in enumerate(names, 1)]

    def shape(self, expression: str) -> Bend | Fading:
        """What a call of `nonlinear` or `past` has learnt."""
        if shape_of(expression) == "nonlinear":
            return self.bends[expression]
        return self.pasts[next(iter(derived_in(expression).values())).source]

    def as_written(self, values: Array) -> Array:
        """`Rows.values` in the formula's own coding."""
        return values if self.recoding is None else self.recoding.undone(values)

    def needed(self, response: bool) -> list[str]:
        """The table's columns that a row needs, apart from the ids. New rows can do without weights."""
        used = [term for term in self.formula.terms if not self.terms or term_name(term) in self.terms]
        parts = [self.formula.response] if response else []
        parts += [*(part for term in used for part in term), *self.formula.offsets, self.formula.time]
        parts += [quote(name) for role, name in self.formula.outcome.columns.items() if response or role == "trials"]
        return list(dict.fromkeys(name for part in parts for name in columns_in(part)))

    @property
    def time_label(self) -> str:
        """The time's name for an axis or a summary, with its unit or rule."""
        return self.axis.label(display(self.formula.time))

    def with_numeric_time(
        self, frame: pd.DataFrame, earlier: pd.DataFrame | None = None, times: TimeColumn | None = None
    ) -> pd.DataFrame:
        """The frame with its time column under the axis's rule, and with the days that its dates give.

        A series' first row may lie in `earlier`. `times` is the frame's time column, if it has been read before.
        """
        name = display(self.formula.time)
        if self.axis.is_plain or name not in frame.columns:
            return frame
        both, times = frame, times or TimeColumn(frame[name])
        if earlier is not None and self.axis.rule == "elapsed" and name in earlier.columns:
            both = pd.concat([table.filter([name, *self.ids]) for table in (frame, earlier)])
            times = TimeColumn(both[name])
        series = series_names(both, self.ids) if self.axis.rule == "elapsed" else None
        result = frame.assign(**{name: self.axis.numbers(times, series)[: len(frame)]})
        if self.day is None or not self.dated:
            return result
        dates = self.axis.dates(times)
        return result.drop(columns=self.day, errors="ignore") if dates is None else result.assign(**{self.day: dates})

    def prepared(self, frame: pd.DataFrame, other: pd.DataFrame | None = None) -> pd.DataFrame:
        """New rows as `encode` needs them. A series' earlier rows or a subject's one value may lie in `other`."""
        result, tables = self.with_numeric_time(frame, other), [frame] if other is None else [frame, other]
        if self.formula.derived.keys() - set(frame.columns):
            others = [] if other is None else [self.placed(other, self.with_numeric_time(other, frame))]
            parts = [self.placed(frame, result), *others]
            result = result.assign(**derived_columns(self.formula, self.axis, parts, self.pasts))
        if self.id not in frame.columns:
            return result
        known = {
            name: subject_values(pd.concat([table[[self.id, name]] for table in tables if name in table.columns]))
            for name in self.per_subject
            if name in frame.columns
        }
        return filled(result, self.id, known)

    def placed(self, frame: pd.DataFrame, timed: pd.DataFrame, times: TimeColumn | None = None) -> Placed:
        """A frame's rows in their series, given its result of `with_numeric_time`. Lags never cross a day.

        A fit may have added `past(x)` by itself, so that needs no ids: without them each row stands alone.
        """
        needing = {name: call.function for name, call in self.formula.derived.items() if call.function != "past"}
        for name in self.ids[: 1 + any(function != "mean" for function in needing.values())]:
            if needing and name not in frame.columns:
                raise DataError(f"To compute {min(needing)}, the table needs the column {name!r}. Add it.")
        day, name = timed.get(self.day), display(self.formula.time)
        if self.day is None and self.axis.rule == "clock" and name in frame.columns:
            dates = self.axis.dates(times or TimeColumn(frame[name]))
            day = None if dates is None else pd.Series(dates)
        return Placed(timed, timed.get(self.id, pd.Series(None, timed.index, object)), day)

    def origins(self, *frames: pd.DataFrame, times: TimeColumn | None = None) -> pd.Series | None:
        """Where each series' time starts in these frames; None unless time counts from there."""
        if self.axis.rule != "elapsed":
            return None
        both = pd.concat([frame.filter([display(self.formula.time), *self.ids]) for frame in frames])
        series = series_names(both, self.ids)
        return None if series is None else self.axis.origins(times or TimeColumn(both.iloc[:, 0]), series)

    def complete(self, frame: pd.DataFrame, response: bool) -> tuple[pd.DataFrame, Array, dict[str, int]]:
        """`complete_rows` for the columns that a row needs, and for those of the subject and the day that are there.

        An observed row with no weight or no trials says nothing, and counts as incomplete.
        """
        keys = [name for name in (self.id, self.day) if name is not None and name in frame.columns]
        complete, position, missing = complete_rows(frame, [*self.needed(response), *keys])
        for role, name in self.formula.outcome.columns.items() if response else ():
            if not (used := _amounts(complete[name], role) > 0).all():
                complete, position, missing[f"{name} = 0"] = complete[used], position[used], int((~used).sum())
        return complete, position, {name: n for name, n in missing.items() if not (self.dated and name == self.day)}

    def encode(self, frame: pd.DataFrame, response: bool) -> tuple[Rows, dict[str, int]]:
        """The complete rows of new data, and the count of missing cells by column.

        The frame has passed through `prepared`. Without an id column, each row is a subject of its own.
        Without the day's column, the rows have no days.
        """
        for name in self.needed(response):
            if name not in frame.columns:
                raise DataError(f"The new data lack a column that the model uses. {unknown('column', name, frame)}")
        complete, position, missing = self.complete(frame, response)
        values = np.full((len(complete), 1 + len(self.columns)), np.nan)
        if complete.empty:
            day, days = (position, pd.Index([])) if self.day in frame.columns else (None, None)
            roles = ["offset"] * bool(self.formula.offsets) + list(self.formula.outcome.columns)
            extras = dict.fromkeys(roles, np.empty(0))
            return Rows(values, np.empty(0), position, pd.Index([]), position, day, days, extras), missing
        if (own := self.formula.outcome.weights) is not None and not response:
            complete = complete.assign(**{own: frame[own].iloc[position].to_numpy() if own in frame else np.nan})
        reader = Reader(self, complete)
        if response:
            values[:, 0] = reader.response()
        place = {name: index for index, name in enumerate(self.columns, 1)}
        for term in self.formula.terms:
            for name, column in reader.term(term) if term_name(term) in self.terms else ():
                if name in place:
                    values[:, place[name]] = column
        if self.recoding is not None:
            self.recoding.apply(values)
        return reader.rows(values, position), missing


@dataclass(frozen=True)
class Omissions:
    """What a fit left out of the table.

    Attributes:
        n_rows: The number of rows that were dropped for a missing cell.
        missing: The number of missing cells in each column that had any. One row can count in several columns.
        constant: The predictors that were left out because they never vary.
        filled: The columns that were recorded on one row a subject, whose gaps took that value.
    """

    n_rows: int
    missing: dict[str, int]
    constant: list[str]
    filled: tuple[str, ...] = ()

    def messages(self) -> list[str]:
        """Put the omissions into words, as the warnings and the summary do.

        Returns:
            A sentence each on dropped rows, constant predictors and filled columns, if there were any.
        """
        notes = []
        if self.n_rows:
            rows = "1 row" if self.n_rows == 1 else f"{self.n_rows} rows"
            notes.append(f"Dropped {rows} with missing values ({count_listing(self.missing)}).{no_past(self.missing)}")
        if self.constant:
            notes.append(f"Left out as constant, with no effect to estimate: {listing(self.constant, 50)}.")
        if self.filled:
            notes.append(f"Recorded on one row a subject, and taken as that subject's: {listing(self.filled, 50)}.")
        return notes


def term_name(term: tuple[str, ...]) -> str:
    """A term as users see it, with its parts joined by colons."""
    return ":".join(display(part) for part in term)


def shaped_columns(term: tuple[str, ...], names: list[str]) -> dict[str, tuple[str, int]]:
    """For a term with `nonlinear` or `past`: the function that each column belongs to, and its place in that from 0."""
    part = next((display(part) for part in term if shape_of(part)), None)
    found = (re.fullmatch(rf"(.*?{re.escape(part)})\[(\d+)\](.*)", name, re.DOTALL) for name in names) if part else ()
    return {match[0]: (match[1] + match[3], int(match[2]) - 1) for match in found if match}


def count_listing(counts: dict[str, int]) -> str:
    """Counts by name for a message, as in "x1: 3, x2: 5"."""
    return listing((f"{name}: {count}" for name, count in counts.items()), 50)


def no_past(missing: dict[str, int]) -> str:
    """A further sentence, if lags are among the columns with missing cells."""
    lagged = any(name.startswith(("lag(", "recent(")) for name in missing)
    return " A lag or a recent mean is missing where its series has no earlier value for it." if lagged else ""


def complete_rows(frame: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, Array, dict[str, int]]:
    """The rows with no missing cell in `columns`, their positions, and the count of missing cells by column."""
    frame = frame[list(dict.fromkeys(columns))]
    absent = frame.isna().to_numpy()
    if not absent.any():
        return frame, np.arange(len(frame)), {}
    position = np.flatnonzero(~absent.any(axis=1))
    counts = {name: int(count) for name, count in zip(frame.columns, absent.sum(axis=0), strict=True) if count}
    return frame.iloc[position], position, counts


def _amounts(column: pd.Series, role: str) -> Array:
    """Weights or numbers of trials. A missing cell stays so."""
    values, present = np.full(len(column), np.nan), column.notna().to_numpy()
    values[present] = as_numbers(column[present])
    if (bad := present & ((values < 0) | ((values % 1 != 0) & (role == "trials")))).any():
        row, kind = int(bad.argmax()), "whole numbers" if role == "trials" else "numbers"
        raise DataError(
            f"The {role} must be {kind} that are not negative, but {column.name!r} is {values[row]:g} in "
            f"{locate(column, row)}. Correct the value, or drop the row."
        )
    return values


def series_names(frame: pd.DataFrame, ids: tuple[str, ...]) -> pd.Series | None:
    """Each row's series by name, missing where an id is: its subject, or as in "7 (day 2)". None without a column."""
    if not set(ids) <= set(frame.columns):
        return None
    if len(ids) == 1:
        return frame[ids[0]]
    present = frame[list(ids)].notna().all(axis=1).to_numpy()
    (subject, labels), (day, days) = sorted_labels(frame[ids[0]][present]), day_labels(frame[ids[1]][present])
    codes, pairs = pd.factorize(subject * len(days) + day)
    subjects, within = ([label_text(label) for label in index] for index in (labels, days))
    texts = [f"{subjects[pair // len(days)]} ({ids[1]} {within[pair % len(days)]})" for pair in pairs.tolist()]
    names = np.full(len(frame), None, dtype=object)
    names[present] = np.array(texts, dtype=object)[codes]
    return pd.Series(names, frame.index)


class Reader:
    """Evaluates expressions on complete rows. It records in the encoder whatever it meets for the first time.

    Without `judging`, the rows are a part of the table, and their levels are not yet checked.
    """

    def __init__(self, encoder: Encoder, frame: pd.DataFrame, judging: bool = True) -> None:
        self.encoder, self.frame, self.judging = encoder, frame, judging
        self.terms: set[frozenset[str]] = {frozenset(term) for term in encoder.formula.terms} | {frozenset()}

    def rows(self, values: Array, position: Array) -> Rows:
        """Join encoded values to the frame's times, subjects and days."""
        if self.encoder.id in self.frame.columns:
            subject, labels = sorted_labels(self.frame[self.encoder.id])
        else:
            subject, labels = np.arange(len(position)), pd.Index(position)
        day, days = day_labels(self.frame[self.encoder.day]) if self.encoder.day in self.frame.columns else (None, None)
        formula, extras = self.encoder.formula, {}
        if formula.offsets:
            extras["offset"] = np.sum([self.vector(offset, "offset") for offset in formula.offsets], axis=0)
        extras |= {role: _amounts(self.frame[name], role) for role, name in formula.outcome.columns.items()}
        return Rows(values, self.vector(formula.time, "time"), subject, labels, position, day, days, extras)

    def response(self) -> Array:
        """The response as numbers."""
        formula, classes = self.encoder.formula, self.encoder.classes
        if classes is None:
            return self.vector(formula.response, "response")
        return classes.coded(self.frame[display(formula.response)])

    def vector(self, expression: str, role: str) -> Array:
        """The response, an offset or the time: one finite number a row."""
        if (
            role == "time"
            and len(names := columns_in(expression)) == 2
            and all(holds_times(self.frame[own]) for own in names)
        ):
            raise DataError(
                f"To join a date and a time, read with --timestamp {','.join(names)}, and write '| timestamp'."
            )
        value = evaluate(expression, partial(self._column, numeric=True), self.encoder.state)
        if isinstance(value, Labelled) or np.ndim(value) != 1:
            raise DataError(f"The {role} {display(expression)!r} must be one number a row. Name a numeric column.")
        return self._finite(expression, value)

    def term(
        self, term: tuple[str, ...], every_cell: bool = False, centred: bool = False
    ) -> Iterator[tuple[str, Array]]:
        """A term's columns. As in R, a factor keeps its reference level only if the rest of the term is absent.

        With `centred`, each other part is taken about its typical value, which then changes only the terms below.
        """
        full = [frozenset(term) - {part} not in self.terms for part in term]
        blocks = [self._block(part, keep) for part, keep in zip(term, full, strict=True)]
        if centred:
            blocks = [
                own if keep else self._centred(part, own) for part, own, keep in zip(term, blocks, full, strict=True)
            ]
        check_term_width(term_name(term), math.prod(map(len, blocks)), len(self.frame))
        cells = product(*blocks)
        if not every_cell and all(full) and all(part in self.encoder.levels for part in term):
            next(cells)  # the cells of a full table sum to the intercept
        for cell in cells:
            yield ":".join(name for name, _ in cell), reduce(np.multiply, (column for _, column in cell))

    def _centred(self, expression: str, block: _Columns) -> _Columns:
        if shape_of(expression) == "nonlinear":  # it has no origin
            return block
        origins = [midmean(column) for _, column in block]
        if isinstance(past := shape_of(expression) and self.encoder.shape(expression), Fading):
            origins = np.pad(past.origin * past.headline, (0, len(block) - len(past.ranges))).tolist()
        elif expression in self.encoder.levels:
            counts = [column.sum() for _, column in block]
            origins = typical_shares(np.array([len(self.frame) - sum(counts), *counts]))[1:].tolist()
        return [(name, column - origin) for (name, column), origin in zip(block, origins, strict=True)]

    def _column(self, name: str, want: Want, numeric: bool = False, coded: bool = True) -> pd.Series | Array:
        """With `coded`, value labels and padded codes serve as numbers where numbers are wanted."""
        column, kinds = self.frame[name], self.encoder.label_columns
        if want == "labels":
            return column
        if coded and want == "numbers" and (has_codes(column) or is_padded(column)):
            return as_numbers(column)
        if name not in kinds:
            kinds[name] = not numeric and holds_labels(column)
        return (
            column if kinds[name] and not numeric and (want == "either" or holds_labels(column)) else as_numbers(column)
        )

    def _block(self, expression: str, full: bool) -> _Columns:
        name, value = (
            display(expression),
            evaluate(
                expression, partial(self._column, coded=expression not in self.encoder.levels), self.encoder.state
            ),
        )
        if not isinstance(value, Labelled) and (isinstance(value, pd.Series) and value.dtype != bool):
            value = Labelled(value)
        if isinstance(value, Labelled) and shape_of(expression):
            raise DataError(f"{expression} needs numbers. Each level of a factor has its own effect already.")
        if isinstance(value, Labelled):
            codes, levels = self._codes(expression, value)
            return [
                (f"{name}[{'' if full else 'T.'}{level}]", codes == code)
                for code, level in enumerate(levels)
                if full or code
            ]
        value = self._finite(expression, np.transpose(value) if shape_of(expression) == "past" else value)
        if shape_of(expression) == "nonlinear":
            value = self._bent(expression, value)
        return [(name, value)] if value.ndim == 1 else [(f"{name}[{j}]", part) for j, part in enumerate(value.T, 1)]

    def _bent(self, expression: str, x: Array) -> Array:
        if x.ndim != 1:
            raise DataError(f"{expression} needs one number a row. Give it a column, or plain arithmetic.")
        if not self.judging:
            return x  # some of the rows may hold too few of its values
        if expression not in self.encoder.bends:
            self.encoder.bends[expression] = Bend.of(expression, x)
        return self.encoder.bends[expression](x)

    def _codes(self, expression: str, factor: Labelled) -> tuple[Array, list[str]]:
        if np.shape(factor.values) != (len(self.frame),) or pd.isna(factor.values).any():
            raise DataError(f"{expression!r} does not give a level for every row. Put a column inside C(...).")
        codes, labels = sorted_labels(factor.values)
        seen = [label_text(label) for label in labels]
        if expression not in self.encoder.levels:
            if self.judging:
                categorical = isinstance(getattr(factor.values, "dtype", None), pd.CategoricalDtype)
                declared = plain_column(expression) is None or (
                    categorical and (len(seen) <= 12 or has_codes(pd.Series(factor.values)))
                )
                check_levels(display(expression), seen, declared)
            check_term_width(display(expression), len(seen), len(self.frame))
            reference = seen[0] if factor.reference is None else label_text(factor.reference)
            if reference not in seen:
                raise unknown(f"reference level of {display(expression)}", reference, seen)
            self.encoder.levels[expression] = [reference, *(level for level in seen if level != reference)]
        levels = self.encoder.levels[expression]
        codes, own = pd.Index(levels).get_indexer(seen)[codes], codes
        if (codes < 0).any():
            row = int(np.argmin(codes))
            raise DataError(
                f"{display(expression)!r} has the level {seen[own[row]]!r} in {locate(self.frame, row)}, which the fit "
                f"never saw. Recode it as one of {listing(levels)}, or drop those rows."
            )
        return codes, levels

    def _finite(self, expression: str, value: object) -> Array:
        values = np.asarray(value)
        if values.dtype.kind not in "fiub" or values.shape[:1] != (len(self.frame),):
            raise DataError(f"{display(expression)!r} does not give a number for every row. For levels, use C(...).")
        if not np.isfinite(values).all():
            bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
            inputs = listing(f"{name} = {self.frame[name].iloc[bad[0]]}" for name in columns_in(expression))
            raise DataError(
                f"{expression!r} is infinite or undefined in {len(bad)} of the rows, first in "
                f"{locate(self.frame, bad[0])} where {inputs}. Change the transform or drop those rows."
            )
        return values.astype(float, copy=False)
