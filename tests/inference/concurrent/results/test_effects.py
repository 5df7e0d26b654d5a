"""Effects, contrasts, derivatives, stretches and sets of terms."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, run, small_fit
from hypothesis import given
from hypothesis import strategies as st

import flcm
from flcm.inference.selection.sets import by_false_discoveries, credible_sets
from flcm.support.text import aligned_numbers

DATA = flcm.simulate(n_predictors=4).data
T, LIMITS = np.linspace(0.05, 0.95, 7), ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    return flcm.fit("y ~ . | t", DATA)


@pytest.fixture(scope="module")
def gibbs():
    return quietly(flcm.fit, "y ~ . | t", DATA, method="gibbs", chains=1, draws=1500)


def draws_at(fit, t, term):
    return fit.to_arviz(t=t, predictive=False)["posterior"]["beta"].sel(term=term).to_numpy()[0]


def summarised(draws):
    return np.column_stack([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])


def test_contrasts_and_derivatives_are_those_of_gibbs_draws(fit, gibbs):
    difference = draws_at(gibbs, T, "x1") - 2 * draws_at(gibbs, T, "x2")
    slope = (draws_at(gibbs, T + 1e-4, "x1") - draws_at(gibbs, T - 1e-4, "x1")) / 2e-4
    for draws, table in (
        (difference, lambda own: own.contrast({"x1": 1, "x2": -2}, T)),
        (slope, lambda own: own.coef(T, terms="x1", derivative=1)),
    ):
        np.testing.assert_allclose(table(gibbs)[LIMITS], summarised(draws), atol=1e-4)
        assert (np.abs(table(fit)[LIMITS] - summarised(draws)).max(axis=1) < 0.7 * draws.std(axis=0)).all()


def test_average_effects_are_those_of_the_draws(gibbs):
    for term in ("x1", "x4"):
        expected = summarised(draws_at(gibbs, gibbs.time_quantiles, term).mean(axis=1, keepdims=True))[0]
        np.testing.assert_allclose(gibbs.effects().loc[term, LIMITS], expected, atol=1e-9)


@pytest.mark.parametrize("options", [{"method": "supplement", "v0": 0.01}, {"method": "cavi"}, {"method": "pspline"}])
def test_the_other_methods_answer_too(options):
    fit = small_fit(n_subjects=30, **options)
    ahead, behind = (fit.coef(T + step, scale="standardized")["estimate"] for step in (1e-5, -1e-5))
    slope = fit.coef(T, scale="standardized", derivative=1)["estimate"]
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(fit.contrast({"x2": 1}, T)[LIMITS], fit.coef(T, terms="x2")[LIMITS])
    assert list(fit.effects().index) == ["x1", "x2", "x3"] and "x3" in set(fit.when()["term"])
    if fit.settings.select:
        assert "x3" in fit.select(0.05) and ["x3"] in fit.credible_sets()["terms"].tolist()
    else:
        with pytest.raises(flcm.DataError, match="no selection"):
            fit.credible_sets()


def test_stretches_are_where_the_simultaneous_band_excludes_zero(fit):
    found, bands = fit.when(0.9), fit.coef(level=0.9, band="simultaneous", terms=list(fit.inclusion.index))
    for row in bands.itertuples():
        signs = found.query("term == @row.term and start <= @row.time <= end")["sign"].tolist()
        assert signs == ([1] if row.lower > 0 else [-1] if row.upper < 0 else [])
    assert found.query("term == 'x1'")["sign"].tolist() == [1, -1]


def test_limits_are_quantiles_even_where_the_mean_lies_outside_them(fit):
    out = fit.coef(terms="x4")
    assert fit.inclusion["x4"] < 0.025 and out["estimate"].any() and not out[["lower", "upper"]].any(axis=None)


def test_effects_within_and_between_subjects_are_named():
    sim = flcm.simulate("within-between", n_predictors=3)
    fit = flcm.fit(sim.formula, sim.data)
    x = next(term for term in fit.selected if term.startswith("mean("))[5:-1]
    table, between = fit.effects()["estimate"], f"{x} (between subjects)"
    assert table[f"{x} (within subjects)"] == table[x]
    assert table[between] == pytest.approx(table[x] + table[f"mean({x})"])
    np.testing.assert_allclose(fit.coef(terms=between)[LIMITS], fit.contrast({x: 1, f"mean({x})": 1})[LIMITS])
    assert between in fit.summary() and between in "".join(axes.get_title() for axes in flcm.plot(fit).axes)
    centred = flcm.fit(sim.formula, sim.data, standardize="subject").effects()["estimate"]
    assert centred[between] == centred[f"mean({x})"] == pytest.approx(table[between], abs=0.2)


def test_terms_that_stand_in_for_each_other_share_a_set():
    twin = DATA["x3"] + 1e-3 * np.random.default_rng(0).normal(size=len(DATA))
    sets = quietly(flcm.fit, "y ~ . | t", DATA.assign(twin=twin)).credible_sets()
    assert sorted(map(sorted, sets["terms"])) == [["twin", "x3"], ["x1"], ["x2"]]


@given(st.integers(0, 10**6), st.floats(0.5, 0.99))
def test_sets_and_lists_against_a_listed_posterior(seed, level):
    rng = np.random.default_rng(seed)
    inside, weights = rng.random((12, 7)) < rng.random(7), rng.dirichlet(np.full(12, 0.4))
    inclusion = weights @ inside
    sets = credible_sets(inclusion, inside, weights, level)
    for members, probability in sets:
        assert probability == pytest.approx(weights @ inside[:, members].any(axis=1)) and probability > level - 1e-9
    used = [term for members, _ in sets for term in members]
    assert len(used) == len(set(used)) and set(np.flatnonzero(inclusion > level + 1e-9)) <= set(used)
    ranked = np.sort(inclusion)[::-1]
    longest = max([0, *(k for k in range(1, 8) if np.mean(1 - ranked[:k]) <= 1 - level)])
    np.testing.assert_array_equal(inclusion[by_false_discoveries(inclusion, 1 - level)], ranked[:longest])


def test_unrelated_doubtful_terms_are_not_pooled():
    inside = np.array([[a, b] for a in (True, False) for b in (True, False)])
    assert credible_sets(np.full(2, 0.8), inside, np.array([0.64, 0.16, 0.16, 0.04]), 0.95) == []


@pytest.mark.parametrize(
    ("values", "width", "expected"),
    [
        ([1.04, 0.942, 1.13], 0.188, ["1.04", "0.94", "1.13"]),
        ([-0.0001, -0.02, 0.0], 0.02, ["0.000", "-0.020", "0.000"]),
        ([1234.5, 1000.2, 1500.9], 500.7, ["1234", "1000", "1501"]),
        ([2.5e-8, 1e-8, 4e-8], 3e-8, ["2.5e-08", "1.0e-08", "4.0e-08"]),
    ],
)
def test_a_rows_numbers_have_the_same_digits(values, width, expected):
    assert aligned_numbers(values, width) == expected


def test_an_effect_that_changes_sign_shows_its_range(fit):
    table, curve = fit.overview().table.set_index("term"), fit.coef(fit.time_quantiles, terms="x1")["estimate"]
    assert table.loc["x1", "average effect"] == f"from {curve.min():.2f} to {curve.max():.2f}"
    assert table.loc["x3", "95% interval"] != "changes sign"


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (DATA.assign(g=np.where(DATA.index % 200, "a", "b")), r"g\[T.b\] \(4 rows\)"),
        (DATA.assign(g=np.where(DATA.index % 200, "b", "a")), r"reference level of g \(4 rows\)"),
        (DATA[~DATA["t"].between(0.3, 0.7)], r"the time between 0\.[23]\d* and 0\.7"),
    ],
)
def test_too_few_rows_for_a_curve(data, said):
    with pytest.warns(flcm.AssumptionWarning, match=said):
        flcm.fit("y ~ . | t", data)


def test_the_standardised_data_and_the_splines_give_the_fitted_values():
    fit = small_fit(method="supplement", v0=0.01)
    table, terms = fit.standardized_data(), ["x1", "x2", "x3"]
    functions = fit.spline_basis(table["t"]) @ fit.spline_coefficients()
    errors = table["y"] - (table[terms].to_numpy() * functions[terms].to_numpy()).sum(axis=1)
    np.testing.assert_allclose(errors, fit.residual_table()["residual"])


def test_the_command_writes_every_answer(fit, tmp_path, capsys):
    DATA.to_csv(tmp_path / "a.csv", index=False)
    flags = "--contrast", "x1=1; x2=-2", "--fdr", 0.01, "--figure-format", "svg", "--out", tmp_path
    assert run(capsys, "fit", tmp_path / "a.csv", "--formula", "y ~ . | t", "--id", "id", *flags)[0] == 0
    tables = {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    np.testing.assert_allclose(tables["contrasts"][LIMITS], fit.contrast({"x1": 1, "x2": -2})[LIMITS], atol=1e-6)
    np.testing.assert_allclose(tables["derivatives"][LIMITS], fit.coef(derivative=1)[LIMITS], atol=1e-5)
    np.testing.assert_allclose(tables["effects"][LIMITS], fit.effects()[LIMITS], atol=1e-6)
    np.testing.assert_allclose(tables["when"]["end"], fit.when()["end"], atol=1e-6)
    assert set(tables["selection"]["term"]) == set(tables["credible_sets"]["terms"]) == {"x1", "x2", "x3"}
    assert (tmp_path / "heat_map.svg").read_text().startswith("<?xml")


def test_the_effect_between_subjects_is_in_when_either_of_its_terms_is():
    own = DATA.groupby("id")["x4"].transform("mean")
    fits = (
        quietly(flcm.fit, "y ~ x1 + x2 + x3 + x4 + mean(x4) | t", DATA.assign(y=DATA["y"] + size * own), n_components=0)
        for size in np.arange(0.0, 6.0, 0.1)
    )
    fit = next(fit for fit in fits if fit.inclusion["mean(x4)"] > 0.5)
    states, weights = fit.model.estimate.models
    either = weights @ (states[:, 4:] > 0).any(axis=1)
    assert fit.effects().loc["x4 (between subjects)", "inclusion"] == pytest.approx(either, abs=0.02)
