"""Binary formats, read through the libraries of the `files` extra."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...support.errors import listing, optional, warn
from ..columns import Label
from .cells import Spelling, clean_text

if TYPE_CHECKING:
    import pyarrow.dataset

STATISTICAL = {".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav", ".por": "por"}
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
