"""Long data as numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from ..support.arrays import Array

T = TypeVar("T")
_CHUNK_CELLS = 2_000_000


class Source(Protocol):
    """What fitting needs of the rows, whether they are in memory or streamed."""

    @property
    def time(self) -> Array:
        """The time (N,) of each row."""

    @property
    def subject(self) -> Array:
        """Each row's subject (N,), as a position in `labels`."""

    @property
    def labels(self) -> pd.Index:
        """The subjects' ids (I,)."""

    @property
    def day(self) -> Array | None:
        """Each row's day (N,), as a position in `days`; None without days."""

    @property
    def days(self) -> pd.Index | None:
        """The days' labels (D,), which all subjects share."""

    def of_subjects(self, chosen: Array) -> "Source":
        """The rows of the subjects marked in `chosen`, recoded from 0."""

    def map(self, function: Callable[["Rows"], T]) -> Iterator[T]:
        """Apply a function to successive chunks of rows, possibly in other processes."""


def chunks(source: Source) -> Iterator["Rows"]:
    """The rows in this process, a part at a time, for work that cannot be sent to them."""
    return source.map(lambda chunk: chunk)


def series_keys(rows: Source) -> Array:
    """A number for each row that is the same within a series: a subject's day, or without days the subject."""
    return rows.subject if rows.day is None or rows.days is None else rows.subject * len(rows.days) + rows.day


@dataclass(frozen=True)
class Rows:
    """Complete rows in their original order and units.

    Attributes:
        values: (N, 1 + P) the response, then the predictors' columns. The response is NaN at prediction.
        time: (N,)
        subject: (N,) positions in `labels`.
        labels: (I,) the subjects' ids.
        position: (N,) where each row stood in the table.
        day: (N,) positions in `days`; None without days. A series is a distinct pair of subject and day.
        days: (D,) the days' labels, which all subjects share.
        extras: (N,) each of "offset", "weights" and "trials" that the model has.
    """

    values: Array
    time: Array
    subject: Array
    labels: pd.Index
    position: Array
    day: Array | None = None
    days: pd.Index | None = None
    extras: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Sets of rows with the same codes for subjects and days, one after another."""
        names = ["values", "time", "subject", "position"] + ["day"] * (parts[0].day is not None)
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        extras = {name: np.concatenate([part.extras[name] for part in parts]) for name in parts[0].extras}
        return replace(parts[0], extras=extras, **arrays)

    @property
    def y(self) -> Array:
        """The response (N,) in its original units."""
        return self.values[:, 0]

    @property
    def net_values(self) -> Array:
        """`values`, with any offset taken from the response."""
        if "offset" not in self.extras:
            return self.values
        return self.with_response(self.y - self.extras["offset"]).values

    def with_response(self, y: Array) -> "Rows":
        """The same rows with another response."""
        return replace(self, values=np.column_stack([y, self.values[:, 1:]]))

    def take(self, which: Array | slice) -> "Rows":
        """Some rows. Subjects and days keep their codes."""
        return replace(
            self,
            values=self.values[which],
            time=self.time[which],
            subject=self.subject[which],
            position=self.position[which],
            day=None if self.day is None else self.day[which],
            extras={name: values[which] for name, values in self.extras.items()},
        )

    def of_subjects(self, chosen: Array) -> "Rows":
        """The rows of the subjects marked in `chosen`, recoded from 0."""
        rows = self.take(chosen[self.subject])
        return replace(rows, subject=(np.cumsum(chosen) - 1)[rows.subject], labels=self.labels[chosen])

    def map(self, function: Callable[["Rows"], T]) -> Iterator[T]:
        """Apply a function to successive chunks, so that its temporaries stay small."""
        size = max(_CHUNK_CELLS // self.values.shape[1], 4096)
        return (function(self.take(slice(start, start + size))) for start in range(0, len(self.time), size))
