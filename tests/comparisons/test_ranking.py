"""Fits that kept different rows are never ranked in silence."""

import gc
import warnings

import numpy as np
import pytest
from helpers import quietly, run

import flcm

FULL, OTHER = "y ~ x1 + x2 + x3 | t", "y ~ x2 + x3 + junk | t"


@pytest.fixture(scope="module")
def data():
    data = flcm.simulate(n_predictors=3, n_subjects=40, seed=11).data
    return data.assign(
        junk=np.where(np.arange(len(data)) % 5, np.random.default_rng(0).standard_normal(len(data)), np.nan)
    )


@pytest.fixture(scope="module")
def fits(data):
    return {"true": flcm.fit(FULL, data), "wrong": quietly(flcm.fit, OTHER, data)}


def test_different_rows_are_refused_or_fitted_again(data, fits):
    with pytest.raises(flcm.DataError, match=r"kept different rows.*common_rows=True"):
        flcm.compare_models(fits)
    with pytest.warns(flcm.FlcmWarning) as said:
        table = flcm.compare_models(fits, common_rows=True)
    assert "compared on the" in str(said[0].message)
    assert list(table.index) == ["true", "wrong"] and (table["n_rows"] == len(data.dropna())).all()
    direct = quietly(flcm.fit(FULL, data.dropna(), domain=fits["true"].domain).loo)
    gaps = quietly(fits["wrong"].loo).pointwise["elpd"] - direct.pointwise["elpd"]
    expected = [gaps.sum(), np.sqrt(40) * gaps.std(ddof=0)]
    np.testing.assert_allclose(table.loc["wrong", ["difference", "difference_se"]].astype(float), expected, rtol=1e-6)


def test_the_same_rows_are_recognised_in_any_order(data, fits):
    shuffled = flcm.fit("y ~ x1 | t", data.sample(frac=1, random_state=0))
    assert list(quietly(flcm.compare_models, [shuffled, fits["true"]]).index) == [FULL, "y ~ x1 | t"]


def test_equally_many_but_other_rows_are_noticed(data):
    with pytest.raises(flcm.DataError, match="kept different rows"):
        flcm.compare_models({"a": flcm.fit(FULL, data.iloc[1:]), "b": flcm.fit(FULL, data.iloc[:-1])})


def test_bad_requests(data, fits):
    for given, message in [
        ([fits["true"], flcm.fit("I(2 * y) ~ x1 | t", data)], "differ in the response"),
        ([fits["true"]], "at least two"),
        ([fits["true"], fits["true"]], "same formula"),
        ([fits["true"], flcm.fit("y ~ x1 | t", data, method="ols")], "needs a posterior"),
        ([fits["true"], fits["wrong"].without_participants()], "needs the fit's rows"),
    ]:
        with pytest.raises(flcm.DataError, match=message):
            flcm.compare_models(given, common_rows=True)


def test_converting_fits_of_different_rows_warns_while_both_are_in_use(data, fits):
    def convert(fit):
        return fit.to_arviz(t=[0.5], draws=20, predictive=False)

    first, same_rows = convert(fits["true"]), convert(flcm.fit("y ~ x1 | t", data))
    with pytest.warns(flcm.DataWarning, match="az.compare cannot rank fits of different rows"):
        convert(fits["wrong"])
    del first, same_rows
    gc.collect()
    with warnings.catch_warnings(action="error", category=flcm.FlcmWarning):
        convert(fits["wrong"])


def test_the_command(fits, tmp_path, capsys):
    paths = [tmp_path / f"{name}.nc" for name in fits]
    for fit, path in zip(fits.values(), paths, strict=True):
        fit.save(path)
    status, _, errors = run(capsys, "compare-models", *paths)
    assert status == 2 and "different rows" in errors
    status, text, _ = run(capsys, "compare-models", *paths, "--common-rows", "--out", tmp_path / "table.csv")
    assert status == 0 and text.index("true.nc") < text.index("wrong.nc") and (tmp_path / "table.csv").exists()
