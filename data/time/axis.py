"""The rule that turns a column of times into the numbers that the model uses, and back."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import AxisRule, DateOrder, TimeCode, TimeRule
from ...support.errors import DataError, check_choice, check_number, warn
from ...support.inputs import Time, Times
from ..columns import as_numbers, id_texts
from .codes import UNIX, code_text, find_code, instant_code
from .column import TimeColumn
from .dates import EPOCH
from .stamps import Stamps, holds_times, in_hours
from .zones import Runs, check_zone, in_zone, offset_runs, zone_name

_LONGEST_IN_HOURS = 72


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
        code: how the fitted column spelt its times, if as numbers.
        offsets: what the fitted timestamps showed of a zone that has no name.
    """

    rule: AxisRule = "number"
    unit: str | None = None
    day_start: float = 0.0
    date_order: DateOrder | None = None
    zone: str | None = None
    series: str = "subject"
    code: TimeCode | None = None
    offsets: Runs = ()

    @property
    def is_plain(self) -> bool:
        """Whether the column's own numbers are the model's times."""
        return self.rule == "number" and self.unit is None

    def numbers(self, column: pd.Series | TimeColumn, subjects: pd.Series | None = None) -> Array:
        """The model's time for each row; NaN where it is missing."""
        values = self._absolute(TimeColumn.of(column))
        if self.rule != "elapsed":
            return values
        if subjects is None:
            needs = "the subject column. Add it" if self.series == "subject" else "both id columns. Add them"
            raise DataError(f"Time counts from each {self.series}'s first row, so the table needs {needs}.")
        return values - pd.Series(values).groupby(id_texts(subjects)).transform("min").to_numpy()

    def origins(self, column: TimeColumn, subjects: pd.Series) -> pd.Series:
        """Each subject's first time, before it is subtracted."""
        return pd.Series(self._absolute(column), name="origin").groupby(id_texts(subjects)).min()

    def dates(self, column: TimeColumn) -> Array | None:
        """The ISO date on which each row's day began, missing where its time is; None if the times have no dates."""
        if (stamps := self._stamps(column)) is None or stamps.day is None:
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
            numbers = as_numbers(column)
            spelt = (
                self.code
                and self.rule != "elapsed"
                and (instant_code(numbers) or (self.code == "hhmm" and numbers.max(initial=0) >= 100))
            )
            return self._absolute(TimeColumn(column)) if spelt else numbers
        parsed = TimeColumn(column)
        if not self.unit or (self.rule == "elapsed" and not parsed.stamps(self.date_order).duration):
            raise DataError(
                f"{name} must hold numbers{' of ' + self.unit if self.unit else ''}, not {column.iloc[0]!r}."
            )
        return self._absolute(parsed)

    def span(self, name: str, length: Time) -> float:
        """A length of time in the axis's unit: a number, or text such as "30min" where the axis has a unit."""
        if isinstance(length, Real):
            return check_number(name, length)
        if not self.unit:
            raise DataError(f"{name} must be a number in the time's own unit, since the times are plain numbers.")
        return check_number(name, in_hours(name, length) / (24 if self.unit == "days" else 1))

    def _stamps(self, times: TimeColumn) -> Stamps | None:
        """In the fit's local time. None for plain numbers."""
        code = None
        if self.unit and times.is_numeric:
            code = instant_code(times.numbers[~np.isnan(times.numbers)]) or self.code
        if not self.unit or (times.is_numeric and code is None):
            return None
        stamps = times.stamps(self.date_order, code)
        return stamps if self.rule == "elapsed" else in_zone(stamps, self.zone, self.offsets)

    def _absolute(self, times: TimeColumn) -> Array:
        if (stamps := self._stamps(times)) is not None:
            return self._from_stamps(stamps, times.column.name)
        if self.rule in ("calendar", "elapsed") and self.unit and times.column.notna().any():
            raise DataError(
                f"Column {times.column.name!r} held dates or clock times in the fit, but here holds plain numbers."
            )
        return _unwrapped(times.numbers, self.day_start)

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
        read = [] if self.code is None else [f"The time's numbers were read as {code_text(self.code)}."]
        return read + self._rule_note()

    def _rule_note(self) -> list[str]:
        if self.rule == "clock":
            place = f" in {self.zone}" if self.zone else ""
            return [f"Time is the time of day{place}, in hours, with the day starting at {self.text(self.day_start)}."]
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
    column: pd.Series | TimeColumn,
    subjects: pd.Series,
    rule: TimeRule,
    day_start: Time | None,
    date_order: DateOrder | None,
    time_zone: str | None = None,
    period: Time | None = None,
) -> TimeAxis:
    """Apply the rules of docs/input.md."""
    check_choice("time_rule", rule, get_args(TimeRule))
    check_choice("date_order", date_order, (None, *get_args(DateOrder)))
    times, start, code = TimeColumn.of(column), None, None
    name, zone = times.column.name, zone_name(times.column) if time_zone is None else check_zone(time_zone)
    if day_start is not None:
        hour = TimeAxis("clock", "hours").given(day_start, "day_start").item(0)
        start = check_number("day_start", hour, high=24, closed=True)
    if times.is_numeric:
        code = find_code(times.column, times.numbers, "clock" if rule == "auto" and start is not None else rule)
        if code is None:
            if rule == "calendar":
                raise DataError(f"Column {name!r} holds plain numbers, not dates. Leave --time-rule out.")
            if rule == "elapsed":
                return TimeAxis(rule, None, start or 0.0)
            return TimeAxis("clock", "hours", start or 0.0) if rule == "clock" or start else TimeAxis()
    elif rule == "number":
        raise DataError(f"Column {name!r} holds times or dates, not plain numbers. Leave --time-rule out.")

    stamps = in_zone(times.stamps(date_order, code), zone)
    if code in UNIX and zone is None:
        warn(
            f"Column {name!r} was read as {code_text(code)}, from {stamps.as_dates().min():%Y-%m-%d}. Times of day are "
            "then in UTC: name the study's zone with --time-zone. For the numbers as they are, set --time-rule number."
        )
    if stamps.day is None and (stamps.duration or np.nanmax(stamps.hour) > 24):
        unit = "hours" if np.nanmax(stamps.hour) <= _LONGEST_IN_HOURS else "days"
        return TimeAxis("elapsed" if rule == "elapsed" else "number", unit)
    by_subject = pd.DataFrame({"hours": stamps.hours, "local": stamps.local}).groupby(pd.factorize(subjects)[0])
    first, last = (table.drop(index=-1, errors="ignore").dropna() for table in (by_subject.min(), by_subject.max()))
    spans = (last - first).min(axis=1)  # a day on which the clocks change is still one day
    longest = spans.max()
    if rule == "auto" and period is not None and stamps.day is not None:  # a cycle follows the clock or the calendar
        daily = TimeAxis("clock", "hours").span("period", period) == 24 and np.nanmax(stamps.hour) > 0
        rule = "clock" if daily else "calendar"
    if rule == "auto":
        within_a_day = stamps.day is None or start is not None or (longest <= 24 and np.nanmax(stamps.hour) > 0)
        rule = "clock" if within_a_day else "elapsed"
    if start is None and (rule == "clock" or stamps.day is None):
        start = _start_of_day(stamps.hour[~np.isnan(stamps.hour)])
        if stamps.day is not None and not start and longest <= 24:
            began = (first["local"] % 24).round(9)
            crossing = (last - first)["local"] + began > 24 + 1e-9
            start = float(np.floor(began[crossing].min())) if crossing.mean() > 0.5 else 0.0
    in_days = rule == "calendar" or (rule == "elapsed" and (longest > _LONGEST_IN_HOURS or np.nanmax(stamps.hour) == 0))
    return TimeAxis(
        rule,
        "days" if in_days else "hours",
        start or 0.0,
        stamps.date_order,
        zone if not np.isnan(stamps.offset).all() else None,
        code=code,
        offsets=() if zone else offset_runs(stamps),
    )


def _start_of_day(hours: Array) -> float:
    """Midnight, unless the clock has an unobserved stretch of two hours or more, twice as long as that at midnight."""
    seen = np.unique(hours)
    gaps = np.diff(seen, append=seen[0] + 24)
    widest = int(gaps.argmax())
    return float(np.round(seen[widest] + gaps[widest] / 2)) if gaps[widest] >= max(2.0, 2 * gaps[-1]) else 0.0


def _unwrapped(hours: Array, day_start: float) -> Array:
    return np.where(hours < day_start, hours + 24, hours) if day_start else hours


class TimeRequest(NamedTuple):
    """What the user asked of the time column."""

    rule: TimeRule = "auto"
    day_start: Time | None = None
    date_order: DateOrder | None = None
    time_zone: str | None = None
    period: Time | None = None
