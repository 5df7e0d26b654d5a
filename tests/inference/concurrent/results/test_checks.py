"""`Fit.check` and robust bands."""

import warnings

import numpy as np
import pandas as pd
import pytest
from diaries import dense_covariance, rich_fit
from helpers import ROOT, dense, long_check, quietly
from scipy import stats

import flcm
from flcm.inference.concurrent import jackknife


def field(design="clean", **arguments):
    return flcm.simulate(design, n_predictors=4, **arguments).data


def failures(data, formula="y ~ x1 + x2 + x3 + x4 | t", **arguments):
    """The fit, and the warning of each check that fails."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = flcm.fit(formula, data, **arguments)
    messages = [str(own.message) for own in caught if own.category is flcm.AssumptionWarning]
    assert set(messages) <= set(fit.overview().notes)
    return fit, dict(zip(fit.check().query("~holds")["assumption"], messages, strict=True))


@pytest.mark.parametrize("method", ["vb", "ols", "pspline"])
def test_robust_bands_are_those_of_refitting_without_each_subject(monkeypatch, method):
    monkeypatch.setattr(jackknife, "_MOST_LEVERAGE", 1.0)
    if method == "vb":
        fit = rich_fit(prior="published", v0=0.01, select=False)
        (y, x, _), covariance = dense(fit.problem), dense_covariance(fit)
        penalty = np.eye(x.shape[1]) / (100 * fit.model.estimate.noise_variance)
    else:
        options = {"smoothing": 3.0} if method == "pspline" else {}
        fit = quietly(flcm.fit, "y ~ x1 | t", field(n_subjects=8), method=method, n_basis=5, **options)
        (y, x, _), covariance = dense(fit.problem), fit.model.estimate.noise_variance * np.eye(fit.n_rows)
        differences = np.diff(np.eye(5), 2, axis=0)
        penalty = np.kron(np.eye(2), options.get("smoothing", 0) * differences.T @ differences) / covariance[0, 0]

    def solved(kept):
        weighted = np.linalg.solve(covariance[kept][:, kept], x[kept]).T
        inverse = np.linalg.inv(weighted @ x[kept] + penalty)
        return inverse @ weighted @ y[kept], inverse

    mean, inverse = solved(slice(None))
    changes = np.array([solved(fit.rows.subject != subject)[0] - mean for subject in range(fit.n_subjects)])
    curve = list(fit.model.curves(fit.time_quantiles[::20]).items())[1]
    scale = (changes.T @ changes + inverse @ penalty @ inverse)[np.ix_(curve[1].coordinates, curve[1].coordinates)]
    half = stats.t(fit.n_subjects - 1).isf(0.025) * np.sqrt((curve[1].weights @ scale * curve[1].weights).sum(axis=1))
    band = fit.coef(fit.time_quantiles[::20], robust=True, terms=curve[0])
    # Under q(B) the fit's own weights differ a little from those at its mean.
    np.testing.assert_allclose(band["upper"] - band["estimate"], half, rtol=0.05 if method == "vb" else 1e-6)
    wider = fit.coef(fit.time_quantiles[::20], robust=True, terms=curve[0], band="simultaneous")
    assert (wider["upper"] > band["upper"]).all()


@pytest.mark.parametrize("method", ["vb", "cavi", "supplement"])
def test_slopes_that_the_residual_lacks_fail_the_bands(method):
    options = {"v0": 0.01} if method == "supplement" else {}
    fit, failed = failures(field("slopes", n_rows=150), method=method, residual="components", select=False, **options)
    assert "slopes differ" in failed["bands agree with leaving out subjects"] and "residual='auto'" in "".join(
        failed.values()
    )
    band = fit.coef([0.5], robust=True, terms="x2").iloc[0]
    assert (band["upper"] - band["lower"]) / 4 == pytest.approx(0.35 / np.sqrt(60), rel=0.45)


def test_serial_correlation_that_is_left():
    data = field("serial", n_subjects=20)
    assert (
        "serial correlation of 0." in failures(data, residual="components", n_basis=8)[1]["no serial correlation left"]
    )
    assert "no serial correlation left" not in failures(data)[1] | failures(data, method="ols")[1]


@pytest.mark.parametrize("method", ["vb", "pspline"])
def test_an_outlier_is_named_by_row_and_value_unless_the_data_are_left_out(method, tmp_path):
    data = field()
    data.loc[3, "x2"], data.loc[700, "y"] = np.nan, 987.25
    fit, failed = failures(data, method=method)
    assert "row 701 (987.25, " in failed["no gross outliers"]
    fit.save(tmp_path / "fit.nc", data=False)
    assert (
        not (shared := flcm.load(tmp_path / "fit.nc")).check()["holds"].all()
        and "987.25" not in shared.check().to_string()
    )
    assert "(987.25" not in flcm.report(fit, tmp_path / "page.html", data=False).read_text(encoding="utf-8")


def test_a_missing_code_in_a_predictor():
    data = field()
    data.loc[9, "x1"] = -999
    assert "x1 in row 10 (-999)" in failures(data)[1]["no gross outliers"]


def test_a_subject_that_dominates():
    data = field()
    own = data["id"] == 7
    data.loc[own, "x2"] *= 8
    data.loc[own, "y"] -= data["x2"]
    assert "leaving out id 7 moves x2" in failures(data, residual="components", select=False)[1]["no dominant subject"]


def test_a_column_that_groups_the_subjects():
    data = field("nested", n_subjects=25).rename(columns={"id": "person"})
    data = data.assign(id=data["person"] * 100 + data["day"], notes=[[]] * len(data))
    assert "id=['person', 'id']" in failures(data)[1]["subjects are independent"]
    assert "subjects are independent" not in failures(data, id=["person", "day"])[1]


def test_an_effect_that_comes_late():
    data = field("serial", n_subjects=80)
    data["y"] += 3 * data.groupby("id")["x4"].shift(8, fill_value=0.0)
    assert "recent past of x4" in failures(data)[1]["effects are immediate"]


def test_a_fit_of_version_1_is_checked_from_its_rows():
    fit = flcm.load(
        next(path for path in sorted((ROOT / "tests" / "saved").glob("v1-fit*.nc")) if flcm.load(path).has_rows)
    )
    assert fit.checks is None and len(fit.check()) == 8 and set(fit.residual_parts["part"]) <= {"components", "noise"}


@pytest.mark.parametrize(
    ("design", "arguments", "n"),
    [
        ("clean", {}, 20),
        *(long_check(design, {}, 100) for design in ("goldsmith-schwartz", "slopes", "nested", "serial", "spread")),
        *(long_check("goldsmith-schwartz", {"method": method}, 100) for method in ("cavi", "ols", "pspline")),
        long_check("goldsmith-schwartz", {"method": "supplement", "v0": 0.01}, 100),
    ],
)
def test_data_from_the_model_seldom_fail(design, arguments, n):
    sims = (flcm.simulate(design, seed=seed, n_predictors=4) for seed in range(n))
    failed = pd.Series(
        [not quietly(flcm.fit, sim.formula, sim.data, sim.id, **arguments).check()["holds"].all() for sim in sims]
    )
    assert failed.sum() <= stats.binom(n, 0.05).isf(1e-4)
