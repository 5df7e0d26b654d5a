"""One time, however it is spelt."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from dateutil import tz
from helpers import quietly

import flcm
from flcm.data.time.axis import learn_time_axis

ZONE = "Europe/Berlin"
STAMPS = pd.Series(pd.to_datetime(["2024-03-13 08:00", "2024-03-13 09:45", "2024-03-13 21:30"]))
UNIX = (STAMPS - pd.Timestamp(0)).dt.total_seconds().astype(int)
ZONED = {
    "zoneinfo": lambda stamps: stamps,
    "dateutil": lambda stamps: stamps.dt.tz_convert(tz.gettz(ZONE)),
    "objects": lambda stamps: pd.Series([own.to_pydatetime() for own in stamps], dtype=object),
    "text": lambda stamps: stamps.map(pd.Timestamp.isoformat),
}
ELSEWHERE = {
    "utc": lambda stamps: stamps.dt.tz_convert("UTC"),
    "utc text": lambda stamps: stamps.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "fixed": lambda stamps: stamps.dt.tz_convert(tz.tzoffset(None, -5 * 3600)),
    "other text": lambda stamps: stamps.dt.tz_convert("Asia/Kolkata").astype(str),
}


def numbers(values, rule="auto"):
    column, subjects = pd.Series(values, name="when"), pd.Series([1] * len(values))
    return quietly(learn_time_axis, column, subjects, rule, None, None).numbers(column, subjects)


@pytest.mark.parametrize(
    ("values", "rule"),
    [
        *((UNIX * unit, "auto") for unit in (1, 10**3, 10**6, 10**9)),
        (["0800", "0945", "2130"], "auto"),
        ([800, 945, 2130], "clock"),
        (["8h00", "9h45", "21h30"], "auto"),
        (STAMPS.dt.strftime("%Y-%m-%d %H:%M:%S:000"), "auto"),
        (STAMPS.dt.strftime("%Y-%m-%dT%H:%M:%S+01:00[Europe/Berlin]"), "auto"),
        (["080000", "094500", "213000"], "auto"),
        *(
            (STAMPS.dt.strftime(spelling).str.upper(), "auto")
            for spelling in (
                "%d%b%Y:%H:%M:%S",
                "%d%b%y:%H:%M",
                "%d-%b-%y %H:%M",
                "%a %d %B %Y, %I:%M %p",
                "%Y%m%dT%H%M%S",
            )
        ),
    ],
)
def test_a_time_of_day(values, rule):
    np.testing.assert_allclose(numbers(values, rule), [8, 9.75, 21.5])


@pytest.mark.parametrize(
    "values",
    [
        ["06:00", "24:00", "49:30"],
        ["0 days 06:00:00", "1 days", "2 days 01:30:00"],
        ["6:00:00", "1 day, 0:00:00", "2 days, 1:30:00"],
        ["PT6H", "P1D", "P2DT1H30M"],
        [datetime.time(6), datetime.timedelta(1), datetime.timedelta(hours=49.5)],
    ],
)
def test_a_duration_of_a_day_or_more(values):
    np.testing.assert_allclose(numbers(values), [6, 24, 49.5])


def test_a_workbooks_durations_stay_durations(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "t"], *(["a", datetime.timedelta(hours=own)] for own in (6, 24, 49.5))):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(numbers(flcm.read(tmp_path / "a.xlsx")["t"]), [6, 24, 49.5])


def test_numbers_that_may_be_clock_times_get_a_word_or_a_remedy():
    subjects = pd.Series([1] * 4)
    with pytest.warns(flcm.FlcmWarning, match="HHMM"):
        learn_time_axis(pd.Series([815, 930, 1245, 1800]), subjects, "auto", None, None)
    with pytest.warns(flcm.FlcmWarning, match="written as 8.30"):
        learn_time_axis(pd.Series([8 + k // 2 + 0.3 * (k % 2) for k in range(16)]), subjects, "auto", None, None)
    with pytest.raises(flcm.DataError, match="Write it like"):  # the time of day must not be lost
        numbers(STAMPS.dt.strftime("%a %b %d %H:%M:%S %Y"))
    with pytest.raises(flcm.DataError, match="neither hours nor HHMM"):
        numbers([480, 585, 1290], "clock")
    np.testing.assert_array_equal(numbers(UNIX, "number"), UNIX)


def days(start):
    """Person-days around a change of the clocks."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"at": pd.date_range(start, periods=24 * 8, freq="h", tz=ZONE)})
    data["id"], data["hour"], data["x"] = data["at"].dt.day, data["at"].dt.hour, rng.normal(size=len(data))
    data["y"] = 3 * np.sin(data["hour"] * np.pi / 12) + data["x"] + 0.3 * rng.normal(size=len(data))
    return data


@pytest.mark.parametrize("start", ["2023-10-25", "2024-03-27"])
@pytest.mark.parametrize("spelling", ZONED)
def test_an_instant_means_the_same_in_any_zoned_form_across_a_change_of_the_clocks(start, spelling):
    data = days(start)
    fit = flcm.fit("y ~ x | at", data.assign(at=ZONED[spelling](data["at"])))
    expected = flcm.fit("y ~ x | hour", data).predict(data)
    for spell in (ZONED | ELSEWHERE).values():
        np.testing.assert_allclose(fit.predict(data.assign(at=spell(data["at"]))), expected, atol=1e-6)


@pytest.mark.parametrize("spell", [*ELSEWHERE.values(), lambda stamps: stamps.map(pd.Timestamp.timestamp)])
def test_a_named_zone_gives_local_time(spell, tmp_path):
    data = days("2023-10-25")
    moved = data.assign(at=spell(data["at"]))
    flcm.fit("y ~ x | at", moved, time_zone=ZONE).save(tmp_path / "fit.nc")
    expected = flcm.fit("y ~ x | hour", data).predict(data)
    np.testing.assert_allclose(flcm.load(tmp_path / "fit.nc").predict(moved), expected, atol=1e-6)
