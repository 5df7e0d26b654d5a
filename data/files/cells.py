"""Clean the text cells of a file: spaces, the spellings of missing, and numbers in either convention."""

import re
import unicodedata
from collections.abc import Collection

import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError
from ..columns import holds_labels, locate

MISSING = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", "#null!", "n.a.", "nat")
# These can be real levels, so they count as missing only among numbers and times.
_MISSING_NUMBER = (
    ".",
    "-",
    "--",
    "---",
    "\u2013",
    "\u2014",
    "?",
    "none",
    "missing",
    "nil",
    "#div/0!",
    "#value!",
    "#num!",
)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_SPACES = "[ '\u2019\u202f\u2009]"


def clean_text(text: str) -> str:
    """Trim, and give accents and spaces one spelling."""
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text).replace("\xa0", " ")).strip()


def clean_cells(
    frame: pd.DataFrame, labels: Collection[str], decimal: str | None, missing: Collection[str], in_doubt: bool
) -> pd.DataFrame:
    """Clean every text column, and turn those that hold only numbers into numbers.

    Columns in `labels` stay text. `in_doubt` says that a lone "1.234" could be a thousand, as in semicolon files.
    """
    absent = {*MISSING, *(clean_text(word).casefold() for word in missing)}
    coded = pd.to_numeric(pd.Series(list(missing), dtype=object), errors="coerce").dropna().tolist()
    distinct = {}
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column, skipna=True) == "string":
            codes, values = pd.factorize(column)
            words = pd.Series([clean_text(value) for value in values], dtype=object)
            distinct[name] = codes, words.mask(words.str.casefold().isin(absent))
    marks = {name: _decimal_marks(words) for name, (_, words) in distinct.items() if name not in labels}
    in_file = set().union(*marks.values())
    if any((column.dropna() % 1 != 0).any() for _, column in frame.select_dtypes("float").items()):
        in_file.add(".")

    cleaned = {}
    for name, (codes, words) in distinct.items():
        if name not in labels:
            evidence = {decimal} if decimal else marks[name] or in_file
            if (
                not decimal
                and len(in_file) > 1
                and words.str.fullmatch(_GROUPED.format(r"\." if "," in evidence else ","), na=False).any()
            ):
                evidence = in_file  # the file uses both marks, so a supposed thousand is in doubt
            words = _with_points(words, evidence, in_doubt, frame[name], codes)
            present = words.mask(words.str.casefold().isin(_MISSING_NUMBER))
            if present.dropna().str.match(r"[+-]?\.?\d").all() or not holds_labels(present.reindex(codes)):
                words = present
            numbers = pd.to_numeric(words, errors="coerce")
            words = numbers if numbers.count() == words.count() else words
        cleaned[name] = words.reindex(codes).set_axis(frame.index)
    result = pd.DataFrame({name: cleaned.get(name, column) for name, column in frame.items()}, frame.index)
    result.attrs = frame.attrs
    for name in result.select_dtypes("number").columns if coded else ():
        result[name] = result[name].mask(result[name].isin(coded))
    return result


def _decimal_marks(words: pd.Series) -> set[str]:
    """The decimal marks for which a column holds proof: a number that only that mark explains."""
    numeric = words[words.str.fullmatch(r"[+\-\u2212]?[\d.,]*\d(?:[eE][+-]?\d+)?", na=False)]
    numeric = numeric.str.replace("\u2212", "-")
    point, comma = (numeric.str.fullmatch(_number(mark), na=False) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _number(mark: str) -> str:
    group = f"(?:{re.escape(',' if mark == '.' else '.')}|{_SPACES})"
    return rf"(?:{_GROUPED.format(group)}|[+-]?\d*)(?:{re.escape(mark)}\d*)?(?:[eE][+-]?\d+)?"


def _with_points(words: pd.Series, marks: set[str], in_doubt: bool, column: pd.Series, codes: Array) -> pd.Series:
    """Respell the numbers of a column with a decimal point and no grouping."""
    signed = words.str.replace("\u2212", "-")
    if len(marks) != 1:
        either = signed.str.fullmatch(
            r"[+-]?[1-9]\d{0,2}[.,]\d{3}" if in_doubt or marks else r"[+-]?[1-9]\d{0,2},\d{3}", na=False
        )
        if either.any():
            row = int((codes == either.idxmax()).argmax())
            raise DataError(
                f"Column {column.name!r} has {words[either].iloc[0]!r} in {locate(column, row)}, and the file does not "
                "show whether that mark separates decimals or thousands. Name the decimal mark with --decimal."
            )
    result = words.copy()
    for mark in marks or {"."}:
        fits = signed.str.fullmatch(_number(mark), na=False) & signed.str.contains(r"\d", na=False)
        result[fits] = signed[fits].str.replace(rf"[^\deE+\-{mark}]", "", regex=True).str.replace(",", ".")
    return result
