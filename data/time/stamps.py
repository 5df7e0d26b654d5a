"""Parse clock times, dates and timestamps. The order of day and month is never guessed."""

import re
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import DateOrder
from ...support.errors import DataError
from ..columns import holds_labels, locate

_CLOCK = r"(?P<h>\d{1,3}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?\s*(?P<half>[ap])?(?(half)\.?m\.?)"
_ZONE = r"\s*(?:z|utc|gmt|(?P<sign>[+-])(?P<zone_h>\d\d):?(?P<zone_m>\d\d)?)?"
_STAMP = re.compile(rf"(?P<date>.*?)(?:(?:^|t|,?\s+){_CLOCK}{_ZONE})?")
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
EPOCH = pd.Timestamp(0)


class Stamps(NamedTuple):
    """Parsed times, with an entry for each row.

    Attributes:
        day: days since 1970; None for clock times without a date.
        hour: the local time of day.
        offset: hours ahead of UTC.
    """

    day: Array | None
    hour: Array
    offset: Array
    date_order: DateOrder | None = None

    @property
    def hours(self) -> Array:
        """On one time line, across time zones and changes of the clock."""
        return self.hour - self.offset + (0 if self.day is None else 24 * self.day)


def holds_times(column: pd.Series) -> bool:
    """Whether a column holds something other than plain numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return column.dtype.kind in "mM" or holds_labels(column)


def parse_stamps(column: pd.Series, date_order: DateOrder | None) -> Stamps:
    """Split clock times, dates or durations into days and hours. Missing cells give NaN."""
    hour, zero = pd.Timedelta(hours=1), np.zeros(len(column))
    if column.dtype.kind == "m":
        return Stamps(None, (column / hour).to_numpy(dtype=float), zero)
    if column.dtype.kind == "M":
        column = pd.to_datetime(column.astype(object)) if isinstance(column.dtype, pd.ArrowDtype) else column
        local = column.dt.tz_localize(None)
        offset = zero if column.dt.tz is None else ((local - column.dt.tz_convert(None)) / hour).to_numpy(dtype=float)
        day = local.dt.floor("D")
        return Stamps(
            ((day - EPOCH) / hour / 24).to_numpy(dtype=float), ((local - day) / hour).to_numpy(dtype=float), offset
        )

    codes, values = pd.factorize(column)
    parts = pd.Series([str(value).strip().lower() for value in values], dtype=object).str.extract(f"^{_STAMP.pattern}$")
    h, m, s, zone_h, zone_m = (
        pd.to_numeric(parts[name].fillna("0").str.replace(",", ".")).to_numpy(dtype=float)
        for name in ("h", "m", "s", "zone_h", "zone_m")
    )
    hours = np.where(parts["half"].isna(), h, h % 12 + 12 * (parts["half"] == "p")) + m / 60 + s / 3600
    offset = np.where(parts["sign"] == "-", -1, 1) * (zone_h + zone_m / 60)
    day, bad = None, (parts["date"] != "").to_numpy()
    if bad.mean() > 0.5:
        day, date_order = _days(parts["date"], date_order, str(column.name))
        bad = np.isnan(day) | (hours > 24)
    if bad.any():
        row = int(np.argmax(bad[codes] & (codes >= 0)))
        raise DataError(
            f"Column {column.name!r} should hold numbers, clock times or dates, but has {column.iloc[row]!r} in "
            f"{locate(column, row)}. Write it like 8.5, 08:30 or 2024-01-31 08:30, or check --date-order."
        )
    day_by_row = None if day is None else np.append(day, np.nan)[codes]
    return Stamps(day_by_row, np.append(hours, np.nan)[codes], np.append(offset, np.nan)[codes], date_order)


def _days(dates: pd.Series, order: DateOrder | None, name: str) -> tuple[Array, DateOrder | None]:
    codes, distinct = pd.factorize(dates)
    text = pd.Series(distinct, dtype=object)
    fields = text.str.extract(r"^(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?$")
    numbers, year_first = fields.astype(float), fields[0].str.len() == 4
    days = _from_fields(numbers, "ymd").where(year_first)
    named = text.str.contains(_MONTH) & text.str.contains(r"\d{4}")
    days[named] = (pd.to_datetime(text[named], format="mixed", errors="coerce") - EPOCH).dt.days

    others = fields[0].notna() & ~year_first
    if others.any():
        readings = {
            choice: _from_fields(numbers[others], choice) for choice in ([order] if order else get_args(DateOrder))
        }
        most = max(reading.count() for reading in readings.values())
        valid = [choice for choice, reading in readings.items() if reading.count() == most]
        if most == others.sum() and not all(readings[choice].equals(readings[valid[0]]) for choice in valid):
            raise DataError(
                f"The dates in column {name!r}, such as {text[others].iloc[0]!r}, can be read as "
                f"{' or as '.join(valid)}. Settle it with --date-order (date_order= in Python)."
            )
        days[others], order = readings[valid[0]], valid[0] if len(valid) == 1 else None
    return days.to_numpy(dtype=float)[codes], order


def _from_fields(numbers: pd.DataFrame, order: DateOrder) -> pd.Series:
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    valid = year.between(1700, 2200) & month.between(1, 12) & day.between(1, 31)
    dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day})[valid], errors="coerce")
    return (dates - EPOCH).dt.days.reindex(numbers.index).astype(float)
