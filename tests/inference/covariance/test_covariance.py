from math import factorial

import cvxpy
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, quietly, run, shared, small_fit
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.covariance import ledoit_wolf

import flcm
from flcm.comparisons.benchmarks.covariance import cattle
from flcm.comparisons.covariances import CovarianceComparison, _log_density
from flcm.comparisons.designs.covariance import STRUCTURES, entropy_loss
from flcm.inference.covariance.autoregression import Normal, fit_log_variance, regressors, solve
from flcm.inference.covariance.banding import SecondStage
from flcm.inference.covariance.result import variance_columns
from flcm.inference.covariance.series import Series
from flcm.models.covariance.surface import Surface


@pytest.fixture(scope="module")
def study():
    return flcm.simulate("covariance", structure="nonstationary")


@pytest.fixture(scope="module")
def fit(study):
    return flcm.cholesky_covariance(study.data, value="y", time="t", id="id")


@pytest.fixture(scope="module")
def small():
    """Four subjects of five times: 40 pairs, but only 16 regressions."""
    rng, subject, u = np.random.default_rng(0), np.repeat(np.arange(4), 5), np.tile([0, 0.15, 0.4, 0.8, 1], 4)
    series, y, variance = Series.of(subject, u), rng.standard_normal(20), 0.5 + rng.random(20)
    later, earlier = map(np.concatenate, zip(*series.pairs(), strict=True))
    lag, midpoint = u[later] - u[earlier], (u[later] + u[earlier]) / 2
    surface = Surface("spline", 2, np.unique(lag), np.unique(midpoint))
    return (
        surface,
        Normal.of(regressors(surface, series, u, y), y, variance),
        lag,
        midpoint,
        np.eye(20)[:, later] * y[earlier],
        y,
        variance,
    )


def test_the_reduced_solver_is_the_exact_representer_solution(small):
    surface, normal, lag, midpoint, z, y, variance = small
    bernoulli = {1: [1, -0.5], 2: [1, -1, 1 / 6], 4: [1, -2, 1, 0, -1 / 30]}

    def k(r, x):
        return np.polyval(bernoulli[r], x) / factorial(r)

    of_lag, rough = (np.outer(k(2, x), k(2, x)) - k(4, (x[:, None] - x) % 1) for x in (lag, midpoint))
    kernel = (
        of_lag / 0.01
        + (1 + np.outer(k(1, lag), k(1, lag)) + of_lag) * (np.outer(k(1, midpoint), k(1, midpoint)) + rough) / 0.1
    )
    free, weight = np.column_stack([np.ones(40), k(1, lag)]), np.linalg.inv(z @ kernel @ z.T + np.diag(variance))
    d = np.linalg.solve(free.T @ z.T @ weight @ z @ free, free.T @ z.T @ weight @ y)
    exact = free @ d + kernel @ z.T @ weight @ (y - z @ free @ d)
    np.testing.assert_allclose(surface(solve(surface, normal, (0.01, 0.1)), lag, midpoint), exact, atol=1e-7)


@pytest.mark.parametrize(
    ("power", "weight", "hinge"), [(1, 0.3, 0), (1, 30, 0), (2, 3, 0), (1, 0, 1), (2, 1, 50), (1, 0.2, 0.2)]
)
def test_the_second_stage_matches_cvxpy(small, power, weight, hinge):
    surface, normal, lag, midpoint, z, y, variance = small
    lags, n = np.unique(lag), surface.n_stationary
    stage = SecondStage(surface.beyond(0.45, lags), power, weight, np.diff(surface.of_lag(lags), axis=0), hinge)
    a = cvxpy.Variable(len(normal.vector))
    phi, stationary = surface.features(lag, midpoint) @ a, surface.of_lag(lags) @ a[:n]
    objective = (
        cvxpy.sum_squares(cvxpy.multiply(variance**-0.5, y - z @ phi))
        + 1e-3 * cvxpy.sum_squares(a[2:n])
        + 0.1 * cvxpy.sum_squares(a[n:])
    )
    objective += weight * cvxpy.sum(cvxpy.abs(stationary[lags > 0.45]) ** power) + hinge * cvxpy.sum(
        cvxpy.pos(cvxpy.diff(stationary))
    )
    cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    np.testing.assert_allclose(surface(solve(surface, normal, (1e-3, 0.1), stage), lag, midpoint), phi.value, atol=1e-5)


