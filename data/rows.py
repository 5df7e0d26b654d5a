"""Long data as numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from .arrays import Array

T = TypeVar("T")
_CHUNK_CELLS = 2_000_000


class Source(Protocol):
    """What fitting needs of the rows, whether they are in memory or streamed."""

    @property
    def time(self) -> Array: ...

    @property
    def subject(self) -> Array: ...

    @property
    def labels(self) -> pd.Index: ...

    def of_subjects(self, chosen: Array) -> "Source": ...

    def map(self, function: Callable[["Rows"], T]) -> Iterator[T]: ...


def chunks(source: Source) -> Iterator["Rows"]:
    """The rows in this process, a part at a time, for work that cannot be sent to them."""
    return source.map(lambda chunk: chunk)


@dataclass(frozen=True)
class Rows:
    """Complete rows in their original order and units.

    Attributes:
        values: (N, 1 + P) the response, then the predictors' columns. The response is NaN at prediction.
        time: (N,)
        subject: (N,) positions in `labels`.
        labels: (I,) the subjects' ids.
        position: (N,) where each row stood in the table.
    """

    values: Array
    time: Array
    subject: Array
    labels: pd.Index
    position: Array

    @property
    def y(self) -> Array:
        return self.values[:, 0]

    def take(self, which: Array | slice) -> "Rows":
        """Some rows. Subjects keep their codes."""
        return Rows(self.values[which], self.time[which], self.subject[which], self.labels, self.position[which])

    def of_subjects(self, chosen: Array) -> "Rows":
        """The rows of the subjects marked in `chosen`, recoded from 0."""
        rows = self.take(chosen[self.subject])
        return Rows(rows.values, rows.time, (np.cumsum(chosen) - 1)[rows.subject], self.labels[chosen], rows.position)

    def map(self, function: Callable[["Rows"], T]) -> Iterator[T]:
        """Apply a function to successive chunks, so that its temporaries stay small."""
        size = max(_CHUNK_CELLS // self.values.shape[1], 4096)
        return (function(self.take(slice(start, start + size))) for start in range(0, len(self.time), size))
