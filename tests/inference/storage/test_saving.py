import json
import pickle
import subprocess
import sys
from dataclasses import fields, replace
from typing import NamedTuple

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import ROOT, quietly
from saved_numbers import numbers

import flcm
from flcm.inference.storage import archive
from flcm.inference.storage.format import StoredRecord, stored_records

SAVED = ROOT / "tests" / "saved"
FORMULA = "exp(y / 9) ~ x1 + poly(x2, 2) + bs(x3, df=3) + site | t"


@pytest.fixture
def table():
    data = flcm.simulate("within-between", 30, n_predictors=3).data
    return data.assign(id="secret-" + data["id"].astype(str), site=np.where(data["x2"] > 1, "Zürich", "Bern"))


def lines(fit, kind):
    figure = flcm.plot(fit, kind)
    return [line.get_xydata().tolist() for axes in figure.axes for line in axes.lines]


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"method": "supplement", "v0": [0.01, 0.1]},
        {"method": "ols"},
        {"method": "gibbs", "draws": 20, "warmup": 5, "n_jobs": 1},
        {"n_components": 0},
    ],
    ids=str,
)
def test_a_loaded_fit_is_identical(table, tmp_path, arguments):
    fit = quietly(flcm.fit, FORMULA, table, **arguments)
    fit.save(tmp_path / "fit.nc")
    loaded = flcm.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary() and loaded.settings == fit.settings
    for call in (
        lambda f: f.coef(band="simultaneous"),
        lambda f: f.predict_interval(table[:9], table[9:]),
        lambda f: f.fpca.scores,
        lambda f: f.residuals(),
    ):
        pd.testing.assert_frame_equal(call(loaded), call(fit), rtol=1e-12, atol=1e-14)
    assert flcm.plot_kinds(loaded) == flcm.plot_kinds(fit)
    assert lines(loaded, "data") == lines(fit, "data")


def test_participants_can_be_left_out(table, tmp_path):
    fit = flcm.fit("y ~ x1 + x2 | t", table, method="cavi", n_basis=7)
    fit.save(tmp_path / "fit.nc", data=False)
    with xarray.open_dataset(tmp_path / "fit.nc", engine="h5netcdf") as stored:
        assert b"secret" not in stored["structure"].values.tobytes()
        assert not {fit.n_rows, fit.n_subjects} & set(stored.sizes.values())
    loaded = flcm.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.predict(table, history=table), fit.predict(table, history=table))
    assert loaded.fpca.scores is None and "residuals" not in flcm.plot_kinds(loaded)
    with pytest.warns(flcm.DataWarning, match="running means"):
        flcm.fit("y ~ x1 | t", table, method="supplement", v0=0.01).save(tmp_path / "fit.nc", data=False)


@pytest.mark.parametrize("path", sorted(SAVED.glob("v*-fit-*.nc")), ids=lambda path: path.stem)
def test_fits_saved_by_earlier_releases_open_whole(path, tmp_path):
    fit, expected = flcm.load(path), pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(
        quietly(fit.predict_interval, expected), expected[["estimate", "lower", "upper"]], rtol=1e-9
    )
    assert fit.inclusion.index[0] in fit.summary() and len(fit.residuals()) == fit.n_rows
    assert flcm.report(fit, tmp_path / "report.html").exists()


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def test_each_family_and_part_gives_the_numbers_of_the_release_that_saved_it(path, tmp_path):
    expected, old = json.loads(path.read_text()), flcm.load(path.with_suffix(".nc"))
    old.save(tmp_path / "again.nc")
    fit = flcm.load(tmp_path / "again.nc")
    assert fit.summary() == old.summary() and fit.overview().facts["Residuals"] == expected["residual"]
    for name, values in numbers(fit, pd.read_csv(SAVED / "v3-rows.csv")).items():
        # A family's LOO has a Monte Carlo part, whose draws turn with the signs that LAPACK gives to eigenvectors.
        error = 0.05 if name == "loo" and fit.family != "gaussian" else 1e-7
        np.testing.assert_allclose(values, np.array(expected[name], dtype=float), rtol=1e-5, atol=error, err_msg=name)


