import numpy as np
import pandas as pd
import pytest
from diaries import rich_fit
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
        "n_basis",
        "n_components",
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
    assert list(result.fits)[:5] == ["as fitted", "v0=0.01", "v0=0.09", "v1=10", "v1=1e+03"]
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
        ({"n_basis": [(6, 8)]}, "must be numbers"),
        ({"without": 3}, "part of this fit"),
        ({"without": []}, "empty"),
        ({"method": "ols"}, "has no prior"),
    ],
)
def test_bad_requests(default_fit, arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        quietly(flcm.sensitivity, default_fit, **arguments)


def test_the_basis_the_components_and_the_parts_are_varied(tmp_path, capsys):
    fit = rich_fit(n_basis=6, n_components=1)
    fits = quietly(flcm.sensitivity, fit, n_basis=[4], n_components=[0, 2], without=["serial", "spread"]).fits
    assert (
        fits["n_basis=4"].n_basis == 4
        and fits["n_basis=4"].model.estimate.parts.names == fit.model.estimate.parts.names
    )
    assert [fits[f"n_components={count}"].model.estimate.n_components for count in (0, 2)] == [0, 2]
    for part in ("serial", "spread"):
        assert set(fit.model.estimate.parts.names) - set(fits[f"without {part}"].model.estimate.parts.names) == {part}
    with pytest.raises(flcm.DataError, match="slopes"):
        flcm.sensitivity(fit, without="slope")


def test_a_selection_that_rests_on_the_residual_is_named_as_such():
    """Each subject responds to x, but on average hardly at all."""
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(2400), 200)
    x, slopes = rng.normal(size=2400), 0.2 + np.linspace(-1.5, 1.5, 12)
    fit = flcm.fit(
        "y ~ x | t", pd.DataFrame({"id": subject, "t": t, "x": x, "y": slopes[subject] * x + rng.normal(size=2400)})
    )
    facts = flcm.sensitivity(fit, without="slopes", slab_scale=[2]).overview().facts
    assert (
        facts["Depends on the basis or the residual"] == "x" and facts["Depends on the prior"] == "no term's selection"
    )
