"""Turn one column of a frame into numbers or labels, or say which row prevents it."""

import json
import re
from bisect import bisect_right
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from ..support.arrays import Array
from ..support.errors import DataError, warn
from ..support.inputs import Id

_YES_NO = dict.fromkeys(("yes", "y", "true", "ja", "oui"), 1.0) | dict.fromkeys(
    ("no", "n", "false", "nein", "non"), 0.0
)
# Percentages, amounts and decimal commas: surely meant as numbers, so an error serves better than a factor.
_ALMOST_A_NUMBER = r"[+-]?[$\u20ac\u00a3]? ?[+-]?\d+(?:,\d+)*(?:\.\d+)? ?[%$\u20ac\u00a3]?"

_SAMPLE = 4000
TOTAL = re.compile(
    r"\W*(grand |overall )?(totals?|overall|sum|summe|gesamt|totaal|totale|mean|average)\W*", re.IGNORECASE
)


class Label(str):
    """A value label of a statistical package, which remembers its stored `code` through any work on the frame."""

    code: float

    @classmethod
    def of(cls, text: str, code: float) -> "Label":
        """The label of a code."""
        label = cls(text)
        label.code = code
        return label


class Origin(NamedTuple):
    """Where the rows from `start` on stood in a file: its first data line, and the rows that a blank line precedes."""

    start: int
    name: str
    first_line: int | None
    blank_before: list[int]


def set_origins(frame: pd.DataFrame, origins: list[Origin]) -> None:
    """Record them on the frame. They are kept as text, since pandas copies a frame's attributes at every step."""
    frame.attrs["origins"] = json.dumps(origins)


def origins_of(frame: pd.DataFrame | pd.Series) -> list[Origin]:
    """What `set_origins` recorded, if anything."""
    return [Origin(*own) for own in json.loads(frame.attrs.get("origins", "[]"))]


def id_columns(id: Id) -> tuple[str, ...]:
    """The subject's column, followed by the day's if there is one."""
    names = (id,) if isinstance(id, str) else tuple(id) if isinstance(id, list | tuple) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f"id must be one column's name, or a list of two as in ['person', 'day'], not {id!r}.")
    if len(names) > 2:
        raise DataError(
            f"id names {len(names)} columns, and takes at most two: the subject, then the day within it. "
            "Join the others into one of those."
        )
    if len(set(names)) < len(names):
        raise DataError(f"id names the column {names[0]!r} twice. Name the subject's column, then the day's.")
    return names


def locate(frame: pd.DataFrame | pd.Series, position: int) -> str:
    """Name a row for a message: its index label and, for a file, its line."""
    label, origins = frame.index[position], origins_of(frame)
    if not (origins and isinstance(label, Integral) and int(label) >= 0):
        return f"row {label}"
    start, name, first, blanks = origins[bisect_right([own.start for own in origins], int(label)) - 1]
    if first is None:
        return f"row {label} (in {name})"
    line = first + int(label) - start + bisect_right(blanks, int(label) - start)
    return f"row {label} (line {line} of {name if len(origins) > 1 else 'the file'})"


def label_text(value: object) -> str:
    """The text by which levels and subjects are matched, so that 2, 2.0 and "2" are the same."""
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else str(value)


def id_texts(column: pd.Series) -> Array:
    """Each row's `label_text`, or None where it has no label."""
    codes, labels = pd.factorize(column)
    return np.array([*map(label_text, labels), None], dtype=object)[codes]


def sorted_labels(values: pd.Series | ArrayLike) -> tuple[Array, pd.Index]:
    """Codes and distinct labels, in a categorical's own order, else numbers by value and then text."""
    codes, labels = pd.factorize(pd.Series(values))
    if isinstance(labels, pd.CategoricalIndex):
        order, labels = labels.argsort(), pd.Index(labels.to_numpy())
    elif types.is_numeric_dtype(labels):
        order = labels.argsort()
    else:
        text = np.array([label_text(label) for label in labels], dtype=str)
        text, first, merged = np.unique(text, return_index=True, return_inverse=True)
        codes, labels = merged[codes], labels[first]
        order = np.argsort(pd.to_numeric(text, errors="coerce"), kind="stable")
    return np.argsort(order)[codes], labels[order]


