import numpy as np
import pandas as pd
import pytest
from helpers import quietly, run, small_fit

import flcm

WEAK = {"n_subjects": 25, "n_predictors": 6, "signal": 0.3, "residual": "components"}


@pytest.fixture(scope="module")
def result():
    return flcm.sensitivity(small_fit(**WEAK))


def test_each_prior_gives_what_a_fit_under_it_gives(result):
    first = result.fits["as fitted"]
    direct = small_fit(**WEAK, slab_scale=4, n_basis=first.n_basis, n_components=first.n_components)
    np.testing.assert_allclose(result.inclusion["slab_scale=4"], direct.inclusion, atol=0.04)
    assert {name.partition("=")[0] for name in result.fits} == {
        "as fitted",
        "expected_terms",
        "slab_scale",
        "shape_chances",
    }
    row = result.effects.set_index(["prior", "term"]).loc["slab_scale=4", result.terms[0]]
    average = direct.coef(first.time_quantiles, terms=result.terms[0])["estimate"].mean()
    assert (
        row["estimate"] == pytest.approx(average, abs=0.01)
        and row["lower"] <= average <= row["upper"]
        and row["shift"] > 0
    )


def test_a_selection_that_rests_on_the_prior_is_named(default_fit):
    fit = small_fit(**WEAK)
    extreme = flcm.sensitivity(fit, expected_terms=[1e-4, 5.9999])
    chosen = [set(own.selected) for own in extreme.fits.values()]
    assert set(extreme.fragile) == set.union(*chosen) - set.intersection(*chosen) != set()
    assert all(term in extreme.overview().facts["Depends on the prior"] for term in extreme.fragile)
    assert flcm.sensitivity(default_fit, shape_chances=(0.6, 0.3, 0.1)).fragile == []


def test_the_published_prior_varies_its_spike_and_slab():
    result = flcm.sensitivity(small_fit(n_subjects=30, method="supplement", v0=0.03), method="vb")
    assert list(result.fits) == ["as fitted", "v0=0.01", "v0=0.09", "v1=10", "v1=1e+03"]
    assert {(fit.method, fit.prior) for fit in result.fits.values()} == {("vb", "published")}


def test_figures_report_and_command(result, tmp_path, capsys):
    result.fits["as fitted"].save(tmp_path / "fit.nc")
    arguments = "--slab-scale", "4", "--shape-chances", "0.6,0.3,0.1", "--out", tmp_path
    status, text, _ = run(capsys, "sensitivity", tmp_path / "fit.nc", *arguments)
    assert status == 0 and "Always selected" in text
    written = pd.read_csv(tmp_path / "inclusion.csv", index_col="term")
    np.testing.assert_allclose(written, result.inclusion[written.columns], atol=1e-9)
    assert {"inclusion.png", "coefficients.png", "effects.csv", "report.html"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_a_fit_without_predictors(frame):
    result = flcm.sensitivity(quietly(flcm.fit, "y ~ 1 | t", frame), slab_scale=2)
    assert result.fragile == [] and "no term" in result.summary() and flcm.plot_kinds(result) == ["coefficients"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"v1": 10}, "constant of the adaptive prior"),
        ({"slab_scale": [1, -1]}, "slab_scale must be"),
        ({"slab_scale": []}, "empty"),
        ({"v0": "cv"}, "must be numbers"),
        ({"method": "ols"}, "has no prior"),
    ],
)
def test_bad_requests(default_fit, arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        quietly(flcm.sensitivity, default_fit, **arguments)