@pytest.mark.parametrize("basis", ["spline", "truncated"])
def test_huge_penalties_give_their_null_models(study, basis):
    def estimate(**options):
        return flcm.cholesky_covariance(study.data, "y", "t", basis=basis, **options).anova(20)

    table = estimate(penalty=1e14)
    line = np.polyfit(table["lag"], table["phi"], 1)
    assert abs(line[0]) > 0.05 and np.abs(np.polyval(line, table["lag"]) - table["phi"]).max() < 1e-8
    for banding in ("l1", "l2"):
        stationary = estimate(banding=banding, band=0.2, band_penalty=1e12).groupby("lag")["stationary"].first()
        assert stationary[stationary.index > 0.2].abs().max() < 1e-6 and stationary.iloc[1] > 0.3
    assert np.diff(estimate(monotone=1e9).groupby("lag")["stationary"].first().iloc[1:]).max() < 1e-6


def test_the_band_of_an_autoregression_is_found():
    fit = flcm.cholesky_covariance(flcm.simulate("covariance", 200).data, "y", "t", banding="l1", monotone=True)
    np.testing.assert_allclose(fit.garp(0.3, 0.3 + np.array([1, 2, 6]) / 19), [0.7, 0, 0], atol=0.08)
    np.testing.assert_allclose(fit.innovation_variance([0, 0.5]), [1, 0.51], rtol=0.35)


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=12, unique=True))
def test_estimates_are_positive_definite_at_any_times(fit, places):
    times = np.array(places) / 1000
    covariance, precision = quietly(fit.covariance, times), fit.precision(times)
    assert np.linalg.eigvalsh(covariance)[0] > 0
    np.testing.assert_allclose(covariance @ precision, np.eye(len(times)), atol=1e-5)
    ordered = np.sort(times)
    lower = np.eye(len(times)) - np.tril(fit.garp(ordered[:, None], ordered), -1)
    np.testing.assert_allclose(fit.precision(ordered), lower.T / fit.innovation_variance(ordered) @ lower, atol=1e-9)


def test_the_log_variance_matches_cvxpy():
    u = np.repeat(np.linspace(0, 1, 10), 4)
    x, squares = variance_columns(u, 6, True), np.random.default_rng(0).normal(0, 1 + u + 3 * (u == 0)) ** 2
    g = cvxpy.Variable(7)
    deviance = cvxpy.sum(x @ g) + squares @ cvxpy.exp(-x @ g)
    cvxpy.Problem(cvxpy.Minimize(deviance + 5 / 2 * cvxpy.sum_squares(cvxpy.diff(g[:6], 2)) + g[6] ** 2)).solve()
    ours, converged = fit_log_variance(x, squares, 5.0)
    assert converged
    np.testing.assert_allclose(ours, g.value, atol=1e-3)


def test_the_regressogram_is_weighted_least_squares_on_the_lagged_values():
    sim = flcm.simulate("covariance", n_times=4)
    fit, y = flcm.cholesky_covariance(sim.data, "y", "t", center=False), sim.data["y"].to_numpy().reshape(50, 4)
    sd = np.sqrt(fit.innovation_variance(sim.times))
    z = np.column_stack([(np.pad(y, ((0, 0), (lag, 0)))[:, :4] / sd).ravel() for lag in (1, 2, 3)])
    expected = sim.times[1:], np.linalg.lstsq(z, (y / sd).ravel())[0], np.sqrt(np.linalg.inv(z.T @ z).diagonal())
    np.testing.assert_allclose(fit.regressogram[["lag", "phi", "standard_error"]].T, expected, atol=1e-7)


