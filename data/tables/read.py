"""`flcm.read`: the one reader of tables."""

import os
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ...support.choices import DateOrder, DecimalMark
from ...support.inputs import Id, Table, Time
from ...support.progress import shows_wait
from ..columns import id_columns
from ..files.cells import clean_cells
from ..files.delimited import Parsed
from ..files.dialect import Dialect
from ..files.read import as_frame, read_file, with_index_columns
from ..files.wide import to_long
from .many import find_files, stacked
from .stamping import Epochs, joined_timestamp


@shows_wait("Reading")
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
    extra_headers: int | None = None,
    names: Iterable[str] | None = None,
    replace: Mapping[str, object] | None = None,
    timestamp: Sequence[str] | None = None,
    start: Time | None = None,
    epoch: Time | None = None,
    date_order: DateOrder | None = None,
) -> pd.DataFrame:
    """Read a file, many files, or a pandas, polars or Arrow frame, as a pandas frame.

    Every function that takes a path calls this with the defaults. Call it yourself to settle a doubt; each option is
    the command line's flag of the same name. docs/input.md gives the rules.

    Args:
        source: A frame, or the path of delimited text, a spreadsheet, or a Parquet, Stata, SAS or SPSS file. A list of
            paths, a folder or a pattern such as "cgm/*.csv" is read as one table. In "cgm/{id}_week1.csv", the braces
            mark the part of the name that is the id.
        id: A column to keep as text, or the subject's and the day's, so that 007 and 7 stay distinct. Where many
            files lack it, their names give it.
        encoding: The text's encoding, in place of the detected one.
        delimiter: One character, or "tab" or "space", in place of the detected delimiter.
        decimal: The decimal mark, "." or ",", in place of the detected one.
        header_row: The line that holds the columns' names, counted from 1, in place of the detected one.
        missing: Further spellings of a missing value, such as -999.
        sheet: The name of the worksheet to read.
        wide: For a table with a column for each time, the name to give the time. The table is then made long.
        value: The name for the values of wide columns that are named by a bare time.
        extra_headers: How many rows below the names to skip, in place of the detected number.
        names: The columns' names, for a file that has none.
        replace: Texts to read as something else, such as `{"Low": 40, "High": 400}`.
        timestamp: The columns of a date and of a time of day, to join into a column "timestamp".
        start: When the first row of each file or subject was taken, for a device that writes no times.
        epoch: The time from one row to the next, such as "60s". With `start`, it gives a column "timestamp".
        date_order: The order of day, month and year for these three, where the dates do not show it.

    Returns:
        A frame whose columns have distinct names, all of them text.

    Raises:
        DataError: The source cannot be read, or can be read in several ways. The message names the remedy.

    Examples:
        >>> read_table(pd.DataFrame({"id": ["a"], "y_1": [5], "y_2": [6], "y_4": [7]}), wide="day").to_dict("list")
        {'id': ['a', 'a', 'a'], 'day': [1.0, 2.0, 4.0], 'y': [5, 6, 7]}
    """
    ids = () if id is None else id_columns(id)
    dialect = Dialect.checked(
        ids,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        extra_headers=extra_headers,
        names=names,
        missing=missing,
        replace=replace,
        sheet=sheet,
    )
    epochs = Epochs(start, epoch, date_order, ids)
    if not isinstance(source, str | os.PathLike | list | tuple):
        frame = with_index_columns(as_frame(source), ids)
        frame = epochs.added(Parsed(clean_cells(frame, ids, dialect.spelling) if any(dialect.spelling) else frame, []))
    elif isinstance(found := find_files(source, ids), dict):
        frame = stacked(found, lambda path: epochs.added(read_file(path, dialect)), ids)
    else:
        frame = epochs.added(read_file(found, dialect))
    frame = frame if timestamp is None else joined_timestamp(frame, timestamp, date_order)
    return frame if wide is None else to_long(frame, wide, value)
