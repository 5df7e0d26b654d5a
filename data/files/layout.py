"""Where the table lies among a file's lines: its header, any further header rows, and any rows that close it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.errors import DataError, counted, listing, warn
from ..columns import TOTAL
from .cells import MISSING, STAMPED
from .dialect import Dialect

_NUMBER = re.compile(r"[-+\u2212]?[\d.,]*\d(e[-+]?\d+)?%?", re.IGNORECASE)
_MOST_EXTRA, _MOST_CLOSING = 4, 5


class Record(NamedTuple):
    """A row's cells, and the line on which it ends."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> set[int]:
        """The places of its cells that are not empty."""
        return {place for place, cell in enumerate(self.cells) if cell}


class Layout(NamedTuple):
    """The columns' names, and how many records precede the header and the first row of data."""

    names: list[str]
    n_preamble: int
    n_before: int


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or STAMPED.match(cell))


class _Body:
    """What the later records show: the places that are `used`, and those `typed` as numbers or times."""

    def __init__(self, records: Sequence[Record]) -> None:
        rows = [record for record in records if record.filled]
        rows = rows[max(len(rows) // 2, len(rows) - 100) :]
        self.used = set().union(*(record.filled for record in rows))
        self.typed = set()
        for place in self.used:
            cells = [
                cell for record in rows for cell in record.cells[place : place + 1] if cell.casefold() not in MISSING
            ]
            if cells and sum(map(_is_value, cells)) > 0.7 * len(cells):
                self.typed.add(place)

    def words(self, record: Record) -> int:
        """How many words stand where values belong; 0 if any value stands there."""
        cells = [record.cells[place] for place in record.filled & self.typed]
        return (
            0
            if any(map(_is_value, cells))
            else sum(cell.casefold() not in MISSING and any(map(str.isalpha, cell)) for cell in cells)
        )

    def fits(self, record: Record) -> bool:
        """Whether a record could be a row of data."""
        cells = [record.cells[place] for place in record.filled & self.typed]
        return bool(cells) and all(_is_value(cell) or cell.casefold() in MISSING for cell in cells)


def find_layout(records: Sequence[Record], dialect: Dialect, name: str) -> Layout:
    """Find the header, unless the dialect gives its line or the names."""
    if not any(record.filled for record in records):
        raise DataError(f"{name} is empty. Give a table with a header row.")
    body = _Body(records)
    if dialect.header_row is not None:
        if (header := dialect.header_row - 1) >= len(records):
            raise DataError(f"{name} has no line {dialect.header_row} to use as a header. Check --header-row.")
    elif dialect.names is not None:
        first = next((row for row, own in enumerate(records) if body.fits(own) and len(own.cells) >= len(body.used)), 0)
        return Layout(list(dialect.names), first, first)
    else:
        header = _find_header(records, body, dialect.ids[0] if dialect.ids else None, name)
    extra = dialect.extra_headers
    if extra is None:
        below = [body.words(own) >= min(len(body.typed), 2) > 0 for own in records[header + 1 :][: _MOST_EXTRA + 1]]
        extra = below.index(False) if False in below else 0
        if extra:
            shown = listing(repr(cell[:30]) for cell in records[header + 1].cells[:4] if cell)
            rows = counted(extra, "further header row")
            warn(f"Skipped {rows} below the names in {name} ({shown}). To set their number, use --extra-headers.")
    return Layout(list(dialect.names or records[header].cells), header, min(header + 1 + extra, len(records)))


def _find_header(records: Sequence[Record], body: _Body, id: str | None, name: str) -> int:
    """The first line about as full as the table's rows, unless a later one above the data is more of a header."""
    typical = np.median([len(record.filled) for record in records if record.filled])
    full = [
        row for row, own in enumerate(records) if len(own.filled) > typical * 0.7 and not own.cells[0].startswith("# ")
    ]
    named = [row for row in full if id in records[row].cells]
    header = (named or full or [0])[0]
    for row in range(header + 1, min(header + 200, len(records))) if not named else ():
        best, record = records[header], records[row]
        if all(map(body.fits, records[row : row + 3])) and len(body.used - best.filled) <= 1:
            break
        texts = [cell for cell in record.cells if cell]
        if row not in full or len(set(texts)) < len(texts):
            continue
        wordy, wider = body.words(record) and not any(map(_is_value, texts)), len(texts) > len(best.filled)
        apart = any(not own.filled for own in records[header:row]) or any(map(_is_value, best.cells))
        names_more = wider and len(body.used - best.filled) > 1 and not body.fits(record) and body.used <= record.filled
        if names_more or (wordy and (wider or (apart and len(texts) == len(best.filled)))):
            header = row
    if id is not None and not named and all(_is_value(cell) for cell in records[header].cells if cell):
        raise DataError(
            f"{name} seems to have no header: line {records[header].line} holds only numbers. Add column names, or "
            "give them with --names."
        )
    return header


def _adds_up(frame: pd.DataFrame, row: int, label: int, places: set[int]) -> bool:
    """Whether a row with a label of its own holds the sums of two columns or more, whatever that label is."""
    if (frame[label] == frame[label].iloc[row]).sum() > 1:
        return False
    count = 0
    for _, column in frame.filter(list(places - {label})).iloc[: row + 1].items():
        text = column if column.dtype.kind in "fi" else column.astype(str).str.replace(",", ".")
        values = np.nan_to_num(pd.to_numeric(text, errors="coerce").to_numpy(float))
        count += bool(values[-1] and np.count_nonzero(values) > 3 and np.isclose(values[:-1].sum(), values[-1], 1e-4))
    return count > 1


def closing_rows(frame: pd.DataFrame, records: Sequence[Record], name: str, first_line: int) -> list[int]:
    """The rows of totals and notes at the end of a table as pandas read it, and any subtotals with them."""
    body = _Body(records)
    found: list[tuple[int, str]] = []
    for row in range(len(frame) - 1, max(len(frame) - 50, 1), -1):
        cells = {place: str(cell).strip() for place, cell in frame.iloc[row].dropna().items() if str(cell).strip()}
        if not cells:
            continue
        place, text = next(iter(cells.items()))
        is_total = any(
            TOTAL.fullmatch(cell)
            and (frame[own] == frame[own].iloc[row]).sum() == 1
            and (own == place or own in body.typed)
            for own, cell in cells.items()
        )
        is_total |= not found and not _is_value(text) and _adds_up(frame, row, place, body.typed)
        is_note = (
            len(cells) == 1
            and place in body.typed
            and len(body.used) > 2
            and body.words(Record(0, [""] * place + [text]))
        )
        if len(found) == _MOST_CLOSING or not (is_total or is_note):
            break
        found.append((row, text))
        if text.casefold() == "grand total":  # a spreadsheet then has "7 Total" below each group
            subtotals = frame[place].astype(str).str.endswith(" Total").to_numpy()[:row]
            found += [(int(own), frame[place].iloc[own]) for own in np.flatnonzero(subtotals)]
            break
    if found:
        shown = listing((f"line {first_line + row} ({text[:30]!r})" for row, text in sorted(found)), 4)
        warn(f"Left out of {name} as totals or notes: {shown}.")
    return [row for row, _ in found]