def test_the_correlation_of_two_times_follows_from_their_regression(fit):
    phi, (first, innovation) = fit.garp(0.0, 0.1), fit.innovation_variance([0.0, 0.1])
    rho = phi * np.sqrt(first / (phi**2 * first + innovation))
    np.testing.assert_allclose(fit.correlation([0.0, 0.1]), [[1, rho], [rho, 1]])


def test_a_comparison_scores_normal_densities_with_paired_standard_errors(default_fit, fit):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"time": [0.2, 0.5, 0.6], "error": rng.standard_normal(3)})
    exact = stats.multivariate_normal.logpdf(rows["error"], cov=default_fit.covariance(rows["time"]))
    assert _log_density(rows, default_fit) == pytest.approx(exact)
    scores = pd.DataFrame(rng.normal([-9, 0], 1, (30, 2)), columns=["cholesky", "fpca"])
    table, gap = CovarianceComparison(default_fit, fit, scores).table, scores["cholesky"] - scores["fpca"]
    np.testing.assert_allclose(table[["difference", "standard_error"]], [[gap.sum(), 30 * stats.sem(gap)], [0, 0]])


def test_anova_effects_integrate_to_zero(fit):
    table = fit.anova(401)
    for name, over in (("lag_effect", 0), ("midpoint_effect", 1), ("interaction", 0), ("interaction", 1)):
        assert np.abs(np.trapezoid(table[name].to_numpy().reshape(401, 401), dx=1 / 400, axis=over)).max() < 2e-4


def test_log_likelihood_is_multivariate_normal_with_group_means(study):
    data = study.data.assign(arm=np.where(study.data["id"] > 25, "b", "a")).sample(frac=0.8, random_state=0)
    data["y"] += 5 * data["t"] * (data["arm"] == "b")
    fit = flcm.cholesky_covariance(data, "y", "t", group="arm")
    assert fit.mean([0.5], "b") - fit.mean([0.5], "a") == pytest.approx(2.5, abs=1.5)
    exact = [
        stats.multivariate_normal.logpdf(
            own["y"], fit.mean(own["t"], own["arm"].iloc[0]), quietly(fit.covariance, own["t"])
        )
        for _, own in data.groupby("id")
    ]
    np.testing.assert_allclose(fit.log_likelihood(data), exact)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_entropy_loss_beats_the_sample_covariance_and_ledoit_wolf(structure):
    sim = flcm.simulate("covariance", structure=structure)
    wide, ours = (
        sim.data["y"].to_numpy().reshape(50, 20),
        flcm.cholesky_covariance(sim.data, "y", "t").covariance(sim.times),
    )
    ours, sample, shrunk = (
        entropy_loss(matrix, sim.truth.to_numpy()) for matrix in (ours, np.cov(wide.T), ledoit_wolf(wide)[0])
    )
    assert ours < sample / 2 and (ours < shrunk or structure == "independent")


def test_the_baselines(study):
    def estimate(method, width):
        return quietly(flcm.grid_covariance, study.data, "y", "t", method=method, width=width).to_numpy()

    sample = np.cov(study.data["y"].to_numpy().reshape(50, 20).T)
    np.testing.assert_allclose(estimate("banded", 2), np.triu(np.tril(sample, 2), -2))
    np.testing.assert_allclose(estimate("tapered", 4)[0, :6], sample[0, :6] * [1, 1, 1, 0.5, 0, 0])
    np.testing.assert_allclose(estimate("banded-cholesky", 19), sample)
    assert np.abs(np.triu(np.linalg.inv(estimate("banded-cholesky", 1)), 2)).max() < 1e-9
    phi = flcm.cholesky_covariance(study.data, "y", "t", basis="polynomial", degree=3).garp(0, study.times)
    assert np.abs(np.diff(phi, 4)).max() < 1e-10 < np.abs(np.diff(phi, 3)).min()


