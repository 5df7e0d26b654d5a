"""The rule that turns a column of times into the numbers that the model uses, and back."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import AxisRule, DateOrder, TimeRule
from ...support.errors import DataError, check_choice, check_number, warn
from ...support.inputs import Time, Times
from ...support.records import saved
from ..columns import as_numbers, label_text
from .stamps import EPOCH, Stamps, holds_times, parse_stamps

_LONGEST_IN_HOURS = 72
_SERIALS = (32_874, 54_789)  # 1990 to 2050


@saved
@dataclass(frozen=True)
class TimeAxis:
    """How a time column became the model's numbers, kept so that new data are read alike.

    Attributes:
        rule: "number" (as given), "clock" (hours of the day), "elapsed" (since the subject's first row) or "calendar"
            (days since 1970).
        unit: "hours", "days", or None for the column's own numbers.
        day_start: clock times before this hour count as the next day, so 01:00 is 25.
        zone: the time zone of the fitted timestamps, to which those of other zones are converted.
        series: what "elapsed" counts within: the "subject", or its "day".
    """

    rule: AxisRule = "number"
    unit: str | None = None
    day_start: float = 0.0
    date_order: DateOrder | None = None
    zone: str | None = None
    series: str = "subject"

    @property
    def is_plain(self) -> bool:
        """Whether the column's own numbers are the model's times."""
        return self.rule == "number" and self.unit is None

    def numbers(self, column: pd.Series, subjects: pd.Series | None = None) -> Array:
        """The model's time for each row; NaN where it is missing."""
        values = self._absolute(column)
        if self.rule != "elapsed":
            return values
        if subjects is None:
            needs = "the subject column. Add it" if self.series == "subject" else "both id columns. Add them"
            raise DataError(f"Time counts from each {self.series}'s first row, so the table needs {needs}.")
        return values - pd.Series(values).groupby(_texts(subjects)).transform("min").to_numpy()

    def origins(self, column: pd.Series, subjects: pd.Series) -> pd.Series:
        """Each subject's first time, before it is subtracted."""
        return pd.Series(self._absolute(column), name="origin").groupby(_texts(subjects)).min()

    def dates(self, column: pd.Series) -> Array | None:
        """The ISO date on which each row's day began, missing where its time is; None if the times have no dates."""
        if not holds_times(column) or (stamps := self._stamps(column)).day is None:
            return None
        codes, days = pd.factorize(stamps.day - (stamps.hour < self.day_start))
        return np.append(days.astype(int).astype("datetime64[D]").astype(str).astype(object), np.array([None]))[codes]

    def given(self, times: Times, name: str) -> Array:
        """Times that a user typed: numbers, or clock times, dates or durations where the axis has them."""
        values = pd.Series(times) if np.asarray(times).ndim == 1 else times
        column = pd.Series(np.ravel(np.asarray(values, dtype=object)), name=name).infer_objects()
        if column.isna().any():
            raise DataError(f"{name} holds a missing time. Remove it.")
        if not holds_times(column):
            return as_numbers(column)
        if not self.unit or (self.rule == "elapsed" and column.dtype.kind != "m"):
            raise DataError(
                f"{name} must hold numbers{' of ' + self.unit if self.unit else ''}, not {column.iloc[0]!r}."
            )
        return self._absolute(column)

    def _stamps(self, column: pd.Series) -> Stamps:
        if self.zone and isinstance(column.dtype, pd.DatetimeTZDtype):
            column = column.dt.tz_convert(self.zone)
        return parse_stamps(column, self.date_order)

    def _absolute(self, column: pd.Series) -> Array:
        if self.unit and holds_times(column):
            return self._from_stamps(self._stamps(column), column.name)
        if self.rule in ("calendar", "elapsed") and self.unit and column.notna().any():
            raise DataError(
                f"Column {column.name!r} held dates or clock times in the fit, but here holds plain numbers."
            )
        values, present = np.full(len(column), np.nan), column.notna().to_numpy()
        values[present] = as_numbers(column[present])
        return _unwrapped(values, self.day_start)

    def columns(self, t: Array) -> dict[str, Array | pd.DatetimeIndex | list[str]]:
        """Times as the columns of an output table."""
        if self.rule == "calendar":
            return {"time": EPOCH + pd.to_timedelta(np.round(t * 86_400_000), unit="ms")}
        return {"time": t} | ({"clock": [self.text(value) for value in t]} if self.rule == "clock" else {})

    def text(self, t: float, digits: int = 6) -> str:
        """One time as a user would write it: a clock time, a date, or a number of `digits` digits."""
        if self.rule == "clock":
            return "{:02d}:{:02d}".format(*divmod(round(t * 60) % (24 * 60), 60))
        if self.rule == "calendar":
            return (EPOCH + pd.Timedelta(minutes=round(t * 24 * 60))).strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
        return f"{t:.{digits}g}"

    def label(self, name: str) -> str:
        """The time column's name, followed by its unit or rule if it has one."""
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
                f"Time counts {self.unit + ' ' if self.unit else ''}from each {self.series}'s first row. In "
                "predictions, that is its first row in the new data and the history."
            ]
        return ["Time is the calendar date, and eigenvalues are in days."] if self.rule == "calendar" else []

    def _from_stamps(self, stamps: Stamps, name: Hashable) -> Array:
        if self.rule == "calendar":
            if stamps.day is None:
                raise DataError(f"Column {name!r} has no dates, so it cannot be a calendar. Use --time-rule clock.")
            return stamps.day + stamps.hour / 24
        values = _unwrapped(stamps.hour, self.day_start) if self.rule == "clock" or stamps.day is None else stamps.hours
        return values / 24 if self.unit == "days" else values


