"""Encode a partitioned table without holding it. Only each row's time, subject, day and lags stay in memory."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..support.arrays import Array
from ..support.errors import DataError
from ..support.inputs import Id
from .columns import day_labels, id_columns, sorted_labels
from .files.partitions import Partitions
from .formula.baseline import filled, recorded_once
from .formula.derived import derived_columns
from .formula.encoding import Encoder, Omissions
from .formula.expressions import STATEFUL, columns_in, functions_in
from .formula.learning import (
    blank_encoder,
    check_subjects,
    fillable,
    learn_encoder,
    no_complete_row,
    telling_rows,
    time_column,
)
from .formula.parsing import Formula
from .rows import Rows
from .time.axis import TimeRequest

T = TypeVar("T")
# Ranks, typical values and a factor's contrasts are learnt from a sample of the rows with about so many cells.
_SAMPLE_CELLS = 2_000_000


class _Part(NamedTuple):
    """Where a part starts in the table, and the time, subject and day of each row; -1 marks a row not in use.

    `known` has the subjects' values of the columns that are recorded once a subject, and `derived` the lags.
    """

    start: int
    time: Array | None
    subject: Array
    day: Array | None = None
    known: Mapping[str, pd.Series] = {}
    derived: Mapping[str, Any] = {}

    def prepared(self, frame: pd.DataFrame, encoder: Encoder) -> pd.DataFrame:
        """The part's frame, with the whole table's row numbers and with its time as numbers."""
        if len(frame) != len(self.subject):
            raise DataError("The table changed while it was being read. Fit again once it is fully written.")
        frame = filled(frame.set_axis(pd.RangeIndex(self.start, self.start + len(frame))), encoder.id, self.known)
        frame = frame.assign(**self.derived)
        return frame if self.time is None else frame.assign(**{columns_in(encoder.formula.time)[0]: self.time})


@dataclass(frozen=True)
class Stream:
    """Stands in for `Rows`: each `map` reads and encodes the table again."""

    partitions: Partitions
    encoder: Encoder
    parts: list[_Part]
    time: Array
    subject: Array
    labels: pd.Index
    day: Array | None = None
    days: pd.Index | None = None

    def map(self, function: Callable[[Rows], T]) -> Iterator[T]:
        """Apply a function to successive chunks of encoded rows."""
        names = [name for name in self.encoder.needed(response=True) if name not in self.parts[0].derived]
        names += [self.encoder.id] if self.encoder.per_subject else []
        return self.partitions.map(
            partial(_apply, function, self.encoder, self.days), list(dict.fromkeys(names)), self.parts
        )

    def of_subjects(self, chosen: Array) -> "Stream":
        """The stream of the subjects marked in `chosen`, recoded from 0."""
        codes, kept = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1), chosen[self.subject]
        parts = [part._replace(subject=codes[part.subject]) for part in self.parts]
        subject, day = codes[self.subject[kept]], None if self.day is None else self.day[kept]
        return replace(self, parts=parts, time=self.time[kept], subject=subject, labels=self.labels[chosen], day=day)


def learn_stream(
    formula: Formula,
    partitions: Partitions,
    id: Id,
    request: TimeRequest,
    dates_as_days: bool = False,
    recode: bool = False,
) -> tuple[Encoder, Stream, Omissions]:
    """`learn_encoder` for a partitioned table, in two passes."""
    if stateful := {name for expression in formula.expressions for name in functions_in(expression)} & set(STATEFUL):
        raise DataError(
            f"{min(stateful)}() needs the whole column at once, so it cannot be streamed. Store its result as columns."
        )
    names = list(dict.fromkeys([*id_columns(id), *columns_in(formula.time)]))
    lacking = formula.derived.keys() - set(partitions.columns)
    read = [name for expression in formula.expressions for name in columns_in(expression) if name not in lacking]
    used = list(dict.fromkeys([*read, *formula.outcome.columns.values(), *formula.sources, *names]))
    partitions = partitions.steadied(used)
    keys = list(partitions.map(lambda frame, _: [frame], list(dict.fromkeys([*names, *formula.sources])), repeat(None)))
    starts = np.cumsum([0, *map(len, keys)]).tolist()
    if not starts[-1]:
        raise no_complete_row({})
    table = pd.concat(keys, ignore_index=True)
    del keys
    column = time_column(formula, table)
    blank = blank_encoder(formula, table, id, request, dates_as_days, partitions.columns, column)
    timed = blank.with_numeric_time(table, times=column)
    derived = derived_columns(formula, blank.axis, [blank.placed(table, timed, column)], blank.pasts) if lacking else {}
    table = timed
    del column
    time = None if blank.axis.is_plain else table[columns_in(formula.time)[0]].to_numpy()
    spans = [slice(start, stop) for start, stop in pairwise(starts)]
    parts = [
        _Part(
            span.start,
            None if time is None else time[span],
            np.empty(span.stop - span.start, bool),
            derived={name: values[span] for name, values in derived.items()},
        )
        for span in spans
    ]

    def surveyed() -> tuple[list[_Survey], Counter[str]]:
        surveys = list(
            partitions.map(partial(_survey, blank, -(-starts[-1] * len(used) // _SAMPLE_CELLS)), used, parts)
        )
        return surveys, sum((Counter(survey.missing) for survey in surveys), Counter())

    (surveys, missing), known = surveyed(), {}
    if gappy := [name for name in fillable(blank) if 2 * missing[name] >= len(table)]:
        found = list(partitions.map(partial(_recorded, blank.id, gappy), [blank.id, *gappy], repeat(None)))
        known = recorded_once({name: pd.concat([own[name] for own in found]) for name in gappy}, table[blank.id])
    if known:
        parts = [part._replace(known=known) for part in parts]
        surveys, missing = surveyed()
    complete = np.concatenate([survey.complete for survey in surveys])
    if not complete.any():
        raise no_complete_row(missing)
    telling = pd.concat([survey.telling for survey in surveys if len(survey.telling)])
    if blank.id not in read:  # the ids are checked on all the rows, below
        telling[blank.id] = pd.factorize(telling[blank.id])[0]
    encoder, _, omissions = learn_encoder(
        formula, telling, id, TimeRequest("number"), recode=recode, describe=True, pasts=blank.pasts
    )
    encoder = replace(encoder, axis=blank.axis, day=blank.day, dated=blank.dated, per_subject=(*known,))

    def by_part(values: Array) -> list[Array]:
        codes = np.full(len(complete), -1, dtype=np.int32)
        codes[complete] = values
        return [codes[span] for span in spans]

    subject, labels = sorted_labels(table[blank.id][complete])
    check_subjects(blank.id, labels)
    day, days = (None, None) if blank.day is None else day_labels(table[blank.day][complete])
    parts = [part._replace(subject=codes) for part, codes in zip(parts, by_part(subject), strict=True)]
    if day is not None:
        parts = [part._replace(day=codes) for part, codes in zip(parts, by_part(day), strict=True)]
    times = np.concatenate([survey.time for survey in surveys])
    stream = Stream(partitions, encoder, parts, times, subject, labels, day, days)
    return encoder, stream, Omissions(int((~complete).sum()), dict(missing), omissions.constant, (*known,))


class _Survey(NamedTuple):
    complete: Array
    missing: dict[str, int]
    time: Array
    telling: pd.DataFrame


def _survey(blank: Encoder, every: int, frame: pd.DataFrame, part: _Part) -> list[_Survey]:
    _, position, missing = blank.complete(prepared := part.prepared(frame, blank), response=True)
    rows = prepared.iloc[position]
    complete = np.zeros(len(frame), dtype=bool)
    complete[position] = True
    return [_Survey(complete, missing, *(telling_rows(blank, rows, every) if len(rows) else (np.empty(0), rows)))]


def _recorded(id: str, names: list[str], frame: pd.DataFrame, _: None) -> list[dict[str, pd.DataFrame]]:
    """Two values a subject are enough to show that a column is not recorded once."""
    return [{name: frame[[id, name]].dropna().groupby(id, observed=True).head(2) for name in names}]


def _apply(
    function: Callable[[Rows], T], encoder: Encoder, days: pd.Index | None, frame: pd.DataFrame, part: _Part
) -> Iterator[T]:
    used = part.subject >= 0
    frame = part.prepared(frame, encoder)
    rows, _ = encoder.encode(frame if used.all() else frame[used], response=True)
    subject, position = part.subject[used].astype(np.intp), part.start + np.flatnonzero(used)
    day = None if part.day is None else part.day[used].astype(np.intp)
    return replace(rows, subject=subject, position=position, day=day, days=days).map(function)
