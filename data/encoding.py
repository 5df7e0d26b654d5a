"""From a table to numeric rows. One encoder serves fitting and prediction."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import as_numbers, holds_labels, label_text, locate, sorted_labels
from .errors import DataError, listing, unknown
from .expressions import Labelled, columns_in, evaluate
from .formula import Formula, display, parse_formula
from .limits import check_term_width, require_memory
from .rows import Rows
from .time_axis import TimeAxis, TimeRequest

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
    """

    formula: Formula
    id: str
    axis: TimeAxis
    terms: dict[str, list[str]] = field(default_factory=dict)
    levels: dict[str, list[str]] = field(default_factory=dict)
    label_columns: dict[str, bool] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return [name for names in self.terms.values() for name in names]

    def needed(self, response: bool) -> list[str]:
        """The table's columns that a row needs, apart from the id."""
        used = [term for term in self.formula.terms if not self.terms or term_name(term) in self.terms]
        parts = [self.formula.response] * response + [part for term in used for part in term] + [self.formula.time]
        return list(dict.fromkeys(name for part in parts for name in columns_in(part)))

    @property
    def time_label(self) -> str:
        return self.axis.label(display(self.formula.time))

    def with_numeric_time(self, frame: pd.DataFrame, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
        """The frame with its time column under the axis's rule. A subject's first row may lie in `earlier`."""
        name = display(self.formula.time)
        if self.axis.is_plain or name not in frame.columns:
            return frame
        both = frame
        if earlier is not None and self.axis.rule == "elapsed" and name in earlier.columns:
            both = pd.concat([table.filter([name, self.id]) for table in (frame, earlier)])
        return frame.assign(**{name: self.axis.numbers(both[name], both.get(self.id))[: len(frame)]})

    def origins(self, *frames: pd.DataFrame) -> pd.Series | None:
        """Where each subject's time starts in these frames; None unless time counts from there."""
        if self.axis.rule != "elapsed":
            return None
        both = pd.concat([frame[[display(self.formula.time), self.id]] for frame in frames])
        return self.axis.origins(both.iloc[:, 0], both[self.id])

    def encode(self, frame: pd.DataFrame, response: bool) -> tuple[Rows, dict[str, int]]:
        """The complete rows of new data, and the count of missing cells by column.

        The frame has passed through `with_numeric_time`. Without an id column, each row is a subject of its own.
        """
        needed = self.needed(response)
        for name in needed:
            if name not in frame.columns:
                raise DataError(f"The new data lack a column that the model uses. {unknown('column', name, frame)}")
        complete, position, missing = complete_rows(frame, needed + [self.id] * (self.id in frame.columns))
        values = np.full((len(complete), 1 + len(self.columns)), np.nan)
        if complete.empty:
            return Rows(values, np.empty(0), position, pd.Index([]), position), missing
        reader = _Reader(self, complete)
        if response:
            values[:, 0] = reader.vector(self.formula.response, "response")
        place = {name: index for index, name in enumerate(self.columns, 1)}
        for term in self.formula.terms:
            for name, column in reader.term(term) if term_name(term) in self.terms else ():
                if name in place:
                    values[:, place[name]] = column
        return reader.rows(values, position), missing


@dataclass(frozen=True)
class Omissions:
    """What the fit left out of the table: rows with missing cells, counted by column, and constant predictors."""

    n_rows: int
    missing: dict[str, int]
    constant: list[str]

    def messages(self) -> list[str]:
        notes = []
        if self.n_rows:
            rows = f"{self.n_rows} row{'s' * (self.n_rows > 1)}"
            notes.append(f"Dropped {rows} with missing values ({count_listing(self.missing)}).")
        if self.constant:
            notes.append(f"Left out as constant, with no effect to estimate: {listing(self.constant, 50)}.")
        return notes


def term_name(term: tuple[str, ...]) -> str:
    return ":".join(display(part) for part in term)


def count_listing(counts: dict[str, int]) -> str:
    return listing((f"{name}: {count}" for name, count in counts.items()), 50)


def complete_rows(frame: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, Array, dict[str, int]]:
    """The rows with no missing cell in `columns`, their positions, and the count of missing cells by column."""
    frame = frame[list(dict.fromkeys(columns))]
    absent = frame.isna().to_numpy()
    if not absent.any():
        return frame, np.arange(len(frame)), {}
    position = np.flatnonzero(~absent.any(axis=1))
    counts = {name: int(count) for name, count in zip(frame.columns, absent.sum(axis=0), strict=True) if count}
    return frame.iloc[position], position, counts


def no_complete_row(missing: dict[str, int]) -> DataError:
    cause = f"Missing cells: {count_listing(missing)}. Remove the emptiest columns from the formula."
    return DataError(f"No row is complete. {cause}" if missing else "The table has no rows. Check the input.")


def telling_rows(blank: Encoder, complete: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """The times of complete rows, and a few rows that show every level and the extremes of every column.

    An encoder learnt from such rows of each part of a table is that of the whole table.
    """
    reader = _Reader(Encoder(blank.formula, blank.id, blank.axis), complete)
    reader.terms = set()  # so that reference levels get columns too
    columns = (column for term in blank.formula.terms for _, column in reader.term(term, every_cell=True))
    extremes = {
        int(end)
        for column in chain([reader.vector(blank.formula.response, "response")], columns)
        for end in (column.argmin(), column.argmax())
    }
    return reader.vector(blank.formula.time, "time").copy(), complete.iloc[sorted(extremes)].copy()


def learn_encoder(
    formula: str | Formula, frame: pd.DataFrame, id: str, request: TimeRequest | None = None
) -> tuple[Encoder, Rows, Omissions]:
    """Parse the formula, learn the factor levels, and encode the training rows."""
    parsed = formula if isinstance(formula, Formula) else parse_formula(formula, list(frame.columns), id)
    encoder = Encoder(parsed, id, (request or TimeRequest()).learn(frame, parsed.time, id))
    frame = encoder.with_numeric_time(frame)
    complete, position, missing = complete_rows(frame, [*encoder.needed(response=True), id])
    if complete.empty:
        raise no_complete_row(missing)

    reader = _Reader(encoder, complete)
    vectors, constant = [reader.vector(encoder.formula.response, "response")], []
    if is_constant(vectors[0]):
        raise DataError(
            f"The response {display(encoder.formula.response)!r} is constant, so there is nothing to explain. "
            "Check the left side of the formula."
        )
    for term in encoder.formula.terms:
        columns = dict(reader.term(term))
        varying = [name for name, column in columns.items() if not is_constant(column)]
        constant += [name for name in columns if name not in varying] if varying else [term_name(term)]
        vectors += [columns[name] for name in varying]
        if varying:
            encoder.terms[term_name(term)] = varying
    if constant and not encoder.terms:
        raise DataError(f"Every predictor is constant ({listing(constant)}). Add one that varies.")
    if INTERCEPT in encoder.terms:
        raise DataError(f"A predictor is named {INTERCEPT!r}, which is the intercept's name. Rename the column.")
    remedy = "Save the table as Parquet, which is read in chunks, or use fewer predictors."
    require_memory(16.0 * len(complete) * len(vectors), f"{len(complete):,} rows of {len(vectors):,} columns", remedy)
    rows = reader.rows(np.stack(vectors, dtype=float).T, position)
    return encoder, rows, Omissions(len(frame) - len(complete), missing, constant)


def is_constant(values: Array) -> bool:
    """Whether values differ by no more than rounding."""
    low, high = float(values.min()), float(values.max())
    return high - low <= 1e-14 * max(abs(low), abs(high))


class _Reader:
    """Evaluates expressions on complete rows. It records in the encoder whatever it meets for the first time."""

    def __init__(self, encoder: Encoder, frame: pd.DataFrame) -> None:
        self.encoder, self.frame = encoder, frame
        self.terms: set[frozenset[str]] = {frozenset(term) for term in encoder.formula.terms} | {frozenset()}

    def rows(self, values: Array, position: Array) -> Rows:
        if self.encoder.id in self.frame.columns:
            subject, labels = sorted_labels(self.frame[self.encoder.id])
        else:
            subject, labels = np.arange(len(position)), pd.Index(position)
        return Rows(values, self.vector(self.encoder.formula.time, "time"), subject, labels, position)

    def vector(self, expression: str, role: str) -> Array:
        """The response or the time: one finite number a row."""
        value = evaluate(expression, lambda name, labels: self._column(name, labels, True), self.encoder.state)
        if isinstance(value, Labelled) or np.ndim(value) != 1:
            raise DataError(f"The {role} {display(expression)!r} must be one number a row. Name a numeric column.")
        return self._finite(expression, value)

    def term(self, term: tuple[str, ...], every_cell: bool = False) -> Iterator[tuple[str, Array]]:
        """A term's columns. As in R, a factor keeps its reference level only if the rest of the term is absent."""
        full = [frozenset(term) - {part} not in self.terms for part in term]
        blocks = [self._block(part, keep) for part, keep in zip(term, full, strict=True)]
        check_term_width(term_name(term), math.prod(map(len, blocks)), len(self.frame))
        cells = product(*blocks)
        if not every_cell and all(full) and all(part in self.encoder.levels for part in term):
            next(cells)  # the cells of a full table sum to the intercept
        for cell in cells:
            yield ":".join(name for name, _ in cell), reduce(np.multiply, (column for _, column in cell))

    def _column(self, name: str, as_labels: bool, numeric: bool = False) -> Any:
        column, kinds = self.frame[name], self.encoder.label_columns
        if as_labels:
            return column
        if name not in kinds:
            kinds[name] = not numeric and holds_labels(column)
        return column if kinds[name] and not numeric else as_numbers(column)

    def _block(self, expression: str, full: bool) -> _Columns:
        name, value = display(expression), evaluate(expression, self._column, self.encoder.state)
        if not isinstance(value, Labelled) and (isinstance(value, pd.Series) and value.dtype != bool):
            value = Labelled(value)
        if isinstance(value, Labelled):
            codes, levels = self._codes(expression, value)
            return [
                (f"{name}[{'' if full else 'T.'}{level}]", codes == code)
                for code, level in enumerate(levels)
                if full or code
            ]
        value = self._finite(expression, value)
        return [(name, value)] if value.ndim == 1 else [(f"{name}[{j}]", part) for j, part in enumerate(value.T, 1)]

    def _codes(self, expression: str, factor: Labelled) -> tuple[Array, list[str]]:
        if np.shape(factor.values) != (len(self.frame),) or pd.isna(factor.values).any():
            raise DataError(f"{expression!r} does not give a level for every row. Put a column inside C(...).")
        codes, labels = sorted_labels(factor.values)
        seen = [label_text(label) for label in labels]
        if expression not in self.encoder.levels:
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

    def _finite(self, expression: str, value: Any) -> Array:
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