def learn_time_axis(
    column: pd.Series, subjects: pd.Series, rule: TimeRule, day_start: Time | None, date_order: DateOrder | None
) -> TimeAxis:
    """Apply the rules of docs/input.md."""
    check_choice("time_rule", rule, get_args(TimeRule))
    check_choice("date_order", date_order, (None, *get_args(DateOrder)))
    start = None
    if day_start is not None:
        hour = TimeAxis("clock", "hours").given(day_start, "day_start").item(0)
        start = check_number("day_start", hour, high=24, closed=True)
    if not holds_times(column):
        if rule == "calendar":
            raise DataError(f"Column {column.name!r} holds plain numbers, not dates. Leave --time-rule out.")
        if rule == "elapsed":
            return TimeAxis(rule, None, start or 0.0)
        if rule == "auto" and column.dtype.kind in "fi" and _SERIALS[0] < column.min() < column.max() < _SERIALS[1]:
            warn(
                f"Column {column.name!r} looks like a spreadsheet's date serials, and is used as plain numbers. "
                "For days since each subject's first row, set --time-rule elapsed."
            )
        return TimeAxis("clock", "hours", start or 0.0) if rule == "clock" or start else TimeAxis()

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
            if stamps.day is None or start is not None or (longest <= 24 and np.nanmax(stamps.hour) > 0)
            else "elapsed"
        )
    if start is None and (rule == "clock" or stamps.day is None):
        start = _start_of_day(stamps.hour[~np.isnan(stamps.hour)])
        if stamps.day is not None and not start and longest <= 24:
            first = stamps.hour[by_subject["hours"].idxmin()]
            crossing = by_subject["hours"].max() - by_subject["hours"].min() + first > 24
            start = float(np.floor(first[crossing].min())) if crossing.mean() > 0.5 else 0.0
    zone = str(column.dt.tz) if isinstance(column.dtype, pd.DatetimeTZDtype) else None
    in_days = rule == "calendar" or (rule == "elapsed" and (longest > _LONGEST_IN_HOURS or np.nanmax(stamps.hour) == 0))
    return TimeAxis(rule, "days" if in_days else "hours", start or 0.0, stamps.date_order, zone)


def _start_of_day(hours: Array) -> float:
    """Midnight, unless the clock has an unobserved stretch of two hours or more, twice as long as that at midnight."""
    seen = np.unique(hours)
    gaps = np.diff(seen, append=seen[0] + 24)
    widest = int(gaps.argmax())
    return float(np.round(seen[widest] + gaps[widest] / 2)) if gaps[widest] >= max(2.0, 2 * gaps[-1]) else 0.0


def _texts(subjects: pd.Series) -> Array:
    codes, labels = pd.factorize(subjects)
    return np.append(labels.map(label_text).to_numpy(dtype=object), np.array([None]))[codes]


def _unwrapped(hours: Array, day_start: float) -> Array:
    return np.where(hours < day_start, hours + 24, hours) if day_start else hours


class TimeRequest(NamedTuple):
    """What the user asked of the time column."""

    rule: TimeRule = "auto"
    day_start: Time | None = None
    date_order: DateOrder | None = None