def test_repeated_times_are_averaged_and_units_do_not_matter(study, fit):
    twice = pd.concat([study.data.assign(y=study.data["y"] + shift) for shift in (-1, 1)])
    with pytest.warns(flcm.DataWarning, match="1000 rows repeat"):
        other = flcm.cholesky_covariance(twice.assign(y=100 * twice["y"], t=7 + 3 * twice["t"]), "y", "t")
    np.testing.assert_allclose(other.covariance(7 + 3 * study.times) / 1e4, fit.covariance(study.times), atol=0.1)


def test_bad_input(study, fit):
    for call, message in [
        (
            lambda: flcm.cholesky_covariance(study.data.assign(id=study.data.index), "y", "t"),
            "No subject is seen at two times",
        ),
        (lambda: flcm.cholesky_covariance(study.data, "why", "t"), "Unknown column"),
        (lambda: flcm.cholesky_covariance(study.data, "y", "t", band=0.2), "banding="),
        (lambda: flcm.grid_covariance(flcm.simulate("covariance", irregular=True).data, "y", "t"), "irregular"),
        (lambda: fit.covariance([0.1, 0.1]), "distinct"),
        (lambda: fit.covariance([0.1, 2]), "outside the fitted domain"),
    ]:
        with pytest.raises(flcm.DataError, match=message):
            call()


def test_two_times_are_enough():
    sim = flcm.simulate("covariance", 2000, n_times=2, structure="compound")
    np.testing.assert_allclose(flcm.cholesky_covariance(sim.data, "y", "t").covariance([0, 1]), sim.truth, atol=0.15)


def test_saving_and_figures(study, fit, tmp_path):
    fit.save(tmp_path / "covariance.nc")
    loaded = flcm.load(tmp_path / "covariance.nc")
    pd.testing.assert_series_equal(loaded.log_likelihood(study.data), fit.log_likelihood(study.data))
    assert loaded.summary() == fit.summary() and all(
        flcm.plot(loaded, kind).axes[0].has_data() for kind in flcm.plot_kinds(loaded)
    )
    earlier, expected = (
        flcm.load(ROOT / "tests/saved/v1-covariance.nc"),
        pd.read_csv(ROOT / "tests/saved/v1-covariance.csv"),
    )
    np.testing.assert_allclose(earlier.covariance(earlier.times), expected, rtol=1e-8)


def test_held_out_scores_pick_the_true_kind_of_residual(tmp_path, capsys):
    small_fit(n_subjects=80).save(tmp_path / "fit.nc")
    assert run(capsys, "covariance", tmp_path / "fit.nc", "--out", tmp_path)[0] == 0
    assert pd.read_csv(tmp_path / "held_out.csv").sort_values("log_likelihood")["covariance"].tolist() == [
        "independent",
        "cholesky",
        "fpca",
    ]
    data = flcm.simulate("covariance", 80).data
    scores = flcm.compare_covariances(flcm.fit("y ~ 1 | t", data)).table["log_likelihood"]
    assert list(scores.sort_values().index) == ["independent", "fpca", "cholesky"]


@pytest.mark.validate
def test_cattle_and_macs():
    scores = cattle(shared("cattle.csv"))
    assert scores["cholesky"] > scores["sample"]
    fit = flcm.cholesky_covariance(shared("macs_cd4.csv"), "cd4", "time")
    assert fit.converged and fit.correlation([0, 0.5])[0, 1] > 0.2


def test_variances_inflated_by_missed_visits_are_flagged_once(tmp_path, capsys):
    sim = flcm.simulate("covariance", 400, structure="compound", missing=0.3)
    result = flcm.cholesky_covariance(sim.data, "y", "t")
    with pytest.warns(flcm.DataWarning, match="at these 20 times average .* too large"):
        assert result.covariance(sim.times).diagonal().mean() > 1.2 * sim.truth.iloc[0, 0]
    assert result.covariance(sim.times[np.arange(20) % 3 > 0]).diagonal().mean() == pytest.approx(1, abs=0.25)
    sim.data.to_csv(tmp_path / "gaps.csv", index=False)
    _, printed, errors = run(capsys, "covariance", tmp_path / "gaps.csv", "--value=y", "--time=t", "--out", tmp_path)
    assert "variances at these 20 times" in printed and errors.count("too large") == 1
