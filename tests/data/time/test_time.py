import numpy as np
import pandas as pd
import pytest

import flcm
from flcm.data.time.axis import learn_time_axis

DAY = pd.Timestamp("2024-03-01")


def numbers(values, subjects=None, rule="auto", day_start=None, date_order=None):
    column = pd.Series(values, name="when")
    subjects = pd.Series(subjects or [1] * len(column))
    return learn_time_axis(column, subjects, rule, day_start, date_order).numbers(column, subjects)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["8:30", "08:45:36", "1:15 PM", "6:00pm", None], {}, [8.5, 8.76, 13.25, 18, np.nan]),
        (["22:00", "23:30", "12:30 AM", "06:00"], {}, [22, 23.5, 24.5, 30]),
        (["22:00", "23:30", "06:00"], {"rule": "elapsed"}, [0, 1.5, 8]),
        ([f"{hour}:00" for hour in range(24)], {}, range(24)),
        (["03:00", "09:00", "20:00"], {"day_start": "04:00"}, [27, 9, 20]),
        ([3, 9, 20], {"day_start": 4}, [27, 9, 20]),
        ([5, 7, 11], {"rule": "elapsed", "subjects": [1, 1, 2]}, [0, 2, 0]),
        (["2024-03-01 08:00", "2024-03-01T20:30:00+01:00", "2024-05-09 09:00Z"], {"subjects": [1, 1, 2]}, [8, 20.5, 9]),
        (list(pd.date_range("2024-03-01 09:00", periods=24, freq="h")), {}, range(9, 33)),
        (["2024-03-01", "2024-03-11", "2023-01-01", "2023-01-03"], {"subjects": [1, 1, 2, 2]}, [0, 10, 0, 2]),
        (["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00"], {"rule": "elapsed"}, [0, 1]),
        (list(pd.date_range("2024-03-31 01:00", periods=2, freq="h", tz="Europe/Berlin")), {"rule": "elapsed"}, [0, 1]),
        (["01/02/2024", "13/02/2024"], {}, [0, 12]),
        (["02/01/2024", "02/13/2024"], {}, [0, 12]),
        (["01.02.2024", "03.02.2024"], {"date_order": "dmy"}, [0, 2]),
        (["1 Feb 2024", "March 1, 2024"], {}, [0, 29]),
        (["1970-01-03", "1970-01-04 12:00"], {"rule": "calendar"}, [2, 3.5]),
        (["00:30:00", "30:00:00"], {}, [0.5, 30]),
        (list(pd.to_timedelta([1, 10], unit="D")), {}, [1, 10]),
    ],
)
def test_the_stated_rules(values, options, expected):
    np.testing.assert_allclose(numbers(values, **options), list(expected))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2024", "03/02/2024"], "dmy or as mdy.*--date-order"),
        (["01.02.2024 08:00", "01.02.2024 09:00"], "--date-order"),
        (["13/02/24", "14/02/24"], "dmy or as ymd"),
        (["13/02/2024", "02/14/2024"], "row"),
        (["08:00", "09:00", "lunch"], "'lunch' in row 2"),
        (["2024-02-28", "2024-02-30"], "row 1"),
    ],
)
def test_doubt_is_an_error(values, message):
    with pytest.raises(flcm.DataError, match=message):
        numbers(values)


def test_a_night_of_timestamps_keeps_its_clock(frame):
    hours = 21 + (frame["t"] * 600).round() / 60
    stamps = DAY + pd.to_timedelta(frame["id"], unit="D") + pd.to_timedelta((hours * 60).round(), unit="min")
    night, plain = (
        flcm.fit("y ~ . | t", frame.assign(t=stamps.astype(str))),
        flcm.fit("y ~ . | t", frame.assign(t=hours)),
    )
    curve = night.coef(["23:00", "01:30"], terms="x1")
    assert curve["clock"].tolist() == ["23:00", "01:30"] and "day starting at" in " ".join(night.summary().split())
    np.testing.assert_allclose(curve["estimate"], plain.coef([23, 25.5], terms="x1")["estimate"], atol=1e-8)
    np.testing.assert_allclose(night.predict(frame.assign(t=stamps)), plain.predict(frame.assign(t=hours)), atol=1e-8)
    assert "00:00" in [label.get_text() for label in flcm.plot(night).axes[0].get_xticklabels()]


def test_elapsed_time_counts_from_the_history_and_from_incomplete_rows(frame):
    days = (frame["t"] * 300).round()
    elapsed = days - days.groupby(frame["id"]).transform("min")
    frame.loc[0, "x1"] = np.nan
    dated, plain = frame.assign(t=DAY + pd.to_timedelta(days + frame["id"], unit="D")), frame.assign(t=elapsed)
    with pytest.warns(flcm.DataWarning, match="missing"):
        ours, theirs = (
            flcm.fit("y ~ . | t", table).predict(table[elapsed > 100], history=table[elapsed <= 100])
            for table in (dated, plain)
        )
    np.testing.assert_allclose(ours, theirs)


def test_a_calendar_comes_back_as_dates(frame):
    dated = frame.assign(t=DAY + pd.to_timedelta((frame["t"] * 300).round(), unit="D"))
    fit = flcm.fit("y ~ . | t", dated, time_rule="calendar", domain=("2024-03-01", "2025-01-01"))
    assert fit.coef("2024-06-01")["time"].iloc[0] == pd.Timestamp("2024-06-01")
    with pytest.raises(flcm.DataError, match=r"2026-01-01.*2024-03-01 to 2025-01-01"):
        fit.coef("2026-01-01")


def test_spreadsheet_serials_are_pointed_out():
    with pytest.warns(flcm.DataWarning, match="date serials"):
        numbers([45356, 45360])


def test_other_time_zones_are_converted_to_the_fits(frame):
    stamps = (DAY + pd.to_timedelta((480 + 600 * frame["t"]).round(), unit="min")).dt.tz_localize("Europe/Paris")
    fit = flcm.fit("y ~ . | t", frame.assign(t=stamps))
    np.testing.assert_allclose(
        fit.predict(frame.assign(t=stamps.dt.tz_convert("UTC"))), fit.predict(frame.assign(t=stamps))
    )


def test_a_clock_that_restarts_is_pointed_out(frame):
    dates = DAY + pd.to_timedelta((300 * frame["t"]).round(), unit="D")
    dated = frame.assign(t=dates.dt.date.astype("date32[pyarrow]"))
    fit = flcm.fit("y ~ . | t", dated)
    with pytest.warns(flcm.DataWarning, match="id 1 starts later"):
        fit.predict(dated[4:8])
    pd.testing.assert_frame_equal(fit.coef([pd.Timedelta(days=2)]), fit.coef([2]))
