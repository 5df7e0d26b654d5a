"""Read a table from a frame or a file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import DataError, listing


def read_table(source: Any, id: str | None = None) -> pd.DataFrame:
    """A data frame with distinct text column names. In a file, the `id` column is read as text."""
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source), id)
    if not isinstance(source, pd.DataFrame):
        raise DataError(f"The data must be a data frame or the path of a file, not a {type(source).__name__}.")
    if not all(isinstance(name, str) for name in source.columns):
        source = source.rename(columns=str)
    if not source.columns.is_unique:
        repeated = source.columns[source.columns.duplicated()].unique()
        raise DataError(f"The table has more than one column named {listing(repeated)}. Rename or remove the repeats.")
    return source


def _read_file(path: Path, id: str | None) -> pd.DataFrame:
    try:
        frame = pd.read_csv(path, dtype={id: str}, low_memory=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}. Give the path of a CSV file with a header row.") from error
    frame.attrs["first_line"] = 2
    return frame
