"""The entry point: awkward data that must work, and bad input that must be named."""

import numpy as np
import pytest
from helpers import quietly, shared

import flcm
from flcm.comparisons.designs.real import REAL_DESIGNS
from flcm.support import progress

METHODS = [{}, {"method": "supplement", "v0": 0.01}, {"method": "cavi"}]


def test_missing_rows_are_counted_by_column(frame):
    frame.loc[[0, 1], "x1"] = np.nan
    frame.loc[[1, 5], "y"] = np.nan
    frame["unused"] = np.nan
    with pytest.warns(flcm.DataWarning, match=r"Dropped 3 rows .*y: 2, x1: 2"):
        fit = flcm.fit("y ~ x1 + x2 | t", frame)
    assert fit.n_rows == len(frame) - 3 and "Dropped 3 rows" in fit.summary()


def test_a_constant_predictor_is_left_out(frame):
    with pytest.warns(flcm.DataWarning, match="constant.*site, dose"):
        fit = flcm.fit("y ~ x1 + site + dose | t", frame.assign(site="a", dose=0.1))
    assert list(fit.inclusion.index) == ["x1"]
    assert fit.predict(frame).notna().all()


@pytest.mark.parametrize("arguments", [*METHODS, {"method": "supplement", "v0": [0.01, 0.1]}], ids=str)
def test_ties_rare_predictors_and_one_row_subjects(frame, arguments):
    frame["t"] = np.where(frame["t"] < 0.4, 0, frame["t"].round(1))
    frame["rare"] = (frame.index < 2) * 1
    frame["age"] = frame["id"] % 9
    frame = frame[(frame["id"] > 15) | ~frame["id"].duplicated()].sample(frac=1, random_state=0)
    fit = flcm.fit("y ~ . | t", frame, **arguments)
    assert fit.converged and fit.coef([0.6], terms="x3")["lower"].item() > 0.5
    assert np.isfinite(fit.coef().iloc[:, 1:]).all().all() and np.isfinite(fit.predict(frame)).all()


@pytest.mark.parametrize("arguments", METHODS, ids=str)
def test_every_subject_may_have_one_row(frame, arguments):
    assert "x3" in quietly(flcm.fit, "y ~ . | t", frame.assign(id=frame.index), **arguments).selected


def test_an_almost_exact_response(frame):
    frame["y"] = 2 * frame["x1"] + 0.01 * frame.pop("x6")
    fit = flcm.fit("y ~ . | t", frame)
    assert fit.selected == ["x1"] and fit.sigma == pytest.approx(0.01, rel=0.15)


def test_the_intercept_alone(frame):
    fit = flcm.fit("y ~ 1 | t", frame)
    assert fit.selected == [] and set(fit.coef()["term"]) == {"Intercept"} and "0 of 0" in fit.summary()


def test_the_input_is_not_changed(frame):
    before = frame.copy()
    flcm.fit("y ~ . | t", frame).predict(frame, history=frame)
    assert frame.equals(before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(x1=d["x1"].astype(object).mask(d.index == 7, "high")), "'x1'.*'high' in row 7"),
        (lambda d: d.assign(x2=d["x2"].mask(d.index == 9, np.inf)), "'x2' is infinite in row 9"),
        (lambda d: d.assign(t=d["t"].mask(d.index == 9, -np.inf)), "'t' is infinite"),
        (lambda d: d.assign(y=3.0), "response 'y' is constant"),
        (lambda d: d.assign(t=(d["t"] * 2).round()), "Too few distinct times"),
        (lambda d: d[d["id"] < 3], "Too few subjects"),
        (lambda d: d.assign(x1=np.nan), "No row is complete.*x1"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.rename(columns={"id": "ID"}), "Did you mean 'ID'"),
        (lambda d: d.rename(columns={"x2": "x1"}), "more than one column named x1"),
        (lambda d: d.to_numpy(), "data frame"),
        (lambda d: "nowhere.csv", "nowhere.csv"),
    ],
)
def test_bad_data(frame, change, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.fit("y ~ . | t", change(frame), id="id")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"method": "supplement", "prior": "adaptive"}, "published prior only"),
        ({"keep": ["x11"]}, "Did you mean 'x1'"),
        ({"n_basis": 3}, "at least 4"),
        ({"n_basis": 5, "n_components": 6}, "exceeds"),
        ({"n_components": -1}, "at least 0"),
        ({"prior": "published", "v0": 0}, "above 0"),
        ({"prior": "published", "v0": 200}, "below 100"),
        ({"v1": 10}, "learns its slab"),
        ({"standardize": "yes"}, "standardize"),
        ({"domain": (0.2, 1)}, "does not hold"),
        ({"max_itr": 5}, "Did you mean 'max_iter'"),
        ({"draws": 5}, "option for method 'vb'"),
        ({"prior": "published", "folds": 100}, "Too few subjects for 100-fold"),
    ],
)
def test_bad_arguments(frame, arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.fit("y ~ . | t", frame, **arguments)


def test_long_work_shows_a_bar_when_asked(frame, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    flcm.fit("y ~ x1 | t", frame, method="supplement", v0=[0.01, 0.1])
    assert not capsys.readouterr().err
    flcm.fit("y ~ x1 | t", frame, method="supplement", v0=[0.01, 0.1], progress=True)
    assert "Cross-validating" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "term"), [("pbcseq", "log(ast)"), ("ema", "sad"), ("macs", "mean(packs)")])
def test_real_data(name, term):
    design = REAL_DESIGNS[name]
    fit = quietly(flcm.fit, design.formula(), shared(design.file), design.id)
    assert fit.converged and term in fit.selected