def test_the_format_lists_every_field_of_its_records():
    def attributes(kind):
        return set(getattr(kind, "_fields", None) or (own.name for own in fields(kind)))

    unlisted = {name: attributes(kind) ^ set(stored.values()) for name, (kind, stored) in stored_records().items()}
    # A fit keeps its thresholds by name instead, so that a file opens after one of them is gone.
    assert {name: own for name, own in unlisted.items() if own} == {"Settings": {"policy"}}


def test_a_renamed_class_and_field_read_and_write_the_same_file(monkeypatch, tmp_path):
    class Renamed(NamedTuple):
        common: object
        individual: object

    fit, table = flcm.load(SAVED / "v3-gaussian-vb.nc"), stored_records()
    fit.save(tmp_path / "fit.nc")
    renamed = StoredRecord(Renamed, {"shared": "common", "subjects": "individual"})
    with monkeypatch.context() as patch:
        patch.setattr(archive, "stored_records", lambda: table | {"Variances": renamed})
        other = flcm.load(tmp_path / "fit.nc")
        np.testing.assert_array_equal(other.model.estimate.variances.common, fit.model.estimate.variances.shared)
        other.save(tmp_path / "again.nc")
    assert flcm.load(tmp_path / "again.nc").summary() == fit.summary()


@pytest.mark.parametrize("name", ["gaussian-vb", "components-gibbs", "student-vb", "poisson-nuts"])
def test_a_fit_that_has_been_used_can_be_pickled(name):
    fit = flcm.load(SAVED / f"v3-{name}.nc")
    summary, residuals = fit.summary(), fit.residuals()
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == summary and again.residuals().equals(residuals)


def test_version_1_gains_its_engines_description():
    assert "collapsed Gibbs sampling (gibbs)" in flcm.load(SAVED / "v1-fit-gibbs.nc").summary()
    settings = flcm.load(SAVED / "v1-fit-ols.nc").settings
    assert (settings.description, settings.bayesian) == ("least squares", False)


def test_bad_files_are_named(default_fit, tmp_path):
    path = tmp_path / "fit.nc"
    default_fit.save(path)
    whole = path.read_bytes()
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    newer = path.read_bytes()
    xarray.Dataset({"a": ("x", [1])}).to_netcdf(path, engine="h5netcdf")
    flipped = whole[:-3000] + bytes(1000) + whole[-2000:]
    for content, message in [
        (whole[: len(whole) // 2], "truncated"),
        (flipped, "damaged"),
        (newer, "version 99.*Upgrade"),
        (path.read_bytes(), "not a saved flcm result"),
        (pickle.dumps({"a": 1}), "not a saved flcm result"),
        (b"", "not a saved flcm result"),
    ]:
        path.write_bytes(content)
        with pytest.raises(flcm.DataError, match=message):
            flcm.load(path)


def test_a_tampered_formula_runs_nothing(default_fit, frame, tmp_path):
    design = default_fit.model.design
    formula = replace(design.encoder.formula, time=f"np.savetxt('{tmp_path / 'made'}', t)")
    design = replace(design, encoder=replace(design.encoder, formula=formula))
    replace(default_fit, model=replace(default_fit.model, design=design)).save(tmp_path / "fit.nc")
    with pytest.raises(flcm.DataError, match="Unknown function 'savetxt'"):
        flcm.load(tmp_path / "fit.nc").predict(frame)
    assert not (tmp_path / "made").exists()


def test_a_process_killed_while_saving_leaves_the_earlier_file(default_fit, tmp_path):
    default_fit.save(tmp_path / "fit.nc")
    before = (tmp_path / "fit.nc").read_bytes()
    code = (
        "import flcm, h5netcdf, os; fit = flcm.load('fit.nc'); "
        "h5netcdf.File.close = lambda self: os._exit(9); fit.save('fit.nc', data=False)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 9
    assert (tmp_path / "fit.nc").read_bytes() == before