def day_labels(column: pd.Series) -> tuple[Array, pd.Index]:
    """`sorted_labels`, with dates as ISO text, so that they match the same dates in a file."""
    codes, labels = sorted_labels(column)
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        labels = pd.Index([re.sub(r" 00:00:00([+-]\d\d:\d\d)?$", "", str(label)) for label in labels])
    return codes, labels


def has_codes(column: pd.Series) -> bool:
    """Whether a column holds value labels whose stored codes are known."""
    return isinstance(column.dtype, pd.CategoricalDtype) and all(
        isinstance(own, Label) for own in column.cat.categories
    )


def _stored_codes(column: pd.Series) -> Array:
    labels = column.cat.categories
    shown = [re.findall(r"\d+(?:\.\d+)?", label) for label in labels]
    if all(len(own) == 1 for own in shown):
        for label in [label for label, own in zip(labels, shown, strict=True) if float(own[0]) != abs(label.code)][:1]:
            warn(
                f"Column {column.name!r} is used as its stored codes, so the label {str(label)!r} counts as "
                f"{label.code:g}. For the numbers in the labels, write number({column.name})."
            )
    return np.array([label.code for label in labels], dtype=float)[column.cat.codes]


def holds_labels(column: pd.Series) -> bool:
    """Whether a column is a factor: words, or codes with leading zeros."""
    return holds_words(column) or is_padded(column)


def is_padded(column: pd.Series) -> bool:
    """Whether a column holds nothing but digits, some with leading zeros."""
    if column.dtype.kind != "O" or not all(map(str.isdecimal, map(label_text, column.head(_SAMPLE).dropna().unique()))):
        return False
    texts = [label_text(value) for value in column.dropna().unique()]
    return all(map(str.isdecimal, texts)) and any(len(text) > 1 and text[0] == "0" for text in texts)


def holds_words(column: pd.Series) -> bool:
    """Whether a column is mostly words. Yes and no are numbers, and among numbers any words are errors."""
    if column.dtype.kind in "fiubcmM":
        return False
    sample = column.iloc[:: len(column) // _SAMPLE + 1]  # enough to judge a column of timestamps or measurements by
    counts = (sample if sample.nunique() > _SAMPLE / 10 else column).value_counts().loc[lambda counts: counts > 0]
    words = pd.Series([str(value).strip().casefold() for value in counts.index], dtype=object)
    if words.isin(_YES_NO).all():
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    is_number = (pd.to_numeric(words, errors="coerce").notna() | words.str.fullmatch(_ALMOST_A_NUMBER)).to_numpy(bool)
    return 2 * counts[is_number].sum() < counts.sum()


def as_numbers(column: pd.Series) -> Array:
    """The values of a column with no missing cell, as finite floats."""
    if column.dtype.kind in "mMc":
        raise DataError(f"Column {column.name!r} holds {column.dtype} values. Convert it to plain numbers first.")
    numbers = column if column.dtype.kind in "fiub" else _parsed(column.astype(object))
    if has_codes(column) and numbers.isna().any():
        return _stored_codes(column)
    values = numbers.to_numpy(dtype=float)
    if np.isfinite(values).all():
        return values
    bad = np.flatnonzero(~np.isfinite(values))
    where = locate(column, bad[0]) + (f" and {len(bad) - 1} more" if len(bad) > 1 else "")
    if np.isinf(values[bad[0]]):
        raise DataError(f"Column {column.name!r} is infinite in {where}. Correct the value or leave the cell empty.")
    raise DataError(
        f"Column {column.name!r} should hold numbers but has the text {column.iloc[bad[0]]!r} in {where}. "
        "Correct the cell, or have it read as missing with --missing, or as a number with --replace 'TEXT=NUMBER'. "
        f"If the numbers carry a unit, write number({column.name}); for levels, write C({column.name})."
    )


def _parsed(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if numbers.notna().all():
        return numbers
    answers = column.astype(str).str.strip().str.casefold().map(_YES_NO).astype(float)
    # Among other numbers than 0 and 1, "no" is a stray word.
    return answers.where(answers.notna(), numbers) if numbers.dropna().isin([0, 1]).all() else numbers
