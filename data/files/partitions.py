"""Tables that are read a part at a time: Parquet files and Dask frames."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, check_count, optional
from ...support.inputs import Table
from . import formats
from .cells import Spelling, clean_cells

if TYPE_CHECKING:
    import dask.dataframe
    import pyarrow.dataset

T = TypeVar("T")
Extra = TypeVar("Extra")
# A Parquet table with more cells than this is streamed.
_MOST_CELLS = 50_000_000
_CHUNK_ROWS = 100_000


class Partitions(Protocol):
    """A table that can be read a part at a time, as often as needed."""

    @property
    def columns(self) -> list[str]:
        """The names of the table's columns."""

    def map(
        self, function: Callable[[pd.DataFrame, Extra], Iterable[T]], columns: list[str], extras: Iterable[Extra]
    ) -> Iterator[T]:
        """Chain `function(part, extra)` over the parts, which come in the same order every time."""

    def steadied(self, columns: list[str]) -> "Partitions":
        """The same table, whose rows come in one order in every pass, as far as these columns tell them apart."""


@dataclass(frozen=True)
class ParquetPartitions:
    """A Parquet file or folder, read in this process in batches of `chunk_rows` rows."""

    dataset: "pyarrow.dataset.Dataset"
    chunk_rows: int

    @property
    def columns(self) -> list[str]:
        return [
            name for name in self.dataset.schema.names if not name.startswith(("__index_level_", "__null_dask_index"))
        ]

    def map(
        self, function: Callable[[pd.DataFrame, Extra], Iterable[T]], columns: list[str], extras: Iterable[Extra]
    ) -> Iterator[T]:
        for frame, extra in zip(self._frames(columns), extras, strict=False):
            yield from function(frame, extra)

    def steadied(self, columns: list[str]) -> "ParquetPartitions":
        return self

    def _frames(self, columns: list[str]) -> Iterator[pd.DataFrame]:
        # The dataset's own scanner reads far ahead of a slow consumer, so each file is read directly.
        parquet = optional("pyarrow.parquet", "files")
        keys = optional("pyarrow.dataset", "files").get_partition_keys
        for fragment in self.dataset.get_fragments():
            fixed = keys(fragment.partition_expression)
            try:
                with parquet.ParquetFile(fragment.path, pre_buffer=False, buffer_size=1 << 20) as file:
                    for batch in file.iter_batches(
                        self.chunk_rows, columns=[name for name in columns if name not in fixed]
                    ):
                        frame = batch.to_pandas(ignore_metadata=True).assign(**fixed)[columns]
                        yield clean_cells(frame, columns, Spelling())
            except OSError as error:
                raise DataError(f"Cannot read {fragment.path}: {error}. It may be damaged; export it again.") from error


@dataclass(frozen=True)
class DaskPartitions:
    """Work runs on Dask's current scheduler, which is the user's client if there is one.

    Attributes:
        identifying: The columns from which each part's `keys` were hashed, in the order of its first pass.
    """

    frame: "dask.dataframe.DataFrame"
    identifying: tuple[str, ...] = ()
    keys: tuple[Array, ...] = ()

    def steadied(self, columns: list[str]) -> "DaskPartitions":
        return DaskPartitions(
            self.frame, (*columns,), (*self.map(lambda part, _: [_row_keys(part)], columns, repeat(None)),)
        )

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def map(
        self, function: Callable[[pd.DataFrame, Extra], Iterable[T]], columns: list[str], extras: Iterable[Extra]
    ) -> Iterator[T]:
        import dask

        shared = dask.delayed([function], traverse=False)  # sent once, not with every task
        parts = zip(self.frame.to_delayed(), extras, self.keys or repeat(None), strict=False)
        tasks = (
            dask.delayed(_run)(shared, part, columns, dask.delayed([(extra, self.identifying, keys)], traverse=False))
            for part, extra, keys in parts
        )
        # A few parts at a time, so that results never pile up here.
        while batch := list(islice(tasks, _batch_size())):
            for results in dask.compute(*batch):
                yield from results


def _run(
    function: list[Callable[[pd.DataFrame, Extra], Iterable[T]]],
    part: pd.DataFrame,
    columns: list[str],
    given: list[tuple[Extra, tuple[str, ...], Array | None]],
) -> list[T]:
    extra, identifying, keys = given[0]
    # After a merge or a shuffle, a part's rows arrive in another order each time.
    if keys is not None and not np.array_equal(now := _row_keys(part[list(identifying)]), keys):
        if not np.array_equal(np.sort(now), np.sort(keys)):
            raise DataError(
                "The Dask frame gives other rows each time that it is computed, as after sample() or random numbers "
                "without a seed. Call .persist() on it first."
            )
        part = part.iloc[np.argsort(now, kind="stable")[np.argsort(np.argsort(keys, kind="stable"))]]
    return list(function[0](part[columns], extra))


def _row_keys(part: pd.DataFrame) -> Array:
    return pd.util.hash_pandas_object(part, index=False).to_numpy()


def _batch_size() -> int:
    try:
        from distributed import get_client

        return 2 * max(sum(get_client().nthreads().values()), 1)
    except (ImportError, ValueError):
        return 2 * (os.cpu_count() or 1)


def as_partitions(source: Table, chunk_rows: int | None, ids: tuple[str, ...] = ()) -> Partitions | None:
    """The parts of a Dask frame, or of a Parquet path that is large or has `chunk_rows`. None for any other table."""
    if hasattr(type(source), "to_delayed") and hasattr(source, "columns"):
        frame = cast("dask.dataframe.DataFrame", source)
        return DaskPartitions(frame.reset_index() if frame.index.name in set(ids) - set(frame.columns) else frame)
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path is None or not path.exists() or not formats.is_parquet(path):
        if chunk_rows is not None:
            raise DataError("chunk_rows applies to Parquet files. Convert the table to Parquet, or leave it out.")
        return None
    try:
        dataset = formats.parquet_dataset(path)
        cells = dataset.count_rows() * len(dataset.schema)
    except (OSError, ValueError):
        return None  # the reader names the fault
    if chunk_rows is None and cells <= _MOST_CELLS:
        return None
    return ParquetPartitions(dataset, check_count("chunk_rows", _CHUNK_ROWS if chunk_rows is None else chunk_rows, 1))
