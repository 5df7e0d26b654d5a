"""Times that are written as one number: Unix times, HHMM and YYYYMMDD."""

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import TimeCode, TimeRule
from ...support.errors import DataError, warn
from ..columns import as_numbers, is_padded, label_text, locate
from .dates import from_fields
from .stamps import Stamps

UNIX: dict[TimeCode, float] = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_DATED: dict[TimeCode, float] = {"yyyymmdd": 1.0, "yyyymmddhhmm": 1e4, "yyyymmddhhmmss": 1e6}
_UNIX_SECONDS = (6e8, 2.9e9)  # 1989 to 2061
_SERIALS = (32_874, 54_789)  # 1990 to 2050
_MOST_HOURS = 100


def code_text(code: TimeCode) -> str:
    """A code in words."""
    return f"Unix times in {code}" if code in UNIX else code.upper()


def with_gaps(column: pd.Series) -> Array:
    """The column's numbers, NaN where it has none."""
    values, present = np.full(len(column), np.nan), column.notna().to_numpy()
    values[present] = as_numbers(column[present])
    return values


def instant_code(values: Array) -> TimeCode | None:
    """The code under which all these numbers are dates of our age, if there is one."""
    low, high = (float(end(values)) if len(values) else 0.0 for end in (np.min, np.max))
    for code, unit in UNIX.items():
        if _UNIX_SECONDS[0] < low / unit and high / unit < _UNIX_SECONDS[1]:
            return code
    for code, unit in _DATED.items():
        if low / unit > 1950e4 and high / unit < 2100e4 and not np.isnan(_decoded(values, code).local).any():
            return code
    return None


def find_code(column: pd.Series, values: Array, rule: TimeRule) -> TimeCode | None:
    """How a column of numbers spells its times, if it does. Where that is likely but unsure, it warns."""
    values = values[~np.isnan(values)]
    if rule == "number" or not len(values):
        return None
    if code := instant_code(values):
        return None if rule == "elapsed" and code in UNIX else code  # differences of Unix times are right as they are
    if values.max() >= _MOST_HOURS:
        width = len(label_text(column.dropna().iloc[0])) if is_padded(column) else 0
        code = (
            "hhmmss"
            if width == 6 or (rule == "clock" and values.max() >= 10_000 and not width and not (values % 100).any())
            else "hhmm"
        )
        fits = values.max() <= 240_000 and not np.isnan(_decoded(values, code).hour).any()
        if fits and (rule == "clock" or width in (4, 6)):
            return code
        if rule == "clock":
            raise DataError(
                f"Column {column.name!r} runs to {values.max():g}, so it holds neither hours nor HHMM. Compute the "
                "hours in the formula, as in '| minutes / 60', and leave --time-rule out."
            )
        minutes = np.unique(values % 100)
        if (
            fits
            and values.min() >= 100
            and np.ptp(values // 100) > 1
            and (minutes % 50).any()
            and (len(np.unique(values)) > 7 or not (minutes % 15).any())
        ):
            warn(
                f"Column {column.name!r} looks like clock times written as HHMM, and is used as plain numbers. Set "
                "--time-rule clock to read it as such, or --time-rule number if it is right."
            )
    if _are_dotted_clock_times(values):
        warn(
            f"Column {column.name!r} looks like clock times written as 8.30, and is used as decimal numbers. Write "
            "them with a colon, or set --time-rule number if it is right."
        )
    if rule == "auto" and _SERIALS[0] < values.min() < values.max() < _SERIALS[1]:
        warn(
            f"Column {column.name!r} looks like a spreadsheet's date serials, and is used as plain numbers. "
            "For days since each subject's first row, set --time-rule elapsed."
        )
    if rule == "clock" and values.max() <= 1:
        warn(f"Column {column.name!r} is taken as hours, but never passes 1. For shares of a day, multiply by 24.")
    return None


def _are_dotted_clock_times(values: Array) -> bool:
    """Hours of a day whose two decimals never reach 60, though they are many or are the quarters of an hour."""
    if values.min() < 0 or values.max() > 24 or np.ptp(values) < 4:
        return False
    minutes = np.unique((values % 1 * 100).round(6))
    usual = len(minutes) > 11 or (not (minutes % 15).any() and len(np.unique(values)) > 11 and len(minutes) > 1)
    return bool(usual and minutes.max() < 60 and not (minutes % 1).any())


def decode(column: pd.Series, values: Array, code: TimeCode) -> Stamps:
    """The times that the column's numbers spell."""
    stamps = _decoded(values, code)
    bad = np.isnan(stamps.local) | (code in UNIX and instant_code(values[~np.isnan(values)]) != code)
    if (bad := bad & ~np.isnan(values)).any():
        row = int(bad.argmax())
        raise DataError(
            f"Column {column.name!r} held {code_text(code)} in the fit, but has {values[row]:.15g} in "
            f"{locate(column, row)}. Write it the same way, or as a date or a clock time."
        )
    return stamps


def _decoded(values: Array, code: TimeCode) -> Stamps:
    unknown = np.full(len(values), np.nan)
    if code in UNIX:
        day, seconds = np.divmod(np.round(values / UNIX[code], 6), 86_400)
        return Stamps(day, seconds / 3600, 0 * values)
    date, clock = np.divmod(values, _DATED[code]) if code in _DATED else (None, values)
    (h, m), s = np.divmod(clock // 100 if code.endswith("ss") else clock, 100), clock % 100 * code.endswith("ss")
    hour = h + m / 60 + s / 3600
    hour = np.where((m < 60) & (s < 60) & (hour >= 0) & (hour <= 24) & (values % 1 == 0), hour, np.nan)
    if date is None:
        return Stamps(None, hour, unknown)
    codes, dates = pd.factorize(date)
    days = from_fields(pd.DataFrame({0: dates // 10_000, 1: dates // 100 % 100, 2: dates % 100}), "ymd")
    return Stamps(np.append(days, np.nan)[codes], hour, unknown)
