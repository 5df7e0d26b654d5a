"""From the text of dates to days since 1970. The order of day and month is never guessed."""

from typing import get_args

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import DateOrder
from ...support.errors import DataError

EPOCH = pd.Timestamp(0)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_GAP = r"[-/., ]*"


def parse_dates(text: pd.Series, order: DateOrder | None, name: str) -> tuple[Array, DateOrder | None]:
    """The days of distinct dates in lower case, NaN where there is none; and the order that they were read in."""
    text = text.str.replace(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* |(?<=\d)(st|nd|rd|th)\b", "", regex=True)
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    fields = text.str.extract(r"^(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?$")
    numbers, year_first = fields.astype(float), fields[0].str.len() == 4
    days = from_fields(numbers, "ymd").where(year_first).fillna(_named(text, order, name))
    if (rest := days.isna() & text.str.contains("|".join(_MONTHS)) & text.str.fullmatch(r"[^:]*\d{4}[^:]*")).any():
        days[rest] = (pd.to_datetime(text[rest], format="mixed", errors="coerce") - EPOCH).dt.days

    others = fields[0].notna() & ~year_first
    if others.any():
        readings = {
            choice: from_fields(numbers[others], choice) for choice in ([order] if order else get_args(DateOrder))
        }
        most = max(reading.count() for reading in readings.values())
        valid = [choice for choice, reading in readings.items() if reading.count() == most]
        if most == others.sum() and not all(readings[choice].equals(readings[valid[0]]) for choice in valid):
            raise _in_doubt(name, text[others].iloc[0], valid)
        days[others], order = readings[valid[0]], valid[0] if len(valid) == 1 else None
    return days.to_numpy(dtype=float), order


def _named(text: pd.Series, order: DateOrder | None, name: str) -> pd.Series:
    """Dates that name their month. In 01-Mar-24 the day comes first, as spreadsheets and SAS write it."""
    middle = text.str.extract(rf"^(\d{{1,4}}){_GAP}{_NAME}{_GAP}(\d{{1,4}})$")
    leading = text.str.extract(rf"^{_NAME}{_GAP}(\d{{1,2}})[-/., ]+(\d{{2}}|\d{{4}})$")
    fields = middle.fillna(leading[[1, 0, 2]].set_axis([0, 1, 2], axis=1)).astype(object)
    numbers = fields.replace(dict(zip(_MONTHS, map(str, range(1, 13)), strict=True))).astype(float)
    usual, turned = from_fields(numbers, "dmy"), from_fields(numbers, "ymd")
    short = middle[0].notna() & (numbers[0] < 100) & (numbers[2] < 100)
    if (
        order is None
        and short.any()
        and turned[short].notna().all()
        and np.ptp(usual[short].to_numpy()) > 3650 + np.ptp(turned[short].to_numpy())
    ):
        raise _in_doubt(name, text[short].iloc[0], ["dmy", "ymd"])
    return usual.mask((numbers[0] > 99) | (short & (order == "ymd")), turned)


def from_fields(numbers: pd.DataFrame, order: DateOrder) -> pd.Series:
    """The days of three columns of numbers. A year below 69 is in this century, and one below 100 in the last."""
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    valid = year.between(1700, 2200) & month.between(1, 12) & day.between(1, 31)
    dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day})[valid], errors="coerce")
    return (dates - EPOCH).dt.days.reindex(numbers.index).astype(float)


def _in_doubt(name: str, example: str, orders: list[str]) -> DataError:
    return DataError(
        f"The dates in column {name!r}, such as {example!r}, can be read as {' or as '.join(orders)}. Settle it with "
        "--date-order (date_order= in Python)."
    )
