import numpy as np
import pandas as pd
import pytest
from helpers import quietly, run
from hypothesis import given, settings
from hypothesis import strategies as st

import flcm

DIARY = pd.DataFrame({"id": ["a", "a", "b"], "at": ["09:00", "12:00", "09:00"]})
SPELLINGS = {
    "timestamps": lambda times: times,
    "text": lambda times: times.dt.strftime("%d %b %Y %H:%M"),
    "clock of another zone": lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata").astype(str),
    "unix": lambda times: (times - pd.Timestamp(0)).dt.total_seconds(),
}


def by_hand(person, minute, stream, rule, width):
    own = stream[stream["id"] == person].dropna().sort_values("minute")
    ago = minute - own["minute"]
    if rule == "mean":
        return own["x"][(ago >= 0) & (ago < width)].mean()
    gaps = ago.abs()[(ago.abs() <= width) & ((ago >= 0) | (rule == "nearest"))]
    return own["x"][gaps.idxmin()] if len(gaps) else np.nan


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["nearest", "preceding", "mean"]), st.sampled_from(list(SPELLINGS)))
def test_each_rule_equals_a_search_row_by_row(seed, rule, spelling):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": rng.integers(3, size=25), "minute": rng.integers(120, size=25)})
    stream = pd.DataFrame({"id": rng.integers(3, size=60), "minute": rng.permutation(120)[:60]})
    stream["x"] = np.where(rng.random(60) < 0.2, np.nan, rng.normal(size=60))
    expected = [by_hand(*row, stream, rule, 7) for row in rows.itertuples(index=False)]

    def stamped(table, spell):
        return table.assign(minute=spell(pd.Timestamp("2024-02-29 23:00") + pd.to_timedelta(table["minute"], "min")))

    tables = stamped(rows, SPELLINGS["timestamps"]), stamped(stream, SPELLINGS[spelling])
    timed = quietly(flcm.join, *tables, on="minute", time_zone="UTC", **{rule: "7min"})
    np.testing.assert_allclose(timed["x"], expected)
    np.testing.assert_allclose(quietly(flcm.join, rows, stream, on="minute", **{rule: 7})["x"], expected)


def test_subjects_columns_follow_the_id_and_what_did_not_match_is_reported():
    baseline = pd.DataFrame({"code": ["c", "a"], "age": [50, 30]})
    with pytest.warns(flcm.FlcmWarning) as said:
        table = flcm.join(DIARY.set_axis([5, 5, 1]), baseline, other_id="code")
    np.testing.assert_array_equal(table["age"], [30, 30, np.nan])
    assert [str(own.message).split(" are ")[1] for own in said] == [
        "not in the joined table: b.",
        "only in the joined table: c.",
    ]


def test_rows_without_a_value_in_reach_are_counted():
    steps = pd.DataFrame({"id": ["a", "b"], "when": ["08:55", "10:00"], "steps": [10, 20]})
    with pytest.warns(flcm.FlcmWarning, match="2 of 3 rows have no value .* within 10min"):
        flcm.join(DIARY, steps, on="at", nearest="10min")


def test_ids_match_across_types_and_in_another_spelling_only_with_a_word():
    rows = pd.DataFrame({"id": ["7", "12"]})
    assert flcm.join(rows, pd.DataFrame({"id": [12.0, 7.0], "age": [2, 1]}))["age"].tolist() == [1, 2]
    with pytest.warns(flcm.FlcmWarning, match="'007' as '7'"):
        assert flcm.join(rows, pd.DataFrame({"id": ["012", "007"], "age": [2, 1]}))["age"].tolist() == [1, 2]


def test_a_shared_name_keeps_both_columns():
    with pytest.warns(flcm.FlcmWarning, match="called at_2"):
        table = flcm.join(DIARY, pd.DataFrame({"id": ["a", "b"], "at": ["home", "work"]}))
    assert table["at"].equals(DIARY["at"]) and table["at_2"].tolist() == ["home", "home", "work"]


@pytest.mark.parametrize(
    ("other", "options", "said"),
    [
        (DIARY.assign(id="z"), {}, "No 'id' is in both"),
        (DIARY, {}, "several values of at"),
        (DIARY, {"nearest": "1h"}, "name the table's time column"),
        (DIARY, {"on": "at", "nearest": "1h", "mean": "1h"}, "Give one of"),
        (DIARY, {"on": "at", "nearest": 5}, "with its unit"),
        (DIARY.assign(at="2024-01-01 09:00"), {"on": "at", "nearest": "1h"}, "different kinds"),
    ],
)
def test_joins_that_are_refused(other, options, said):
    with pytest.raises(flcm.DataError, match=said):
        flcm.join(DIARY, other, **options)


def test_a_studys_files_reach_a_report_in_one_command(tmp_path, capsys):
    study = flcm.examples.device_study(tmp_path / "study")
    status, _, said = run(
        capsys,
        *("fit", study / "glucose", "--id", "id", "--time-rule", "clock", "--out", tmp_path / "out"),
        *("--formula", "`Historic Glucose mg/dL` ~ Steps + stress + age | `Device Timestamp`"),
        *("--join", study / "baseline.csv", "--join", f"{study}/diary.csv; preceding=3h"),
        *("--join", f"{study}/steps/{{id}}_60sec.csv; mean=30min"),
    )
    assert status == 0 and "further header row" in said and (tmp_path / "out" / "report.html").exists()
    effects = flcm.load(next((tmp_path / "out").glob("*.nc"))).coef().groupby("term")["estimate"].mean()
    np.testing.assert_allclose(effects[["Steps", "stress"]], [-0.4, 3], rtol=0.15)


def test_the_studys_lags_and_their_bands_are_recovered(tmp_path):
    study = flcm.examples.device_study(tmp_path)
    table = flcm.read(study / "glucose", "id").set_axis(["id", "device", "at", "type", "y", *"abcd"], axis=1)
    table = flcm.join(table, study / "steps" / "{id}_60sec.csv", on="at", mean="15min")
    table = flcm.join(table, flcm.read(study / "diary.csv", extra_headers=1), on="at", preceding="3h")
    fit = quietly(flcm.fit, "y ~ Steps + lag(Steps) + lag(Steps, 2) + stress | at", table, period=24)
    assert fit.selected == ["Steps", "lag(Steps)", "stress"]
    # The persons' slopes do not differ, and a variance near zero must not widen the bands.
    np.testing.assert_allclose(fit.effects().loc[["Steps", "lag(Steps)"], ["lower", "upper"]], -0.2, atol=0.06)
