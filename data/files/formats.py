"""Binary formats, read through the libraries of the `files` extra."""

import csv
import datetime
import io
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...support.errors import DataError, listing, optional, unknown, warn
from ..columns import Label
from .cells import Spelling, clean_text

if TYPE_CHECKING:
    import pyarrow.dataset

STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".por": "por"}
SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_MOST_SECONDS = 3e8


def is_parquet(path: Path) -> bool:
    """Whether a path is a Parquet file, by its suffix or first bytes, or a folder that holds one."""
    if path.is_dir():
        return any(path.rglob("*.parquet"))
    with path.open("rb") as file:
        return path.suffix.lower() in (".parquet", ".pq") or file.read(5) == b"PAR1\x15"


def parquet_dataset(path: Path) -> "pyarrow.dataset.Dataset":
    """A Parquet file, or a folder of them."""
    return optional("pyarrow.dataset", "files").dataset(path, format="parquet", partitioning="hive")


def sheet_as_text(path: Path, sheet: str | None, id: str | None) -> bytes:
    """A worksheet as tab-separated text, so that titles, gaps and stray words are handled as in any text file."""
    book = optional("python_calamine", "files").CalamineWorkbook.from_path(str(path))
    if sheet is not None and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    sheets = {
        name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for name in ([sheet] if sheet else book.sheet_names)
    }
    filled = [name for name, rows in sheets.items() if rows]
    candidates = [name for name in filled if any(id in row for row in sheets[name][:100])] or filled
    if len(candidates) > 1:
        raise DataError(f"{path.name} has several sheets with data: {listing(candidates)}. Choose one with --sheet.")
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheets[candidates[0]] if candidates else ():
        writer.writerow(_cell_text(cell) for cell in row)
    return text.getvalue().encode()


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


def read_statistical(path: Path, encoding: str | None, spelling: Spelling) -> pd.DataFrame:
    """Stata, SAS or SPSS. A column whose every value has a label becomes a factor of those labels."""
    kind = STATISTICAL[path.suffix.lower()]
    read = partial(getattr(optional("pyreadstat", "files"), f"read_{kind}"), str(path), encoding=encoding)
    frame, meta = read()
    frame = frame.infer_objects()  # Stata's whole numbers come as objects if any is missing
    if clocks := [name for name, column in frame.items() if pd.api.types.infer_dtype(column) == "time"]:
        for name, column in read(usecols=clocks, disable_datetime_conversion=True)[0].items():
            seconds = column.astype(float) / (1000 if kind == "dta" else 1)
            # pyreadstat drops whole days. A timestamp that is only shown as a time has decades of them.
            if not seconds.dropna().between(0, 86_400, "left").all() and seconds.min() < _MOST_SECONDS:
                frame[name] = pd.to_timedelta(seconds, unit="s")
    for name, given in meta.variable_value_labels.items():
        if name in frame.columns:
            frame[name] = _labelled(frame[name], given, spelling)
    return frame


def _labelled(column: pd.Series, given: dict[Any, str], spelling: Spelling) -> pd.Series:
    """The words for missing apply to the codes and to the labels, before it is judged whether all have a label."""
    numeric = column.dtype.kind in "fiu"
    labels = {
        code: clean_text(text) for code, text in given.items() if isinstance(code, str) != numeric
    }  # not Stata's .a
    gone = [code for code, text in labels.items() if text.casefold() in {word.casefold() for word in spelling.missing}]
    column = column.mask(column.isin([*gone, *(spelling.codes if numeric else ["", *spelling.missing])]))
    labelled = column.isin(labels)
    if not (labelled | column.isna()).all():
        if labelled.any():
            used = listing(f"{value} = {labels[value]}" for value in column[labelled].unique())
            warn(
                f"Column {column.name!r} was read as numbers, though some have labels ({used}). If they mean missing, "
                "set --missing."
            )
        return column
    labels = {
        code: spelling.replace.get(labels[code], labels[code])
        for code in sorted(labels)
        if code not in (*gone, *spelling.codes)
    }
    texts = list(dict.fromkeys(labels.values()))
    if numeric and len(texts) == len(labels):
        texts = [Label.of(text, code) for code, text in labels.items()]
    codes = column.map({code: texts.index(text) for code, text in labels.items()}).fillna(-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object)), column.index)
