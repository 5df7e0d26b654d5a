from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from scipy import signal
from scipy.special import ndtr, ndtri

import flcm
from flcm.comparisons.measures import by_half, moment_errors, overlaps, with_standard_error
from flcm.comparisons.verdicts import borrowing, differences, verdict


@pytest.fixture(scope="module")
def comparison(sim):
    return flcm.compare("y ~ . | t", sim.data, id="id", methods=["cavi", "vb"])


def test_overlap_of_known_laws():
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, 50_000, 3))
    np.testing.assert_allclose(overlaps(first, second + np.array([0, 1, 9]))[0], [1, 2 * ndtr(-0.5), 0], atol=0.025)
    assert overlaps(first * (rng.random((50_000, 3)) < 0.3), 0 * second)[0] == pytest.approx(0.7, abs=0.06)


def test_moment_errors_are_in_the_references_sds(frame):
    """Least squares is equivariant: with the response 3 y + 2 x1, the effect is 3 beta + 2 and its SD triples."""
    exact, other = (
        flcm.fit("y ~ x1 | t", data, method="ols") for data in (frame, frame.assign(y=3 * frame["y"] + 2 * frame["x1"]))
    )
    times = np.linspace(0.1, 0.9, 5)
    curve, (error, ratio) = exact.coef(times, terms="x1"), moment_errors(other, exact, ["x1"], times)
    sd = (curve["upper"] - curve["estimate"]) / ndtri(0.975)
    np.testing.assert_allclose(error, np.abs(2 * curve["estimate"] + 2) / sd, rtol=1e-6)
    np.testing.assert_allclose(ratio, 3)


def test_the_table_measures_each_engine_against_the_reference(comparison):
    table = comparison.table
    assert list(table.index) == ["gibbs", "cavi", "vb"] and table["converged"].all()
    assert table.loc["gibbs", ["mean_error", "sd_ratio", "overlap", "inclusion_error"]].tolist() == pytest.approx(
        [0, 1, 1, 0]
    )
    assert table.loc["vb", "mean_error"] < 0.1 and table.loc["vb", "overlap"] > 0.9
    assert table.loc["cavi", "sd_ratio"] < table.loc["vb", "sd_ratio"]  # mean field is too sure
    assert table["k_hat"].notna().tolist() == table["ess_per_second"].isna().tolist() == [False, True, True]
    assert len({(fit.n_basis, fit.n_components) for fit in comparison.fits.values()}) == 1
    assert "cavi cannot use a point-mass spike" in comparison.summary()


def test_every_figure_draws(comparison, tmp_path):
    for kind in flcm.plot_kinds(comparison):
        assert all(axes.has_data() for axes in flcm.plot(comparison, kind).axes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["ols"]}, "Bayesian"),
        ({"methods": ["vb:x"]}, "variants"),
        ({"methods": ["vb"], "guide": "diagonal"}, "guide"),
    ],
)
def test_bad_requests(frame, arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.compare("y ~ . | t", frame, **arguments)


def test_the_summary_opens_with_verdicts_that_name_what_differs(frame):
    frame["arm"] = np.random.default_rng(0).standard_normal(61)[frame["id"]]
    frame["y"] += frame["arm"]
    comparison = quietly(flcm.compare, "y ~ x1 + x2 + x3 + arm | t", frame, methods=["vb", "cavi"], chains=2)
    assert list(comparison.overview().facts)[:2] == ["Verdict on vb", "Verdict on cavi"]
    assert comparison.verdicts["vb"] == "Trust its selection, its inclusion probabilities, its estimates and its bands."
    assert "Its bands differ for" in comparison.verdicts["cavi"] and "arm (0." in comparison.verdicts["cavi"]
    assert "band" in comparison.by_term.set_index(["method", "term"])["differs"]["cavi", "arm"]
    assert "arm" in [label.get_text() for label in flcm.plot(comparison, "terms").axes[0].get_yticklabels()]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"inclusion": 0.4}, ["selection", "inclusion"]),
        ({"inclusion": 0.4, "inclusion_se": 0.11}, []),
        ({"inclusion": 0.8}, ["inclusion"]),
        ({"mean_error": 0.3}, ["estimate"]),
        ({"sd_ratio": 0.8}, ["band"]),
        ({"sd_ratio": 1.25}, ["band"]),
        ({"sd_ratio": 0.8, "sd_ratio_se": 0.05}, []),
    ],
)
def test_a_difference_counts_only_beyond_its_monte_carlo_error(change, expected):
    row = {"term": "x", "inclusion": 0.6, "reference_inclusion": 0.6, "mean_error": 0.0, "sd_ratio": 1.0}
    table = pd.DataFrame([row | dict.fromkeys(["inclusion_se", "mean_error_se", "sd_ratio_se"], 0.01) | change])
    assert list(differences(table).columns[differences(table).iloc[0]]) == expected
    assert verdict(table, True, False).startswith("The reference has NOT converged")


def test_the_monte_carlo_errors_match_the_spread_between_autocorrelated_runs():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4000, 600)), axis=0)
    figure, error = with_standard_error(np.sqrt(by_half(draws**2) - by_half(draws) ** 2))
    assert error.mean() == pytest.approx(figure.std(), rel=0.15)


def test_the_reference_runs_on_unless_its_length_is_given(comparison, frame):
    assert comparison.fits["gibbs"].settings.options["max_draws"] == 4000
    assert (comparison.table.loc["vb", ["mean_error_se", "sd_ratio_se", "overlap_se"]] > 0).all()
    short = quietly(flcm.compare, "y ~ x1 | t", frame, methods="vb", draws=8, chains=2, warmup=5)
    assert short.draws["gibbs"].shape[0] == 16 and "provisional" in short.summary()


def test_a_verdict_gives_no_credit_for_what_an_engine_was_given(default_fit):
    row = {"term": "x", "inclusion": 1.0, "reference_inclusion": 1.0, "mean_error": 0.0, "sd_ratio": 1.0}
    table = pd.DataFrame([row | dict.fromkeys(["inclusion_se", "mean_error_se", "sd_ratio_se"], 0.01)])

    def said(method, prior="adaptive", **options):
        fit = replace(default_fit, settings=replace(default_fit.settings, method=method, prior=prior, options=options))
        return verdict(table, True, True, *borrowing(fit))

    for text in (said("svi", init="vb"), said("cavi")):
        assert text == "Trust its estimates and its bands. It took its model from vb, so its selection is not its own."
    for text in (said("vb"), said("cavi", "published"), said("nuts", indicators="summed")):
        assert text == "Trust its selection, its inclusion probabilities, its estimates and its bands."
    assert "shares Gibbs's draws of the indicators" in said("nuts", indicators="collapsed")
    assert said("svi", init="empty").startswith("Trust its selection") and "as vb" in said("svi", init="empty")
