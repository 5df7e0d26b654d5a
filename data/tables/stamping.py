"""Give a table its timestamps: from a date and a time in two columns, or from a start and the length of an epoch."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.choices import DateOrder
from ...support.errors import DataError, check_choice, warn
from ...support.inputs import Time
from ..columns import origins_of
from ..files.delimited import Parsed
from ..time.codes import find_code
from ..time.column import TimeColumn
from ..time.stamps import Stamps, in_hours, parse_stamps

TIMESTAMP = "timestamp"


def stamps_of(column: pd.Series, date_order: DateOrder | None, clock: bool = False) -> Stamps | None:
    """A column's times, or None for plain numbers. With `clock`, numbers may be HHMM."""
    times = TimeColumn(column)
    code = find_code(column, times.numbers, "clock" if clock else "auto") if times.is_numeric else None
    return None if times.is_numeric and code is None else times.stamps(date_order, code)


def joined_timestamp(frame: pd.DataFrame, columns: Sequence[str], date_order: DateOrder | None) -> pd.DataFrame:
    """The frame with one timestamp in place of its date and its time of day."""
    if isinstance(columns, str) or len(columns) != 2:
        raise DataError(f"timestamp must name two columns, the date's and then the time's, not {columns!r}.")
    for name in columns:
        check_choice("column", name, frame.columns)
    date, clock = stamps_of(frame[columns[0]], date_order), stamps_of(frame[columns[1]], date_order, clock=True)
    if date is None or date.day is None:
        raise DataError(f"Column {columns[0]!r} holds no dates. Name the date's column first, and then the time's.")
    hour = TimeColumn(frame[columns[1]]).numbers if clock is None else clock.hour
    return _with_timestamp(frame.drop(columns=list(columns)), date._replace(hour=hour).as_dates())


def _with_timestamp(frame: pd.DataFrame, values: pd.Index) -> pd.DataFrame:
    if TIMESTAMP in frame.columns:
        raise DataError(f"The table has a column {TIMESTAMP!r} already. Use it, or rename it.")
    return frame.assign(**{TIMESTAMP: values})


class Epochs(NamedTuple):
    """Evenly spaced rows. What is not given is looked for above the table, as ActiGraph's exports write it."""

    start: Time | None
    epoch: Time | None
    date_order: DateOrder | None
    ids: tuple[str, ...]

    def added(self, parsed: Parsed) -> pd.DataFrame:
        """The table with its timestamps, if it was asked for them, or has none and its preamble gives them."""
        frame, (start, epoch, order) = parsed.frame, _in_preamble("\n".join(parsed.preamble))
        if (
            self.start is None
            and self.epoch is None
            and not (start and epoch and not any(re.search("time|date", name, re.IGNORECASE) for name in frame))
        ):
            return frame
        first, length = start if self.start is None else self.start, epoch if self.epoch is None else self.epoch
        if first is None or length is None:
            raise DataError("Timestamps need both a start and an epoch. Give --start and --epoch.")
        if not (step := in_hours("epoch", length)):
            raise DataError("The epoch must be longer than zero. Give it with --epoch.")
        began = parse_stamps(
            pd.Series([first], name="start"), self.date_order or (order if self.start is None else None)
        )
        counts = np.arange(len(frame))
        if subject := [name for name in self.ids if name in frame.columns]:
            counts = frame.groupby([frame[name].to_numpy() for name in subject], dropna=False).cumcount().to_numpy()
        elif (origins := origins_of(frame)) and 0 < len(blanks := origins[0].blank_before) < len(frame) - 1:
            warn(f"{origins[0].name} has {len(blanks)} empty rows, which were counted as epochs without a value.")
            counts += np.searchsorted(blanks, counts, "right")
        hours = began.hour + counts * step
        if began.day is None:
            return _with_timestamp(frame, pd.to_timedelta(np.round(hours * 3600e6), unit="us"))
        return _with_timestamp(frame, began._replace(hour=hours).as_dates())


def _in_preamble(text: str) -> tuple[str | None, str | None, DateOrder | None]:
    def found(pattern: str) -> str:
        return match[1] if (match := re.search(pattern, text, re.IGNORECASE)) else ""

    date, time, rate = found(r"start date:? +(\S+)"), found(r"start time:? +(\d.*)"), found(r" at (\d+) hz")
    epoch = found(r"epoch period.* (\d+:\d\d:\d\d)")
    letters = "".join(dict.fromkeys(re.sub("[^dmy]", "", found(r"date format (\S+)").lower())))
    orders: dict[str, DateOrder] = {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd"}
    epoch = f"{1 / int(rate):.15f}s" if epoch == "00:00:00" and rate else epoch
    return f"{date} {time}" if date and time else None, epoch or None, orders.get(letters)
