"""A second --id, and --residual."""

import pandas as pd
import pytest
from helpers import run

import flcm

TWO_IDS = "--formula", "y ~ . | t", "--id", "id", "--id", "day"


@pytest.fixture
def table(tmp_path):
    flcm.simulate("nested", 12, n_predictors=2, n_days=3).data.to_csv(tmp_path / "days.csv", index=False)
    return tmp_path / "days.csv"


def test_fit_takes_two_ids_and_predict_copies_them(capsys, table, tmp_path):
    assert run(capsys, "fit", table, *TWO_IDS, "--out", tmp_path / "fit")[0] == 0
    assert flcm.load(tmp_path / "fit" / "fit.nc").model.design.encoder.ids == ("id", "day")
    assert run(capsys, "predict", tmp_path / "fit" / "fit.nc", table, "--out", tmp_path / "new.csv")[0] == 0
    assert list(pd.read_csv(tmp_path / "new.csv").columns[:3]) == ["id", "day", "t"]


def test_three_ids_are_refused(capsys, table):
    status, _, errors = run(capsys, "fit", table, *TWO_IDS, "--id", "x1")
    assert status and "at most two" in errors


@pytest.mark.parametrize(
    ("flags", "residual"),
    [([], None), (["--residual", "auto"], "auto"), (["--residual", "components, serial"], ("components", "serial"))],
)
@pytest.mark.parametrize(
    ("function", "command"),
    [("fit", ["fit"]), ("compare", ["compare"]), ("prediction_study", ["study", "prediction", "--data"])],
)
def test_the_flags_reach_the_library(capsys, monkeypatch, table, function, command, flags, residual):
    calls = []

    def record(formula, data, id, *_, **arguments):
        calls.append((id, arguments["residual"]))
        raise flcm.DataError("Seen.")

    monkeypatch.setattr(f"flcm.api.{function}", record)
    run(capsys, *command, table, *TWO_IDS, *flags)
    assert calls == [(["id", "day"], residual)]


def test_a_named_study_refuses_a_residual(capsys):
    status, _, errors = run(capsys, "study", "hard", "--residual", "auto")
    assert status and "flcm study prediction" in errors
