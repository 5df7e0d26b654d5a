"""Parse clock times, dates, timestamps and durations.

Texts that differ only in their digits share a shape. A pattern is matched once for each shape, and the digits are then
read by position, so that a million timestamps take a fraction of a second.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import DateOrder
from ...support.errors import DataError
from ...support.inputs import Time
from ..columns import has_codes, holds_words, locate
from .dates import EPOCH, parse_dates

_COLON = r"(?:[:h]|(?<=\d{8}t\d\d)|(?<=\d{8}t\d{4}))"  # ISO's basic form, 20240131T0830, has none
_SECONDS = rf"(?:{_COLON}(?P<s>\d\d)(?:(?:[.,]|:(?=\d{{3}}))(?P<part>\d+))?)?"
_CLOCK = rf"(?P<h>\d{{1,6}}?)(?:{_COLON}(?P<m>\d\d){_SECONDS}|(?= ?[ap]\.?m))"
_CLOCK += r"\s*(?P<half>[ap])?(?(half)\.?m\.?)"
_ZONE = r"\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<zone_h>\d\d?):?(?P<zone_m>\d\d)?(?:\[[\w/]+\])?)?"
# SAS joins the date and the time with a colon.
_STAMP = re.compile(rf"(?P<date>.*?)(?:(?:^|t|,?\s+(?:at )?|(?<=[a-z]\d\d):|(?<=[a-z]\d{{4}}):){_CLOCK}{_ZONE})?")
_SPAN = re.compile(r"-?(?:p[\d.dthms]+|(?:[\d.]+ ?(?:w|d|days?|h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?) ?)+)")
_LONGEST = 64
HOUR = pd.Timedelta(hours=1)


class Stamps(NamedTuple):
    """Parsed times, with an entry for each row.

    Attributes:
        day: days since 1970; None for clock times without a date, and for durations.
        hour: the local time of day, or the duration.
        offset: hours ahead of UTC; NaN where that is not known.
        duration: whether they are written as durations.
    """

    day: Array | None
    hour: Array
    offset: Array
    date_order: DateOrder | None = None
    duration: bool = False

    @property
    def local(self) -> Array:
        """In hours, as the clock on the wall shows them."""
        return self.hour + (0 if self.day is None else 24 * self.day)

    @property
    def hours(self) -> Array:
        """On one time line, across time zones and changes of the clock."""
        return self.hour - np.nan_to_num(self.offset) + (0 if self.day is None else 24 * self.day)

    def as_dates(self) -> pd.DatetimeIndex:
        """The local times, to the microsecond."""
        assert self.day is not None
        return pd.to_datetime(self.day * 86_400e6 + np.round(self.hour * 3600e6), unit="us")


def holds_times(column: pd.Series) -> bool:
    """Whether a column holds more than plain numbers. Value labels stand for their codes, unless they are times."""
    if has_codes(column):
        return all(re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d", label) for label in column.cat.categories)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return column.dtype.kind in "mM" or holds_words(column)


def native(column: pd.Series) -> pd.Series:
    """A column of Arrow's dates or timestamps in pandas' own type."""
    if not (isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M"):
        return column
    return pd.to_datetime(pd.Series(column.array.__arrow_array__().to_pandas().array, column.index, name=column.name))


def parse_stamps(column: pd.Series, date_order: DateOrder | None) -> Stamps:
    """Split clock times, dates or durations into days and hours. Missing cells give NaN."""
    column, unknown = native(column), np.full(len(column), np.nan)
    if column.dtype.kind == "m":
        return Stamps(None, (column / HOUR).to_numpy(dtype=float, na_value=np.nan), unknown, duration=True)
    if column.dtype.kind == "M":
        local = column.dt.tz_localize(None)
        offset = (
            unknown if column.dt.tz is None else ((local - column.dt.tz_convert(None)) / HOUR).to_numpy(dtype=float)
        )
        day = local.dt.floor("D")
        return Stamps(((day - EPOCH) / HOUR / 24).to_numpy(float), ((local - day) / HOUR).to_numpy(float), offset)

    present = np.flatnonzero(column.notna().to_numpy())
    hours, offset, codes, dates = _fields(_characters(column.iloc[present] if len(present) < len(column) else column))
    spans = pd.Series([_span_in_hours(date) for date in dates], dtype=float).to_numpy()
    is_span, is_date = ~np.isnan(spans), np.array([bool(date) for date in dates], dtype=bool) & np.isnan(spans)
    day, bad = None, is_date[codes]
    if len(bad) and bad.mean() > 0.5:
        days, date_order = parse_dates(pd.Series(dates, dtype=object), date_order, str(column.name))
        day, bad = unknown.copy(), np.isnan(days[codes]) | (hours > 24)
        day[present] = days[codes]
    if (bad := bad | np.isnan(hours)).any():
        row = int(present[bad.argmax()])
        raise DataError(
            f"Column {column.name!r} should hold numbers, clock times or dates, but has {column.iloc[row]!r} in "
            f"{locate(column, row)}. Write it like 8.5, 08:30 or 2024-01-31 08:30, or check --date-order. For text "
            f"such as 'Week 4', write number({column.name})."
        )
    hour, ahead = unknown.copy(), unknown.copy()
    hour[present], ahead[present] = hours + np.nan_to_num(spans)[codes], offset
    return Stamps(day, hour, ahead, date_order, bool(is_span.any()))


def _span_in_hours(text: str) -> float:
    """For what precedes a clock time or stands alone, such as "1 day," or "90 min". NaN if it is no duration."""
    if re.fullmatch(r"-?\d{1,4}(?: days?,?)?", text):
        return 24.0 * int(text.split()[0])
    if _SPAN.fullmatch(text):
        text = text.upper() if "p" in text else re.sub(r"(?<![a-z])[wd](?![a-z])", lambda unit: unit[0].upper(), text)
        return pd.to_timedelta(pd.Series([re.sub(r"(hr|min|sec)s", r"\1", text)]), errors="coerce").div(HOUR).item()
    return np.nan


def _characters(column: pd.Series) -> Array:
    """The texts' bytes (N, width), padded with zeros to a multiple of eight."""
    values = column.to_numpy(dtype=object)
    try:
        texts = values.astype(f"S{_LONGEST + 8}") if max(map(len, values), default=0) > _LONGEST else values.astype("S")
    except (TypeError, UnicodeError):  # objects such as dates, or a narrow space before PM
        codes, distinct = pd.factorize(values.astype(str) if len(values) and hasattr(values[0], "tzinfo") else values)
        texts = np.array([unicodedata.normalize("NFKC", str(own))[:_LONGEST].encode() for own in distinct], "S")[codes]
    width = -(-max(texts.itemsize, 1) // 8) * 8
    return texts.astype(f"S{width}").view(np.uint8).reshape(len(texts), width)


def _distinct(characters: Array) -> tuple[Array, Array]:
    """A code for each row of bytes, and a row that has each code."""
    codes = np.zeros(len(characters), dtype=np.int64)
    for word in np.ascontiguousarray(characters).view(np.uint64).T:
        if len(word) and (word != word[0]).any():
            own, distinct = pd.factorize(word)
            codes = pd.factorize(codes * len(distinct) + own)[0]
    rows = np.empty(codes.max(initial=-1) + 1, dtype=int)
    rows[codes] = np.arange(len(codes))
    return codes, rows


def _by_shape(characters: Array) -> Iterator[tuple[Array | slice, str]]:
    """The rows of each shape, and one of them in lower case with a character for each byte."""
    digits = characters - np.uint8(48)
    codes, examples = _distinct(characters - digits * (digits < 10))
    groups: Sequence[Array | slice] = (
        [slice(None)]
        if len(examples) == 1
        else np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    )
    for rows, example in zip(groups, examples, strict=False):
        yield rows, characters[example].tobytes().rstrip(b"\0").lower().decode("latin-1").rstrip()


def _fields(characters: Array) -> tuple[Array, Array, Array, list[str]]:
    """Each row's hours and offset, and the code of what precedes its clock time among those distinct texts."""
    hours, offset, before = np.zeros(len(characters)), np.full(len(characters), np.nan), np.zeros_like(characters)
    width = 0
    for rows, text in _by_shape(characters):
        own, start = characters[rows], len(text) - len(text.lstrip())
        # pandas writes a negative duration as "-1 days +23:00:00".
        match = _STAMP.fullmatch(" " * start + re.sub(r"(?<=days )\+", " ", text[start:]).replace("\n", " "))
        assert match is not None  # the date takes anything
        h, m, s, part, zone_h, zone_m = (
            (own[:, slice(*match.span(name))] - np.uint8(48)) @ 10.0 ** np.arange(len(match[name]))[::-1]
            if match[name]
            else 0.0
            for name in ("h", "m", "s", "part", "zone_h", "zone_m")
        )
        h = h % 12 + 12 * (match["half"] == "p") if match["half"] else h
        seconds = s + part / 10 ** len(match["part"] or "")
        # A lone number is a count of days only before a clock time.
        valid = (m < 60) & (s < 61) & bool(match["h"] or not re.fullmatch(r"\s*-?\d{0,4}", match["date"]))
        hours[rows] = np.where(valid, h + m / 60 + seconds / 3600, np.nan)
        if match["utc"] or match["sign"]:
            offset[rows] = (-1 if match["sign"] == "-" else 1) * (zone_h + zone_m / 60)
        before[rows, : match.end("date")], width = own[:, : match.end("date")], max(width, match.end("date"))
    codes, examples = _distinct(before[:, : -(-width // 8) * 8])
    dates = [before[row].tobytes().rstrip(b"\0").decode(errors="replace").strip().lower() for row in examples]
    return hours, offset, codes, dates


def in_hours(name: str, span: Time) -> float:
    """A length of time such as "30min" or "00:00:30"."""
    try:
        stamps = None if isinstance(span, Real) else parse_stamps(pd.Series([span], name=name), None)
    except DataError:
        stamps = None
    if stamps is None or stamps.day is not None or not stamps.hour[0] >= 0:
        raise DataError(f"{name} must be a length of time with its unit, such as '30s', '15min' or '2h', not {span!r}.")
    return float(stamps.hour[0])
