"""Comparisons and studies of days within subjects."""

import pandas as pd
import pytest
from helpers import quietly

import flcm
from flcm.comparisons.studies.papers.prediction import prediction_protocol

SMALL = {"n_subjects": 12, "n_predictors": 2, "n_days": 3}
SHOWN = {"quick": True, "sizes": 8, "single": "x1", "contrast": "x2"}


@pytest.fixture(scope="module")
def nested():
    return flcm.simulate("nested", **SMALL)


def test_splits_keep_a_subjects_days_together(nested):
    split = prediction_protocol(nested.formula, nested.data, ["id", "day"], **SHOWN).design(0, 8)
    assert split.id == ("id", "day")
    assert (len(split.data), len(split.validation)) == (8 * 18, 4 * 18)
    assert not set(split.data["id"]) & set(split.validation["id"])


def test_splits_keep_the_days_that_dates_gave(nested):
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(nested.data["day"] + nested.data["t"], unit="D")
    data = nested.data.drop(columns="day").assign(t=stamps)
    split = prediction_protocol(nested.formula, data, "id", time_rule="clock", **SHOWN).design(0, 8)
    assert split.id == ("id", "date")
    assert set(split.data["date"]) == {"2024-01-02", "2024-01-03", "2024-01-04"}


def test_the_residual_goes_to_the_default_engines_alone(nested):
    for residual, expected in ((None, {}), ("components", {"default": "components"})):
        protocol = prediction_protocol(nested.formula, nested.data, nested.id, default={"residual": residual}, **SHOWN)
        for engines in (protocol.engines, protocol.whole.engines):
            given = {name: getattr(engine, "keywords", {}).get("residual") for name, engine in engines.items()}
            assert {name: value for name, value in given.items() if value} == expected


def test_compare_and_the_named_study_fit_the_days(nested):
    comparison = quietly(flcm.compare, nested.formula, nested.data, ["id", "day"], ["vb"], reference="vb")
    assert comparison.fits["vb"].model.design.encoder.ids == ("id", "day")
    result = flcm.study("nested", replicates=1, cases=[SMALL], n_jobs=1)
    assert result.failures.empty and not result.table.empty


def test_whitening_keeps_the_days_apart():
    """On a common grid, merging a subject's days would average away a predictor that alternates between them."""
    data = flcm.simulate("covariance", 60, n_times=8, structure="compound").data
    data = data.assign(day=data["id"] % 2, series=data["id"], id=(data["id"] - 1) // 2)
    covariance = flcm.cholesky_covariance(data, "y", "t", id="series")
    days, series = (
        quietly(flcm.fit, "y ~ x | t", data.assign(x=data["day"]), id, method="ols", prewhiten=covariance).coef()
        for id in (["id", "day"], "series")
    )
    pd.testing.assert_series_equal(days["estimate"], series["estimate"])
