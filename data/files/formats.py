"""Binary formats, read through the libraries of the `files` extra."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ...support.errors import DataError, listing, optional, unknown, warn

if TYPE_CHECKING:
    import pyarrow.dataset

STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".por": "por"}
SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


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
    if not isinstance(cell, float):
        return cell
    # The exponent keeps a true number such as 1.234 from being taken for a thousand in a sheet with decimal commas.
    return int(cell) if cell.is_integer() else f"{cell:.16e}"


def read_statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """Stata, SAS or SPSS. A column whose every value has a label becomes a factor of those labels."""
    reader = getattr(optional("pyreadstat", "files"), f"read_{STATISTICAL[path.suffix.lower()]}")
    frame, meta = reader(str(path), **({"encoding": encoding} if encoding else {}))
    for name, labels in meta.variable_value_labels.items():
        labelled = frame[name].isin(labels)
        if (labelled | frame[name].isna()).all():
            frame[name] = pd.Categorical(
                frame[name].map(labels), list(dict.fromkeys(labels[key] for key in sorted(labels)))
            )
        elif labelled.any():
            used = listing(f"{value} = {labels[value]}" for value in frame[name][labelled].unique())
            warn(
                f"Column {name!r} was read as numbers, though some have labels ({used}). If they mean missing, set "
                "--missing."
            )
    return frame
