"""`lag`, `recent` and `mean` in a formula, against a search row by row."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from hypothesis import given, settings
from hypothesis import strategies as st

import flcm
from flcm.data.formula.learning import learn_encoder
from flcm.data.time.axis import TimeRequest

DATA = flcm.simulate("nested", n_subjects=8, n_days=3, n_rows=8, n_predictors=3).data
IDS = ["id", "day"]
FORMULA = "y ~ x1 + lag(x1) + recent(x2, 0.4) | t"


def by_hand(table, row):
    own = table[(table["id"] == row.id) & (table["day"] == row.day) & (table["t"] < row.t)].groupby("t")["x"].mean()
    return [
        own.iloc[-1] if len(own) else np.nan,
        own.iloc[-2] if len(own) > 1 else np.nan,
        own[own.index >= row.t - 3].mean(),
        table[table["id"] == row.id].groupby(["day", "t"])["x"].mean().mean(),
    ]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_each_follows_time_within_its_series_through_ties_and_gaps(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.integers(size, size=80) for name, size in {"id": 3, "day": 2, "t": 12}.items()})
    table["x"], table["y"] = np.where(rng.random((2, 80)) < 0.1, np.nan, rng.normal(size=(2, 80)))
    _, rows, omissions = learn_encoder("y ~ lag(x) + lag(x, k=2) + recent(x, 3) + mean(x) | t", table, IDS)
    expected = pd.DataFrame([[row.y, *by_hand(table, row)] for row in table.itertuples()]).dropna()
    np.testing.assert_array_equal(rows.position, expected.index)
    np.testing.assert_allclose(rows.values, expected)
    assert omissions.n_rows == 80 - len(expected)


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(flcm.DataWarning, match=r"lag\(x1\): 24.*no earlier value"):
        return flcm.fit(FORMULA, DATA, IDS)


@pytest.mark.parametrize("form", ["shuffled", "dask", "parquet"])
def test_any_order_and_any_source_give_the_same_fit(fit, form, tmp_path):
    data, options = DATA.sample(frac=1, random_state=0), {}
    if form == "dask":
        data = dd.from_pandas(data.reset_index(drop=True), 4)
    elif form == "parquet":
        data.to_parquet(tmp_path / "a.parquet")
        data, options = tmp_path / "a.parquet", {"chunk_rows": 50}
    other = quietly(flcm.fit, FORMULA, data, IDS, **options)
    np.testing.assert_allclose(other.coef()["estimate"], fit.coef()["estimate"], atol=1e-5)


def test_a_history_supplies_the_past_in_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    last = DATA.sort_values("t").groupby(IDS).tail(1)
    loaded, earlier = flcm.load(tmp_path / "fit.nc"), DATA.drop(index=last.index)
    with pytest.warns(flcm.DataWarning, match="Pass earlier rows as history"):
        assert loaded.predict(last).isna().all()
    ready = last.assign(**{"lag(x1)": DATA.sort_values("t").groupby(IDS)["x1"].shift()})
    given_past = quietly(loaded.predict, last, earlier.drop(columns="y"))
    np.testing.assert_allclose(given_past, quietly(loaded.predict, ready, earlier.drop(columns="y")))
    assert given_past.notna().sum() > 18
    updated = quietly(loaded.predict, last, earlier)
    assert np.nanvar(last["y"] - updated) < np.nanvar(last["y"] - given_past)


@pytest.mark.parametrize("dates_as_days", [False, True])
def test_times_of_day_never_reach_into_another_day(dates_as_days):
    at = pd.to_datetime([f"2024-03-0{day} {hour}:00" for day in (1, 2) for hour in (9, 10, 12)])
    table = pd.DataFrame({"id": 1, "at": at, "x": [1.0, 2, 3, 4, 5, 6], "y": range(6)})
    request = TimeRequest("clock")
    _, rows, _ = learn_encoder("y ~ lag(x) + recent(x, '3h') | at", table, "id", request, dates_as_days)
    assert rows.values[:, 1:].tolist() == [[1, 1], [2, 1.5], [4, 4], [5, 4.5]]


def test_lags_of_levels_and_of_expressions():
    table = pd.DataFrame({"id": 1, "t": range(5), "y": range(5), "a b": [1, 4, 9, 16, 25], "g": list("uvuvv")})
    encoder, rows, _ = learn_encoder("y ~ lag(g) + lag(sqrt(`a b`)) + log(lag(`a b`)) | t", table, "id")
    assert encoder.columns[0] == "lag(g)[T.v]"
    np.testing.assert_allclose(rows.values[:, 1:].T, [[0, 1, 0, 1], [1, 2, 3, 4], np.log([1, 4, 9, 16])])


def test_a_written_mean_is_the_one_that_a_fit_offers():
    offered = flcm.fit("y ~ x1 | t", data := flcm.simulate("nested", n_predictors=1).data, IDS)
    for between in ("auto", False):
        written = flcm.fit("y ~ x1 + mean(x1) | t", data, IDS, between=between)
        pd.testing.assert_frame_equal(written.effects(), offered.effects())


def test_a_written_mean_of_a_predictor_that_subjects_share_is_the_plain_one():
    data = flcm.simulate(n_predictors=3).data
    written, plain = (
        flcm.fit(f"y ~ x3 + {term} | t", data.assign(m=data.groupby("id")["x3"].transform("mean")), method="ols")
        for term in ("mean(x3)", "m")
    )
    np.testing.assert_allclose(written.coef()["estimate"], plain.coef()["estimate"], atol=1e-8)


@pytest.mark.parametrize(
    ("right", "said"),
    [
        ("lag(y) | t", "serial correlation"),
        ("x1:recent(I(y**2), 1) | t", "serial correlation"),
        ("lag(x1, 0) | t", "whole k of 1 or more"),
        ("lag(x1, -1) | t", "whole k of 1 or more"),
        ("recent(x1) | t", r"recent\(x, width\)"),
        ("recent(x1, '2h') | t", "plain numbers"),
        ("lag(lag(x1)) | t", "a column or plain arithmetic"),
        ("lag(x9) | t", "Unknown column 'x9'"),
        ("factor(x1) | t", r"write C\(x\)"),
        ("s(x1) | t", "smooth function of the time already"),
        ("x1 + (1 | id) | t", "name the subject with id"),
        ("x1 + (1 + x1 | id)", "name the subject with id"),
        ("x1 | id", "stands the time"),
    ],
)
def test_each_refusal_names_its_remedy(right, said):
    with pytest.raises(flcm.DataError, match=said):
        flcm.fit(f"y ~ {right}", DATA, IDS)
