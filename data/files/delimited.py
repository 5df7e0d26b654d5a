"""Find the table in delimited text: its separator, its header, and its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from ...support.errors import DataError, warn
from .cells import clean_cells, clean_text

_SAMPLE_ROWS = 1000
_DELIMITERS = "\t;|, "


def parse_delimited(
    content: bytes,
    name: str,
    ids: Sequence[str],
    delimiter: str | None,
    header_row: int | None,
    decimal: str | None,
    missing: Collection[str],
) -> pd.DataFrame:
    """Parse UTF-8 text. `header_row` counts from 1."""
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if declared := re.match(rb'"?sep=(.)"?\n', content):
        delimiter = delimiter or declared[1].decode()
    delimiter = delimiter or max(
        _DELIMITERS, key=lambda candidate: _regularity(_records(content, candidate), candidate)
    )
    records = _records(content, delimiter)
    header = _find_header(records, ids[0] if ids else None, name) if header_row is None else header_row - 1
    if header >= len(records):
        raise DataError(f"{name} has no line {header_row} to use as a header. Check --header-row.")
    (line, names), body = records[header], [cells for _, cells in records[header + 1 :] if any(cells)]
    if body and all(len(cells) == len(names) + 1 and cells[-1] for cells in body) and delimiter in "\t ":
        names = ["", *names]  # R's write.table gives no header to its row names
    width = max([len(names), *(len(cells) for cells in body)]) + 1  # the spare column catches a later long row
    labels = {
        place
        for place, title in enumerate(names)
        if title in ids
        or title.casefold() == "id"
        or any(re.fullmatch(r"0\d+", "".join(cells[place : place + 1])) for cells in body)
    }
    # With a comma in any number, the whole file must be seen as text to settle what points and commas mean.
    in_doubt = delimiter == ";"
    as_text = in_doubt or decimal == "," or any(re.fullmatch(r"\S*\d,\d+", cell) for cells in body for cell in cells)
    rows = content.split(b"\n", line)[line:]
    frame = _read_rows(rows[0] if rows else b"", name, line, delimiter, width, range(width) if as_text else labels)
    frame = _named(frame, names, name, line)
    frame.attrs["first_line"] = line + 1
    frame = clean_cells(frame, [names[place] for place in labels], decimal, missing, in_doubt)

    blank = frame.isna().all(axis=1).to_numpy()
    frame = frame[~blank].reset_index(drop=True)
    before = np.cumsum(~blank)[blank]
    frame.attrs |= {"first_line": line + 1, "blank_before": before[before < len(frame)].tolist()}
    return frame


def _records(content: bytes, delimiter: str) -> list[tuple[int, list[str]]]:
    """The first records, each with the line on which it ends."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8"), delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for cells in islice(reader, _SAMPLE_ROWS):
            records.append((reader.line_num, [clean_text(cell) for cell in cells]))
    except csv.Error:  # an unclosed quote; the full parse names it
        pass
    return records


def _regularity(records: list[tuple[int, list[str]]], delimiter: str) -> float:
    """How well a separator cuts the lines into equally many cells. Commas and spaces also occur inside cells."""
    widths = Counter(len(cells) for _, cells in records if any(cells))
    width, count = max(
        ((width, count) for width, count in widths.items() if width > 1), key=lambda pair: pair[1], default=(0, 0)
    )
    share = sum(count for other, count in widths.items() if other > max(width // 2, 1)) / max(widths.total(), 1)
    return (share + count / max(widths.total(), 1) / 10) * {",": 0.7, " ": 0.3}.get(delimiter, 1.0)


def _find_header(records: list[tuple[int, list[str]]], id: str | None, name: str) -> int:
    """The first line that is about as full as the table's rows, and holds the id's name if any such line does."""
    filled = [sum(map(bool, cells)) for _, cells in records]
    if not any(filled):
        raise DataError(f"{name} is empty. Give a table with a header row.")
    typical = np.median([count for count in filled if count])
    full = [
        row for row, count in enumerate(filled) if count > typical * 0.7 and not records[row][1][0].startswith("# ")
    ]
    header = next((row for row in full if id in records[row][1]), full[0] if full else 0)
    if (
        id is not None
        and id not in records[header][1]
        and all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in records[header][1])
    ):
        raise DataError(
            f"{name} seems to have no header: line {records[header][0]} holds only numbers. Add column names."
        )
    return header


def _read_rows(content: bytes, name: str, line: int, delimiter: str, width: int, text: Collection[int]) -> pd.DataFrame:
    try:
        return pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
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
