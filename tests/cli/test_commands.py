import io

import pandas as pd
import pytest
from helpers import run

import flcm
from flcm.cli.main import main


@pytest.fixture
def file(frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_simulate_then_fit_gives_the_librarys_numbers(capsys, tmp_path, default_fit):
    data, truth, out = tmp_path / "sim.csv", tmp_path / "truth.csv", tmp_path / "out"
    assert run(capsys, "simulate", "--n-subjects", 60, "-o", "n_predictors=6", "--out", data, "--truth", truth)[0] == 0
    status, printed, errors = run(capsys, "fit", data, "--formula", "y ~ . | t", "--id", "id", "--out", out)
    assert (status, errors) == (0, "") and "x1, x2, x3" in printed
    pd.testing.assert_frame_equal(pd.read_csv(out / "coefficients.csv"), default_fit.coef(), atol=1e-8)
    assert pd.read_csv(out / "inclusion.csv").query("selected")["term"].tolist() == ["x1", "x2", "x3"]
    assert (out / "coefficients.png").exists() and set(pd.read_csv(truth).columns) == {"term", "time", "value"}


def test_flags_reach_the_fit(capsys, file, frame):
    flags = "--method supplement --v0 0.01,0.05 --n-basis 6 --n-components 1 --standardize none --keep x5 --domain 0,1"
    printed = run(capsys, "fit", file, "--formula", "y ~ . | t", "--id", "id", *flags.split(), "-o", "folds=3")[1]
    arguments = {"v0": [0.01, 0.05], "n_basis": 6, "n_components": 1, "standardize": False, "keep": "x5", "folds": 3}
    assert printed.strip() == flcm.fit("y ~ . | t", frame, method="supplement", domain=(0, 1), **arguments).summary()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "y ~ x11 | t"], "Did you mean 'x1'"),
        (["--formula", "y ~ x1"], "| time"),
        (["--formula", "y ~ . | t", "-o", "seed=1"], "--seed"),
    ],
)
def test_bad_input_is_one_line_and_status_2(capsys, file, flags, message):
    status, printed, errors = run(capsys, "fit", file, "--id", "id", *flags)
    assert (status, printed, errors.count("\n")) == (2, "", 1) and message in errors


def test_demo(capsys, tmp_path):
    status, printed, errors = run(capsys, "demo", "--out", tmp_path)
    assert status == 0 and "312 subjects" in printed and errors.startswith("Warning: Dropped")
    assert "log(ast)" in pd.read_csv(tmp_path / "inclusion.csv").query("selected")["term"].tolist()


def test_compare(capsys, file, tmp_path):
    flags = "--id", "id", "--methods", "vb", "--draws", 50, "--chains", 1, "--out", tmp_path / "out"
    status, _, errors = run(capsys, "compare", file, "--formula", "y ~ x1 | t", *flags)
    assert status == 0 and "gibbs has NOT converged" in errors
    assert pd.read_csv(tmp_path / "out" / "comparison.csv")["method"].tolist() == ["gibbs", "vb"]


def test_benchmark(capsys, tmp_path):
    status, printed, _ = run(capsys, "benchmark", "accuracy", "--quick", "--out", tmp_path)
    assert status == 0 and "paper, I = 25" in printed
    assert pd.read_csv(tmp_path / "accuracy.csv")["found"].tolist() == [1]


def test_a_german_export_is_fitted_saved_and_predicted(capsys, frame, tmp_path, default_fit):
    table = frame.rename(columns={"x1": "=x1"}).assign(id="=" + frame["id"].astype(str))
    table.to_csv(file := tmp_path / "export.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert (
        run(
            capsys,
            "fit",
            file,
            "--formula",
            "y ~ . | t",
            "--id",
            "id",
            "--out",
            tmp_path,
            "--decimal",
            ",",
            "--no-data",
        )[0]
        == 0
    )
    assert pd.read_csv(tmp_path / "inclusion.csv")["term"][0] == "'=x1"
    assert (tmp_path / "report.html").exists() and not (tmp_path / "data.png").exists()
    status, printed, _ = run(capsys, "predict", tmp_path / "fit.nc", file, "--history", file, "--level", 0.8)
    predicted = pd.read_csv(io.StringIO(printed))
    assert status == 0 and predicted["id"][0] == "'=1"
    pd.testing.assert_frame_equal(predicted.iloc[:, 2:], default_fit.predict_interval(frame, frame, 0.8), atol=1e-7)


def test_accents_do_not_crash_an_ascii_terminal(frame, tmp_path, monkeypatch):
    frame.rename(columns={"x1": "größe"}).to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr("sys.stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with pytest.raises(SystemExit) as stop:
        main(["fit", str(tmp_path / "t.csv"), "--formula", "y ~ . | t", "--id", "id"])
    assert stop.value.code == 0 and b"x2, x3" in terminal.buffer.getvalue()


def test_curves_and_delays_get_their_files_unless_switched_off(capsys, tmp_path):
    data = flcm.simulate("delayed", 40, n_predictors=4, even=True).data.eval("y = y + x2**2 / 2")
    data.to_csv(tmp_path / "data.csv", index=False)
    command = ["fit", tmp_path / "data.csv", "--formula", "y ~ . | t", "--id", "id"]
    out = tmp_path / "out"
    assert run(capsys, *command, "--out", out)[0] == 0
    fit = flcm.load(out / "fit.nc")
    pd.testing.assert_frame_equal(pd.read_csv(out / "predictors.csv", index_col=0), fit.predictors())
    for name, x, effect in (("partial_effect", "x2", fit.partial_effect), ("lag_effect", "x3", fit.lag_effect)):
        written = pd.read_csv(out / f"{name}s.csv").query("predictor == @x")
        assert written["estimate"].tolist() == pytest.approx(effect(x)["estimate"].tolist())
        assert (out / f"{name}.png").exists()
    assert (pd.read_csv(out / "effects_given_in.csv").eval("upper - lower") > 0.01).all()
    assert "Predictors" in (out / "report.html").read_text(encoding="utf-8")
    _, printed, errors = run(capsys, *command, "--no-past", "--no-nonlinear")
    assert "past(" not in printed.partition("Checks")[0]
    assert "past(x3)" in errors and "nonlinear(x2)" in errors
