"""A worksheet's cells as text."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from ...support.errors import DataError, listing, optional, unknown

SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_FIXED = re.compile(r'(?P<prefix>(?:"[^"]*"|\\.)*)(?P<digits>0+(?:\.(?P<decimals>0+))?)')


def sheet_as_text(path: Path, sheet: str | None, ids: tuple[str, ...]) -> bytes:
    """A worksheet as tab-separated text, so that titles, gaps and stray words are handled as in any text file."""
    book = optional("python_calamine", "files").CalamineWorkbook.from_path(str(path))
    if sheet is not None and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    sheets = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in ([sheet] if sheet else book.sheet_names)
    }
    filled = [name for name, rows in sheets.items() if rows]
    candidates = [name for name in filled if any(set(ids[:1]) & set(row) for row in sheets[name][:100])] or filled
    if len(candidates) > 1:
        raise DataError(f"{path.name} has several sheets with data: {listing(candidates)}. Choose one with --sheet.")
    if candidates and path.suffix.lower() in (".xlsx", ".xlsm"):
        _show_labels(sheets[candidates[0]], ids, path, candidates[0])
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheets[candidates[0]] if candidates else ():
        writer.writerow(_cell_text(cell) for cell in row)
    return text.getvalue().encode()


def _show_labels(rows: list[list[object]], ids: tuple[str, ...], path: Path, sheet: str) -> None:
    """Spell the numbers among the names and the ids as their formats do, such as 007, unless that would round them."""
    header = next((place for place, row in enumerate(rows[:100]) if set(ids[:1]) & set(row)), None)
    if header is None:
        return
    columns = [place for place, name in enumerate(rows[header]) if name in ids]
    for row, column, form in _formatted_cells(path, sheet, header, columns):
        if header <= row < len(rows) and column < len(rows[row]) and isinstance(value := rows[row][column], float):
            digits = f"{value:0{len(form['digits'])}.{len(form['decimals'] or '')}f}"
            if float(digits) == value:
                rows[row][column] = re.sub(r'["\\]', "", form["prefix"]) + digits


def _formatted_cells(
    path: Path, sheet: str, header: int, columns: list[int]
) -> Iterator[tuple[int, int, re.Match[str]]]:
    """The cells of a row and of some columns that have a fixed format. Calamine does not report formats."""
    with zipfile.ZipFile(path) as book:
        if not {"xl/styles.xml", "xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(book.namelist()):
            return

        def found(part: str, where: str) -> list[dict[str, str]]:
            return [element.attrib for element in ElementTree.fromstring(book.read(f"xl/{part}")).iterfind(where)]

        codes = {"2": "0.00"} | {own["numFmtId"]: own["formatCode"] for own in found("styles.xml", "{*}numFmts/*")}
        styles = [
            _FIXED.fullmatch(codes.get(own.get("numFmtId", ""), "")) for own in found("styles.xml", "{*}cellXfs/*")
        ]
        if not any(styles):
            return
        entry = next(own for own in found("workbook.xml", "{*}sheets/*") if own["name"] == sheet)
        key = next(value for name, value in entry.items() if name.endswith("}id"))
        target = next(own["Target"] for own in found("_rels/workbook.xml.rels", "*") if own["Id"] == key)
        content = book.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for letters, row, style in re.findall(rb'[<:]c r="([A-Z]+)(\d+)"[^>]*? s="(\d+)"', content):
        if int(style) < len(styles) and (form := styles[int(style)]):
            column = reduce(lambda total, letter: 26 * total + letter - 64, letters, 0) - 1
            if column in columns or int(row) - 1 == header:
                yield int(row) - 1, column, form


def _cell_text(cell: object) -> object:
    # A time format shows 30 hours as 6:00, which is stored as a date at the start of 1900.
    if isinstance(cell, datetime.date) and pd.Timestamp(cell) < pd.Timestamp("1900-03-01") and cell.year >= 1899:
        hours, seconds = divmod(round((pd.Timestamp(cell) - pd.Timestamp("1899-12-31")).total_seconds()), 3600)
        return f"{hours}:{seconds // 60:02d}:{seconds % 60:02d}"
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    if not isinstance(cell, float):
        return cell
    # The exponent keeps a true number such as 1.234 from being taken for a thousand in a sheet with decimal commas.
    return int(cell) if cell.is_integer() else f"{cell:.16e}"


def as_shown(frame: pd.DataFrame) -> pd.DataFrame:
    """Respell the numbers that `sheet_as_text` wrote, where they have stayed text: in names, ids and levels."""

    def shown(text: object) -> object:
        return f"{float(text):.15g}" if isinstance(text, str) and re.fullmatch(r"-?\d\.\d{16}e[-+]\d+", text) else text

    texts = {name: column.map(shown) for name, column in frame.items() if column.dtype.kind == "O"}
    return frame.assign(**texts).rename(columns=shown)
