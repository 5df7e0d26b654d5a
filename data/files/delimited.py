"""Find the table in delimited text: its separator, its header, and its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.errors import DataError, warn
from ..columns import Origin, label_text, set_origins
from .cells import clean_cells, clean_text, decimal_marks
from .dialect import Dialect
from .layout import Record, closing_rows, find_layout

_SAMPLE_ROWS = 1000
_DELIMITERS = "\t;|, "
_PADDED = re.compile(r"0\d+")


class Parsed(NamedTuple):
    """A file's table, and the lines above it."""

    frame: pd.DataFrame
    preamble: list[str]


def parse_delimited(content: bytes, name: str, dialect: Dialect) -> Parsed:
    """Parse UTF-8 text."""
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    declared = re.match(rb'"?sep=(.)"?\n', content)
    delimiter = dialect.delimiter or (declared[1].decode() if declared else None)
    delimiter = delimiter or max(
        _DELIMITERS, key=lambda candidate: _regularity(_records(content, candidate), candidate)
    )
    records = _records(content, delimiter)
    names, n_preamble, n_before = find_layout(records, dialect, name)
    line, body = records[n_before - 1].line if n_before else 0, [own.cells for own in records[n_before:] if own.filled]
    if _has_row_names(names, body, delimiter):
        names = ["", *names]
    width = max([len(names), *(len(cells) for cells in body)]) + 1  # the spare column catches a later long row
    columns = [[cell for cells in body for cell in cells[place : place + 1] if cell] for place in range(width)]
    labels = {
        place
        for place, title in enumerate(names)
        if title in dialect.ids or title.casefold() == "id" or any(map(_PADDED.fullmatch, columns[place]))
    }
    mark, as_text = _parsing(columns, labels, delimiter, dialect.spelling.decimal)
    rows = b"".join(content.split(b"\n", line)[line:])
    read = partial(_read_rows, rows, name, line, delimiter, width, mark)
    frame = read(labels | as_text)
    if len(frame) > len(body) and (padded := _padded_later(frame, rows, read, set(range(len(names))) - labels)):
        labels |= set(padded)
        frame[list(padded)] = pd.DataFrame(padded)

    if closing := closing_rows(frame, records[n_before:], name, line + 1):
        frame = frame.mask(pd.Series(frame.index.isin(closing)), axis=0)
    set_origins(frame := _named(frame, names, name, line), [Origin(0, name, line + 1, [])])
    frame = clean_cells(frame, [names[place] for place in labels], dialect.spelling, delimiter == ";", mark)
    numbers = frame.select_dtypes("number")
    blank = (
        np.zeros(len(frame), bool)
        if any(not own.hasnans for _, own in numbers.items())
        else frame.isna().all(axis=1).to_numpy()
    )
    frame, before = frame[~blank].reset_index(drop=True) if blank.any() else frame, np.cumsum(~blank)[blank]
    set_origins(frame, [Origin(0, name, line + 1, before[before < len(frame)].tolist())])
    return Parsed(frame, [" ".join(own.cells).strip() for own in records[:n_preamble]])


def _has_row_names(names: list[str], body: list[list[str]], delimiter: str) -> bool:
    """R's write.table gives no header to its row names. Among commas, they must not be mistaken for a split number."""
    if not (body and all(len(cells) == len(names) + 1 for cells in body) and any(cells[-1] for cells in body)):
        return False
    firsts = [cells[0] for cells in body]
    return delimiter in "\t " or (len(set(firsts)) == len(firsts) > 1 and (delimiter != "," or len(firsts) > 2))


def _parsing(columns: list[list[str]], labels: set[int], delimiter: str, decimal: str | None) -> tuple[str, set[int]]:
    """The decimal mark for pandas, and the columns that it must leave as text for `clean_cells` to settle."""
    if not (
        delimiter == ";" or decimal == "," or any(re.fullmatch(r"\S*\d,\d+", cell) for own in columns for cell in own)
    ):
        return ".", set()
    proved = [
        set() if place in labels else decimal_marks(pd.Series(own, dtype=object)) for place, own in enumerate(columns)
    ]
    marks = {decimal} if decimal else set().union(*proved)
    mark = min(marks, default=".")
    return mark, {place for place, own in enumerate(proved) if len(marks) != 1 or own != marks}


