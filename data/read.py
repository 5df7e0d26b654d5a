"""The one reader of tables: frames, delimited text, spreadsheets, Parquet, Stata, SAS and SPSS."""

import gzip
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from . import formats
from .cells import clean_cells, clean_text
from .decoding import to_utf8
from .delimited import distinct_columns, parse_delimited
from .errors import DataError, check_choice, check_count, optional
from .wide import to_long


def read_table(
    source: Any,
    id: str | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: str | float | Iterable[str | float] = (),
    sheet: str | None = None,
    wide: str | None = None,
    value: str = "value",
) -> pd.DataFrame:
    """Read a file, or a pandas, polars or Arrow frame, as a pandas frame. docs/input.md gives the rules.

    Every function that takes a path calls this with the defaults. Call it yourself to settle a doubt; each argument
    is the command line's flag of the same name.

    Args:
        id: a column to keep as text, so that 007 and 7 stay distinct.
        encoding, delimiter, decimal, header_row: override what is detected. `header_row` counts from 1.
        missing: further spellings of missing, such as -999.
        sheet: the worksheet's name.
        wide: for a table with a column for each time, the name to give the time.
        value: the name for the values of wide columns that are named by a bare time.

    >>> read_table(pd.DataFrame({"id": ["a"], "y_1": [5], "y_2": [6], "y_4": [7]}), wide="day").to_dict("list")
    {'id': ['a', 'a', 'a'], 'day': [1.0, 2.0, 4.0], 'y': [5, 6, 7]}
    """
    check_choice("decimal mark", decimal, (None, ".", ","))
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter must be one character, or 'tab' or 'space', not {delimiter!r}.")
    header_row = None if header_row is None else check_count("header_row", header_row, 1)
    words = [str(word) for word in ([missing] if isinstance(missing, str | float | int) else missing)]
    if isinstance(source, str | os.PathLike):
        frame = _read_file(Path(source).expanduser(), id, encoding, delimiter, decimal, header_row, words, sheet)
    else:
        frame = as_frame(source)
        frame = clean_cells(frame, [id or ""], decimal, words, False) if words or decimal else frame
    return frame if wide is None else to_long(frame, wide, value)


def as_frame(source: Any) -> pd.DataFrame:
    """A pandas frame with distinct text column names."""
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a lazy polars frame
        source = source.collect()
    if not isinstance(source, pd.DataFrame) and hasattr(type(source), "to_pandas"):
        optional("pyarrow", "files")
        source = source.to_pandas()
    if not isinstance(source, pd.DataFrame):
        raise DataError(f"The data must be a data frame or the path of a file, not a {type(source).__name__}.")
    if not all(isinstance(name, str) for name in source.columns):
        source = source.rename(columns=str)
    return distinct_columns(source)


def _read_file(
    path: Path,
    id: str | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
    missing: list[str],
    sheet: str | None,
) -> pd.DataFrame:
    suffix = path.suffix.lower()
    try:
        if formats.is_parquet(path) or suffix in formats.STATISTICAL:
            frame = (
                formats.read_statistical(path, encoding)
                if suffix in formats.STATISTICAL
                else formats.parquet_dataset(path).to_table().to_pandas()
            )
            frame = frame.reset_index(drop=frame.index.names == [None]).rename(
                columns=lambda name: clean_text(str(name))
            )
            # These formats have types of their own, so text that looks like numbers stays text.
            return clean_cells(distinct_columns(frame), list(frame.columns), None, missing, False)
        if suffix in formats.SPREADSHEETS:
            content, delimiter = formats.sheet_as_text(path, sheet, id), "\t"
        else:
            content = path.read_bytes()
            content = to_utf8(
                gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content, path.name, encoding
            )
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}. Check the path and the file.") from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"Cannot read {path} as a {suffix} file: {error}. It may be damaged; export it again."
        ) from error
    return parse_delimited(content, path.name, id, delimiter, header_row, decimal, missing)
