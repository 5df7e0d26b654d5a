"""One table from one source: a frame, delimited text, a spreadsheet, or a Parquet, Stata, SAS or SPSS file."""

import gzip
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ...support.errors import DataError, optional
from . import formats, workbooks
from .cells import clean_cells, clean_text
from .decoding import to_utf8
from .delimited import Parsed, distinct_columns, parse_delimited
from .dialect import Dialect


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


def with_index_columns(frame: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """The frame with a column for each level of its index that is wanted. The index stays."""
    names = [name for name in frame.index.names if name in wanted and name not in frame.columns]
    return frame.assign(**{name: frame.index.get_level_values(name) for name in names}) if names else frame


def read_file(path: Path, dialect: Dialect) -> Parsed:
    """Read one file, or one folder of Parquet parts."""
    suffix, spelling = path.suffix.lower(), dialect.spelling
    try:
        if formats.is_parquet(path) or suffix in formats.STATISTICAL:
            frame = (
                formats.read_statistical(path, dialect.encoding, spelling)
                if suffix in formats.STATISTICAL
                else formats.parquet_dataset(path).to_table().to_pandas()
            )
            frame = frame.reset_index(drop=frame.index.names == [None]).rename(
                columns=lambda name: clean_text(str(name))
            )
            frame.attrs = {}
            # These formats have types of their own, so text that looks like numbers stays text.
            return Parsed(clean_cells(distinct_columns(frame), list(frame.columns), spelling), [])
        if suffix in workbooks.SPREADSHEETS:
            content = workbooks.sheet_as_text(path, dialect.sheet, dialect.ids)
        else:
            content = path.read_bytes()
            content = to_utf8(
                gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content, path.name, dialect.encoding
            )
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}. Check the path and the file.") from error
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(
            f"Cannot read {path} as a {suffix} file: {error}. It may be damaged; export it again."
        ) from error
    if suffix not in workbooks.SPREADSHEETS:
        return parse_delimited(content, path.name, dialect)
    frame, preamble = parse_delimited(content, path.name, replace(dialect, delimiter="\t"))
    return Parsed(workbooks.as_shown(frame), preamble)
