"""The one reader of tables: frames, delimited text, spreadsheets, Parquet, Stata, SAS and SPSS."""

import gzip
import os
from collections.abc import Iterable
from pathlib import Path
from typing import get_args

import pandas as pd

from ...support.choices import DecimalMark
from ...support.errors import DataError, check_choice, check_count, optional
from ...support.inputs import Id, Table
from ..columns import id_columns
from . import formats
from .cells import clean_cells, clean_text
from .decoding import to_utf8
from .delimited import distinct_columns, parse_delimited
from .wide import to_long


def read_table(
    source: Table,
    id: Id | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    header_row: int | None = None,
    missing: str | float | Iterable[str | float] = (),
    sheet: str | None = None,
    wide: str | None = None,
    value: str = "value",
) -> pd.DataFrame:
    """Read a file, or a pandas, polars or Arrow frame, as a pandas frame.

    Every function that takes a path calls this with the defaults. Call it yourself to settle a doubt; each option is
    the command line's flag of the same name. docs/input.md gives the rules.

    Args:
        source: A frame, or the path of delimited text, a spreadsheet, or a Parquet, Stata, SAS or SPSS file.
        id: A column to keep as text, or the subject's and the day's, so that 007 and 7 stay distinct.
        encoding: The text's encoding, in place of the detected one.
        delimiter: One character, or "tab" or "space", in place of the detected delimiter.
        decimal: The decimal mark, "." or ",", in place of the detected one.
        header_row: The line that holds the columns' names, counted from 1, in place of the detected one.
        missing: Further spellings of a missing value, such as -999.
        sheet: The name of the worksheet to read.
        wide: For a table with a column for each time, the name to give the time. The table is then made long.
        value: The name for the values of wide columns that are named by a bare time.

    Returns:
        A frame whose columns have distinct names, all of them text.

    Raises:
        DataError: The source cannot be read, or can be read in several ways. The message names the remedy.

    Examples:
        >>> read_table(pd.DataFrame({"id": ["a"], "y_1": [5], "y_2": [6], "y_4": [7]}), wide="day").to_dict("list")
        {'id': ['a', 'a', 'a'], 'day': [1.0, 2.0, 4.0], 'y': [5, 6, 7]}
    """
    check_choice("decimal mark", decimal, (None, *get_args(DecimalMark)))
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter must be one character, or 'tab' or 'space', not {delimiter!r}.")
    header_row = None if header_row is None else check_count("header_row", header_row, 1)
    words = [str(word) for word in ([missing] if isinstance(missing, str | float | int) else missing)]
    ids = () if id is None else id_columns(id)
    if isinstance(source, str | os.PathLike):
        frame = _read_file(Path(source).expanduser(), ids, encoding, delimiter, decimal, header_row, words, sheet)
    else:
        frame = as_frame(source)
        frame = clean_cells(frame, ids, decimal, words, False) if words or decimal else frame
    return frame if wide is None else to_long(frame, wide, value)


def as_frame(source: object) -> pd.DataFrame:
    """A pandas frame with distinct text column names."""
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a lazy polars frame
        source = source.collect()
    if not isinstance(source, pd.DataFrame) and (to_pandas := getattr(type(source), "to_pandas", None)):
        optional("pyarrow", "files")
        source = to_pandas(source)
    if not isinstance(source, pd.DataFrame):
        raise DataError(f"The data must be a data frame or the path of a file, not a {type(source).__name__}.")
    if not all(isinstance(name, str) for name in source.columns):
        source = source.rename(columns=str)
    return distinct_columns(source)


def _read_file(
    path: Path,
    ids: tuple[str, ...],
    encoding: str | None,
    delimiter: str | None,
    decimal: DecimalMark | None,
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
            content, delimiter = formats.sheet_as_text(path, sheet, ids[0] if ids else None), "\t"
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
    return parse_delimited(content, path.name, ids, delimiter, header_row, decimal, missing)
