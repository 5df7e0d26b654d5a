"""The rule that turns a column of times into the numbers that the model uses, and back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .arrays import Array
from .columns import as_numbers, label_text
from .errors import DataError, check_choice, check_number, warn
from .expressions import plain_column
from .timestamps import DATE_ORDERS, EPOCH, Stamps, holds_times, parse_stamps

RULES = ("auto", "clock", "elapsed", "calendar")
_LONGEST_IN_HOURS = 72
_SERIALS = (32_874, 54_789)  # 1990 to 2050


@dataclass(frozen=True)
class TimeAxis:
    """Attributes:
    rule: "number" (as given), "clock" (hours of the day), "elapsed" (since the subject's first row) or "calendar"
        (days since 1970).
    unit: "hours", "days", or None for the column's own numbers.
    day_start: clock times before this hour count as the next day, so 01:00 is 25.
    zone: the time zone of the fitted timestamps, to which those of other zones are converted.
    """

    rule: str = "number"
    unit: str | None = None
    day_start: float = 0.0
    date_order: str | None = None
    zone: str | None = None

    @property
    def is_plain(self) -> bool:
        return self.rule == "number" and self.unit is None

    def numbers(self, column: pd.Series, subjects: Any = None) -> Array:
        """The model's time for each row; NaN where it is missing."""
        values = self._absolute(column)
        if self.rule != "elapsed":
            return values
        if subjects is None:
            raise DataError("Time counts from each subject's first row, so the table needs the subject column. Add it.")
        return values - pd.Series(values).groupby(_texts(subjects)).transform("min").to_numpy()

    def origins(self, column: pd.Series, subjects: Any) -> pd.Series:
        """Each subject's first time, before it is subtracted."""
        return pd.Series(self._absolute(column), name="origin").groupby(_texts(subjects)).min()

    def given(self, times: Any, name: str) -> Array:
        """Times that a user typed: numbers, or clock times, dates or durations where the axis has them."""
        column = pd.Series(
            np.ravel(np.asarray(pd.Series(times) if np.ndim(times) == 1 else times, dtype=object)), name=name
        ).infer_objects()
        if column.isna().any():
            raise DataError(f"{name} holds a missing time. Remove it.")
        if not holds_times(column):
            return as_numbers(column)
        if not self.unit or (self.rule == "elapsed" and column.dtype.kind != "m"):
            raise DataError(
                f"{name} must hold numbers{' of ' + self.unit if self.unit else ''}, not {column.iloc[0]!r}."
            )
        return self._absolute(column)

    def _absolute(self, column: pd.Series) -> Array:
        if self.unit and holds_times(column):
            if self.zone and isinstance(column.dtype, pd.DatetimeTZDtype):
                column = column.dt.tz_convert(self.zone)
            return self._from_stamps(parse_stamps(column, self.date_order), column.name)
        if self.rule in ("calendar", "elapsed") and self.unit and column.notna().any():
            raise DataError(
                f"Column {column.name!r} held dates or clock times in the fit, but here holds plain numbers."
            )
        values, present = np.full(len(column), np.nan), column.notna().to_numpy()
        values[present] = as_numbers(column[present])
        return _unwrapped(values, self.day_start)

    def columns(self, t: Array) -> dict[str, Any]:
        """Times as the columns of an output table."""
        if self.rule == "calendar":
            return {"time": EPOCH + pd.to_timedelta(np.round(t * 86_400_000), unit="ms")}
        return {"time": t} | ({"clock": [self.text(value) for value in t]} if self.rule == "clock" else {})

    def text(self, t: float, digits: int = 6) -> str:
        if self.rule == "clock":
            return "{:02d}:{:02d}".format(*divmod(round(t * 60) % (24 * 60), 60))
        if self.rule == "calendar":
            return (EPOCH + pd.Timedelta(minutes=round(t * 24 * 60))).strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
        return f"{t:.{digits}g}"

    def label(self, name: str) -> str:
        if self.rule == "elapsed":
            return f"{name} ({self.unit + ' ' if self.unit else ''}since first row)"
        detail = {"clock": "time of day", "number": self.unit}.get(self.rule)
        return f"{name} ({detail})" if detail else name

    def note(self) -> list[str]:
        """The rule in words, where one was applied."""
        if self.rule == "clock":
            return [f"Time is the time of day, in hours, with the day starting at {self.text(self.day_start)}."]
        if self.rule == "elapsed":
            return [
                f"Time counts {self.unit + ' ' if self.unit else ''}from each subject's first row. In predictions, "
                "that is its first row in the new data and the history."
            ]
        return ["Time is the calendar date, and eigenvalues are in days."] if self.rule == "calendar" else []

    def _from_stamps(self, stamps: Stamps, name: Any) -> Array:
        if self.rule == "calendar":
            if stamps.day is None:
                raise DataError(f"Column {name!r} has no dates, so it cannot be a calendar. Use --time-rule clock.")
            return stamps.day + stamps.hour / 24
        values = _unwrapped(stamps.hour, self.day_start) if self.rule == "clock" or stamps.day is None else stamps.hours
        return values / 24 if self.unit == "days" else values


def learn_time_axis(column: pd.Series, subjects: Any, rule: str, day_start: Any, date_order: str | None) -> TimeAxis:
    """Apply the rules of docs/input.md."""
    check_choice("time_rule", rule, RULES)
    check_choice("date_order", date_order, (None, *DATE_ORDERS))
    if day_start is not None:
        day_start = check_number(
            "day_start", TimeAxis("clock", "hours").given(day_start, "day_start").item(0), high=24, closed=True
        )
    if not holds_times(column):
        if rule == "calendar":
            raise DataError(f"Column {column.name!r} holds plain numbers, not dates. Leave --time-rule out.")
        if rule == "elapsed":
            return TimeAxis(rule, None, day_start or 0.0)
        if rule == "auto" and column.dtype.kind in "fi" and _SERIALS[0] < column.min() < column.max() < _SERIALS[1]:
            warn(
                f"Column {column.name!r} looks like a spreadsheet's date serials, and is used as plain numbers. "
                "For days since each subject's first row, set --time-rule elapsed."
            )
        return TimeAxis("clock", "hours", day_start or 0.0) if rule == "clock" or day_start else TimeAxis()

    stamps = parse_stamps(column, date_order)
    by_subject = (
        pd.DataFrame({"hours": stamps.hours, "hour": stamps.hour}).dropna().groupby(pd.Series(np.asarray(subjects)))
    )
    longest = (by_subject["hours"].max() - by_subject["hours"].min()).max()
    if stamps.day is None and (column.dtype.kind == "m" or np.nanmax(stamps.hour) > 24):  # durations
        unit = "hours" if np.nanmax(stamps.hour) <= _LONGEST_IN_HOURS else "days"
        return TimeAxis("elapsed" if rule == "elapsed" else "number", unit)
    if rule == "auto":
        rule = (
            "clock"
            if stamps.day is None or day_start is not None or (longest <= 24 and np.nanmax(stamps.hour) > 0)
            else "elapsed"
        )
    if day_start is None and (rule == "clock" or stamps.day is None):
        day_start = _start_of_day(stamps.hour[~np.isnan(stamps.hour)])
        if stamps.day is not None and not day_start and longest <= 24:
            first = stamps.hour[by_subject["hours"].idxmin()]
            crossing = by_subject["hours"].max() - by_subject["hours"].min() + first > 24
            day_start = float(np.floor(first[crossing].min())) if crossing.mean() > 0.5 else 0.0
    zone = str(column.dt.tz) if isinstance(column.dtype, pd.DatetimeTZDtype) else None
    in_days = rule == "calendar" or (rule == "elapsed" and (longest > _LONGEST_IN_HOURS or np.nanmax(stamps.hour) == 0))
    return TimeAxis(rule, "days" if in_days else "hours", day_start or 0.0, stamps.date_order, zone)


def _start_of_day(hours: Array) -> float:
    """Midnight, unless the clock has an unobserved stretch of two hours or more, twice as long as that at midnight."""
    seen = np.unique(hours)
    gaps = np.diff(seen, append=seen[0] + 24)
    widest = int(gaps.argmax())
    return float(np.round(seen[widest] + gaps[widest] / 2)) if gaps[widest] >= max(2.0, 2 * gaps[-1]) else 0.0


def _texts(subjects: Any) -> Array:
    codes, labels = pd.factorize(subjects)
    return np.append(labels.map(label_text).to_numpy(dtype=object), np.array([None]))[codes]


def _unwrapped(hours: Array, day_start: float) -> Array:
    return np.where(hours < day_start, hours + 24, hours) if day_start else hours


class TimeRequest(NamedTuple):
    """What the user asked of the time column."""

    rule: str = "auto"
    day_start: Any = None
    date_order: str | None = None

    def learn(self, frame: pd.DataFrame, expression: str, id: str) -> TimeAxis:
        if (name := plain_column(expression)) is not None:
            return learn_time_axis(frame[name], frame[id], *self)
        if self != TimeRequest():
            raise DataError(f"A time rule applies to a column, not to {expression!r}. Name the column after the '|'.")
        return TimeAxis()