def _padded_later(
    frame: pd.DataFrame, rows: bytes, read: Callable[..., pd.DataFrame], places: set[int]
) -> dict[int, pd.Series]:
    """The text of the columns whose first leading zero lies beyond the sample."""
    firsts = {place: frame[place].head(200).dropna() for place in places}
    whole = [place for place, own in firsts.items() if all(label_text(cell).strip().isdecimal() for cell in own)]
    if not whole or not _may_be_padded(rows):
        return {}
    texts = read(whole)[whole]
    return {
        place: own
        for place, own in texts.items()
        if any(_PADDED.fullmatch(cell.strip()) for cell in own.dropna().unique())
    }


def _may_be_padded(rows: bytes) -> bool:
    """Whether any cell begins with a zero and a digit, and is no date or time by its third character."""
    data = np.frombuffer(b"\n" + rows + b"\n\n", np.uint8)
    zeros = np.flatnonzero(data[:-2] == 48)
    zeros = zeros[np.isin(data[zeros - 1], list(b'\n\t;|," '))]
    return bool(((data[zeros + 1] - np.uint8(48) < 10) & ~np.isin(data[zeros + 2], list(b":/-."))).any())


def _records(content: bytes, delimiter: str) -> list[Record]:
    """The first records, each with the line on which it ends."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8"), delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for cells in islice(reader, _SAMPLE_ROWS):
            records.append(Record(reader.line_num, [clean_text(cell) for cell in cells]))
    except csv.Error:  # an unclosed quote; the full parse names it
        pass
    return records


def _regularity(records: list[Record], delimiter: str) -> float:
    """How well a separator cuts the lines into equally many cells. Commas and spaces also occur inside cells."""
    widths = Counter(len(cells) for _, cells in records if any(cells))
    width, count = max(
        ((width, count) for width, count in widths.items() if width > 1), key=lambda pair: pair[1], default=(0, 0)
    )
    share = sum(count for other, count in widths.items() if other > max(width // 2, 1)) / max(widths.total(), 1)
    return (share + count / max(widths.total(), 1) / 10) * {",": 0.7, " ": 0.3}.get(delimiter, 1.0)


def _read_rows(
    content: bytes, name: str, line: int, delimiter: str, width: int, mark: str, text: Collection[int]
) -> pd.DataFrame:
    try:
        return pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            decimal=mark,
            names=range(width),
            dtype=dict.fromkeys(text, object),
            keep_default_na=False,
            na_values=["", "NA"],
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        place = re.search(r"(line|row) (\d+)", str(error))
        where = f" near line {line + int(place[2]) + (place[1] == 'row')}" if place else ""
        fault = "a quote that is never closed" if "EOF" in str(error) else "more cells than the header"
        raise DataError(
            f"{name} has {fault}{where}. Correct that line, or name the separator with --delimiter."
        ) from error


def _named(frame: pd.DataFrame, names: list[str], name: str, line: int) -> pd.DataFrame:
    """Name the columns, and drop those without a name."""
    for place in frame.columns:
        if place < len(names) and names[place]:
            continue
        used = frame[place].dropna().astype(str).str.strip().ne("")
        if place >= len(names) and used.any():
            raise DataError(
                f"{name} has more cells than the header in line {line + 1 + used.idxmax()}. Quote any cell that holds "
                "the separator, or settle the layout with --delimiter or --header-row."
            )
        if used.any():
            warn(f"Column {place + 1} of {name} has no name and was left out.")
    kept = [place for place, title in enumerate(names) if title]
    return distinct_columns(frame[kept].set_axis([names[place] for place in kept], axis=1))


def distinct_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame, or raise a `DataError` if two columns share a name."""
    if not frame.columns.is_unique:
        repeated = ", ".join(frame.columns[frame.columns.duplicated()].unique())
        raise DataError(f"The table has more than one column named {repeated}. Rename or remove the repeats.")
    return frame
