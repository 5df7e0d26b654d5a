"""Clean the text cells of a file: spaces, the spellings of missing, and numbers in either convention."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError
from ..columns import has_codes, holds_words, locate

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
# How a date, a clock time or a duration begins.
STAMPED = re.compile(r"\s*(\d{1,4}([-/.])(\d\d?|[a-z]{3})\2\d\d|\d+:\d\d|\d\d?[a-z]{3}\d\d|-?\d+ days?)", re.IGNORECASE)
_MANY = 5000
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_SPACES = "[ '\u2019\u202f\u2009]"


def clean_text(text: str) -> str:
    """Trim, and give accents and spaces one spelling."""
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text).replace("\xa0", " ")).strip()


class Spelling(NamedTuple):
    """How cells are written: the decimal mark if it is known, further words for missing, and texts to replace."""

    decimal: str | None = None
    missing: tuple[str, ...] = ()
    replace: Mapping[str, str] = {}

    @property
    def absent(self) -> set[str]:
        """Every word for missing, in lower case."""
        return {*MISSING, *(clean_text(word).casefold() for word in self.missing)}

    @property
    def codes(self) -> list[float]:
        """The numbers among the further words."""
        return pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce").dropna().tolist()

    def cleaned(self, values: Iterable[str]) -> pd.Series:
        """Distinct texts trimmed and replaced, with NaN for those that mean missing."""
        words = pd.Series([self.replace.get(word := clean_text(value), word) for value in values], dtype=object)
        return words.mask(words.str.casefold().isin(self.absent))


def clean_cells(
    frame: pd.DataFrame, labels: Collection[str], spelling: Spelling, in_doubt: bool = False, parsed_with: str = "."
) -> pd.DataFrame:
    """Clean every text column, turn those that hold only numbers into numbers, and blank the codes for missing.

    Columns in `labels` stay text. `in_doubt` says that a lone "1.234" could be a thousand, as in semicolon files.
    `parsed_with` is the decimal mark of the columns that are numbers already.
    """
    distinct, cleaned, decimal = {}, {}, spelling.decimal
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column, skipna=True) != "string":
            continue
        if (
            len(column) > _MANY
            and all(map(STAMPED.match, column.iloc[:: len(column) // 100].dropna()))
            and not spelling.replace
        ):
            cleaned[name] = _cleaned_stamps(column, spelling)
        else:
            codes, values = pd.factorize(column)
            distinct[name] = codes, spelling.cleaned(values)
    marks = {name: decimal_marks(words) for name, (_, words) in distinct.items() if name not in labels}
    in_file = set().union(*marks.values())
    if marks and any((column.dropna() % 1 != 0).any() for _, column in frame.select_dtypes("float").items()):
        in_file.add(parsed_with)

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
            if present.dropna().str.match(r"[+-]?\.?\d").all() or not holds_words(present.reindex(codes)):
                words = present
            numbers = pd.to_numeric(words, errors="coerce")
            words = numbers if numbers.count() == words.count() else words
        if words.dtype.kind == "O" and spelling.codes:  # as -99.0 among words
            words = words.mask(
                pd.to_numeric(words, errors="coerce").isin(spelling.codes) & ~words.str.match(r"0\d", na=False)
            )
        cleaned[name] = words.reindex(codes).set_axis(frame.index)
    columns = {
        name: _without_codes(cleaned.get(name, column), spelling, name in cleaned) for name, column in frame.items()
    }
    result = pd.DataFrame(columns, frame.index, copy=False)
    result.attrs = frame.attrs
    return result


def _cleaned_stamps(column: pd.Series, spelling: Spelling) -> pd.Series:
    """Dates and times are nearly all distinct, so only the short cells are looked at one by one."""
    column = column.str.strip()
    short = (column.str.len() <= max(map(len, spelling.absent | set(_MISSING_NUMBER)))).to_numpy()
    words = [word for word in column[short].unique() if word.casefold() in {*spelling.absent, *_MISSING_NUMBER}]
    return column.mask(column.isin(words)) if words else column


def _without_codes(column: pd.Series, spelling: Spelling, was_text: bool) -> pd.Series:
    """Blank the further words for missing in a column of any type, and replace its categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        old = column.cat.categories
        if all(isinstance(own, str) for own in old) and not has_codes(column):
            new = spelling.cleaned(old).mask(lambda words: pd.to_numeric(words, errors="coerce").isin(spelling.codes))
            codes, levels = pd.factorize(new)
            values = pd.Categorical.from_codes(np.append(codes, -1)[column.cat.codes], levels, column.cat.ordered)
            return pd.Series(values, column.index)
        gone = [own for own in old if getattr(own, "code", own) in spelling.codes or str(own) in spelling.missing]
        return pd.Series(column.array.remove_categories(gone), column.index) if gone else column
    if not spelling.missing or (was_text and column.dtype.kind == "O") or column.dtype.kind in "bm":
        return column
    if column.dtype.kind in "fiu":  # a code such as -99.9 is stored to the column's own precision
        single = column.dtype.kind == "f" and column.dtype.itemsize == 4
        return column.mask(column.isin([float(np.float32(code)) if single else code for code in spelling.codes]))
    gone = [own for own in column.dropna().map(_hashable).unique() if _is_missing(own, spelling)]
    return column.mask(column.map(_hashable).isin(gone)) if gone else column


def _hashable(value: object) -> object:
    return value if isinstance(value, Hashable) else None


def _is_missing(value: object, spelling: Spelling) -> bool:
    if isinstance(value, Real | Decimal):
        return float(value) in spelling.codes
    return clean_text(str(value)).removesuffix(" 00:00:00").casefold() in spelling.absent


def decimal_marks(words: pd.Series) -> set[str]:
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
