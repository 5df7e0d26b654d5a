"""Days within subjects, from the table to the rows."""

import numpy as np
import pandas as pd
import pytest

import flcm
from flcm.data.files.partitions import as_partitions
from flcm.data.formula.learning import learn_encoder
from flcm.data.formula.parsing import parse_formula
from flcm.data.rows import chunks
from flcm.data.stream import learn_stream
from flcm.data.time.axis import TimeRequest

IDS, CLOCK = ["id", "day"], TimeRequest("clock")


@pytest.fixture
def diary():
    """Three people, each with days 1, 2 and 10 of March, at 09:00, 15:00 and 21:00."""
    frame = pd.MultiIndex.from_product([list("abc"), [1, 2, 10], [9, 15, 21]], names=[*IDS, "t"]).to_frame(index=False)
    rng = np.random.default_rng(0)
    return frame.assign(x=rng.normal(size=27), y=rng.normal(size=27))


def stamped(diary, shift=0):
    return diary.assign(t=pd.Timestamp("2024-02-29") + pd.to_timedelta(24 * diary.day + diary.t + shift, unit="h"))


def test_two_ids_give_days_and_are_no_predictors(diary):
    diary.loc[4, "day"] = np.nan
    encoder, rows, omissions = learn_encoder("y ~ . | t", diary, IDS)
    assert (encoder.id, encoder.day, encoder.ids, encoder.columns) == ("id", "day", ("id", "day"), ["x"])
    assert (omissions.n_rows, omissions.missing) == (1, {"day": 1})
    assert list(rows.days) == [1, 2, 10]
    for part in (rows, rows.take(slice(3, 9)), rows.of_subjects(np.array([False, True, True])), *chunks(rows)):
        assert list(part.days[part.day]) == list(diary.day[part.position])
    assert list(encoder.encode(diary[diary.day == 10], response=False)[0].days) == [10]
    assert encoder.encode(diary.drop(columns="day"), response=False)[0].day is None
    assert learn_encoder("y ~ x | t", diary, ["id"])[1].day is None


@pytest.mark.parametrize(
    ("id", "message"),
    [(["id", "day", "x"], "at most two"), (["id", "id"], "twice"), ([], "list of two"), (["id", "dya"], "'day'")],
)
def test_bad_ids(diary, id, message):
    with pytest.raises(flcm.DataError, match=message):
        learn_encoder("y ~ x | t", diary, id)


def test_both_ids_are_read_as_text(tmp_path):
    (tmp_path / "t.csv").write_text("who,trial,y\n1,1.1,5\n1,1.10,6\n")
    assert flcm.read(tmp_path / "t.csv", ["who", "trial"]).to_dict("list") == {
        "who": ["1", "1"],
        "trial": ["1.1", "1.10"],
        "y": [5, 6],
    }


def test_dates_give_the_days_only_when_asked(diary):
    frame = stamped(diary).rename(columns={"day": "date"})
    frame.loc[0, "t"] = pd.NaT
    encoder, rows, omissions = learn_encoder("y ~ x | t", frame, "id", CLOCK, dates_as_days=True)
    assert (encoder.day, encoder.ids, omissions.missing) == ("date_", ("id",), {"t": 1})
    assert list(rows.days) == ["2024-03-01", "2024-03-02", "2024-03-10"]
    assert list(encoder.encode(encoder.with_numeric_time(frame.tail(2)), False)[0].days) == ["2024-03-10"]
    for times in ("09:00", 9.0):
        assert encoder.encode(encoder.with_numeric_time(frame.assign(t=times, date_=1)), False)[0].day is None
    assert learn_encoder("y ~ x | t", frame, "id", CLOCK)[1].day is None
    assert learn_encoder("y ~ x | t", frame, "id", dates_as_days=True)[1].day is None
    assert learn_encoder("y ~ x | t", frame[frame.date == 2], "id", CLOCK, dates_as_days=True)[1].day is None


def test_a_day_begins_at_day_start(diary):
    _, rows, _ = learn_encoder("y ~ x | t", stamped(diary, 5), "id", TimeRequest(day_start=4), dates_as_days=True)
    assert list(rows.time[:3]) == [14, 20, 26]
    assert list(rows.days[rows.day[:4]]) == ["2024-03-01"] * 3 + ["2024-03-02"]


def test_each_day_is_a_series_for_the_time_rules(diary):
    frame = stamped(diary).assign(day=lambda frame: frame.t.dt.floor("D"))
    encoder, rows, _ = learn_encoder("y ~ x | t", frame, IDS)
    assert (encoder.axis.rule, rows.days[0]) == ("clock", "2024-03-01")
    encoder, rows, _ = learn_encoder("y ~ x | t", frame, IDS, TimeRequest("elapsed"))
    assert list(rows.time) == [0, 6, 12] * 9
    assert encoder.origins(frame).index[1] == "a (day 2024-03-02)"
    assert list(encoder.with_numeric_time(frame[4:6], frame[:4]).t) == [6, 12]
    with pytest.raises(flcm.DataError, match="both id columns"):
        encoder.with_numeric_time(frame.drop(columns="day"))


@pytest.mark.parametrize(("id", "rule"), [(IDS, "auto"), (IDS, "elapsed"), ("id", "clock")])
def test_a_stream_has_the_whole_tables_days_and_positions(diary, tmp_path, id, rule):
    frame = stamped(diary).sample(frac=1, random_state=0, ignore_index=True)
    frame.loc[3, "day"], frame.loc[11, "t"], frame.loc[12, "x"] = np.nan, pd.NaT, np.nan
    frame.to_parquet(tmp_path / "t.parquet")
    encoder, rows, omissions = learn_encoder("y ~ x | t", frame, id, TimeRequest(rule), True, describe=True)
    partitions = as_partitions(tmp_path / "t.parquet", 5)
    learnt = learn_stream(parse_formula("y ~ x | t", partitions.columns, id), partitions, id, TimeRequest(rule), True)
    assert (learnt[0], learnt[2]) == (encoder, omissions)
    chosen = np.array([True, False, True])
    for whole, stream in ((rows, learnt[1]), (rows.of_subjects(chosen), learnt[1].of_subjects(chosen))):
        assert np.array_equal(stream.day, whole.day)
        assert all(part.days.equals(whole.days) for part in (stream, *chunks(stream)))
        for name in ("values", "time", "subject", "day", "position"):
            assert np.array_equal(np.concatenate([getattr(c, name) for c in chunks(stream)]), getattr(whole, name))
