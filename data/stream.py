"""Encode a partitioned table without holding it. Only the time and the subject of each row stay in memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import sorted_labels
from .encoding import Encoder, Omissions, complete_rows, learn_encoder, no_complete_row, telling_rows
from .errors import DataError
from .expressions import STATEFUL, columns_in, functions_in
from .formula import parse_formula
from .partitions import Partitions
from .rows import Rows
from .time_axis import TimeRequest

T = TypeVar("T")


class _Part(NamedTuple):
    """Where a part starts in the table, and the time and subject of each of its rows; -1 marks a row not in use."""

    start: int
    time: Array | None
    subject: Array

    def prepared(self, frame: pd.DataFrame, encoder: Encoder) -> pd.DataFrame:
        if len(frame) != len(self.subject):
            raise DataError("The table changed while it was being read. Fit again once it is fully written.")
        frame = frame.set_axis(pd.RangeIndex(self.start, self.start + len(frame)))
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

    def map(self, function: Callable[[Rows], T]) -> Iterator[T]:
        return self.partitions.map(
            partial(_apply, function, self.encoder), self.encoder.needed(response=True), self.parts
        )

    def of_subjects(self, chosen: Array) -> "Stream":
        codes, kept = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1), chosen[self.subject]
        parts = [part._replace(subject=codes[part.subject]) for part in self.parts]
        return replace(
            self, parts=parts, time=self.time[kept], subject=codes[self.subject[kept]], labels=self.labels[chosen]
        )


def learn_stream(text: str, partitions: Partitions, id: str, request: TimeRequest) -> tuple[Encoder, Stream, Omissions]:
    """`learn_encoder` for a partitioned table, in two passes."""
    formula = parse_formula(text, partitions.columns, id)
    if stateful := {name for expression in formula.expressions for name in functions_in(expression)} & set(STATEFUL):
        raise DataError(
            f"{min(stateful)}() needs the whole column at once, so it cannot be streamed. Store its result as columns."
        )
    names = list(dict.fromkeys([id, *columns_in(formula.time)]))
    keys = list(partitions.map(lambda frame, _: [frame], names, repeat(None)))
    starts = np.cumsum([0, *map(len, keys)]).tolist()
    if not starts[-1]:
        raise no_complete_row({})
    table = pd.concat(keys, ignore_index=True)
    del keys
    blank = Encoder(formula, id, request.learn(table, formula.time, id))
    time = None if blank.axis.is_plain else blank.with_numeric_time(table)[columns_in(formula.time)[0]].to_numpy()
    spans = [slice(start, stop) for start, stop in pairwise(starts)]
    parts = [
        _Part(span.start, None if time is None else time[span], np.empty(span.stop - span.start, bool))
        for span in spans
    ]

    surveys = list(
        partitions.map(partial(_survey, blank), list(dict.fromkeys([*blank.needed(response=True), id])), parts)
    )
    missing: Counter[str] = sum((Counter(survey.missing) for survey in surveys), Counter())
    complete = np.concatenate([survey.complete for survey in surveys])
    if not complete.any():
        raise no_complete_row(missing)
    telling = pd.concat([survey.telling for survey in surveys if len(survey.telling)])
    encoder, _, omissions = learn_encoder(formula, telling, id)
    encoder = replace(encoder, axis=blank.axis)

    subject, labels = sorted_labels(table[id][complete])
    codes = np.full(len(complete), -1, dtype=np.int32)
    codes[complete] = subject
    parts = [part._replace(subject=codes[span]) for part, span in zip(parts, spans, strict=True)]
    stream = Stream(partitions, encoder, parts, np.concatenate([survey.time for survey in surveys]), subject, labels)
    return encoder, stream, Omissions(int((~complete).sum()), dict(missing), omissions.constant)


class _Survey(NamedTuple):
    complete: Array
    missing: dict[str, int]
    time: Array
    telling: pd.DataFrame


def _survey(blank: Encoder, frame: pd.DataFrame, part: _Part) -> list[_Survey]:
    rows, position, missing = complete_rows(part.prepared(frame, blank), list(frame.columns))
    complete = np.zeros(len(frame), dtype=bool)
    complete[position] = True
    return [_Survey(complete, missing, *(telling_rows(blank, rows) if len(rows) else (np.empty(0), rows)))]


def _apply(function: Callable[[Rows], Any], encoder: Encoder, frame: pd.DataFrame, part: _Part) -> Iterator[Any]:
    used = part.subject >= 0
    frame = part.prepared(frame, encoder)
    rows, _ = encoder.encode(frame if used.all() else frame[used], response=True)
    return replace(rows, subject=part.subject[used].astype(np.intp)).map(function)
