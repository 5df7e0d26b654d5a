"""What a fit with every part of the residual reports, against dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from diaries import EVERY_PART, at_random_values, dense_covariance, dense_parts, diary, rich_fit
from helpers import dense, quietly, run, with_policy
from scipy import stats

import flcm
from flcm.data import blocks
from flcm.inference.concurrent.results.draws import posterior_samples, subject_log_likelihood
from flcm.inference.posterior import Mixture
from flcm.models.concurrent.parts.subject_scales import ALIKE


@pytest.fixture(scope="module")
def fit():
    return at_random_values(rich_fit(select=False))


def parts_of(fit):
    return set(fit.residual_parts["part"])


def test_predictions_with_a_history_are_the_conditional_normal(fit):
    estimate, table, unit = fit.model.estimate, diary(), fit.model.design.response_scale
    estimate = replace(estimate, parts=replace(estimate.parts, scales=ALIKE))
    fit = replace(fit, model=replace(fit.model, estimate=estimate), n_subjects=10**9)
    table = table.drop_duplicates(["id", "day", "t"], ignore_index=True)
    rows = fit.model.design.encoder.encode(table, response=True)[0]
    problem = replace(fit.problem, blocks=blocks.Blocks(rows), moments=type(fit.problem.moments).of(rows))
    (y, x, _), covariance = dense(problem), dense_covariance(fit, rows, problem.moments)
    new = ((table["t"] > 6) | (table["day"] == 2) | (table["id"] == 3)).to_numpy()
    weights = np.linalg.solve(covariance[~new][:, ~new], covariance[~new][:, new]).T
    mean = x[new] @ estimate.coefficients.mean + weights @ (y - x @ estimate.coefficients.mean)[~new]
    error = (x[new] - weights @ x[~new])[:, estimate.coefficients.support]
    variance = (
        covariance[new][:, new]
        - weights @ covariance[~new][:, new]
        + error @ estimate.coefficients.covariance @ error.T
    )
    found = fit.predict_interval(table[new].drop(columns="y"), history=table[~new])
    np.testing.assert_allclose(found["estimate"], fit.model.design.response_centre(rows.time[new]) + unit * mean)
    np.testing.assert_allclose(
        found["upper"] - found["estimate"], 1.959964 * unit * np.sqrt(variance.diagonal()), rtol=1e-6
    )


def test_a_history_shows_how_noisy_a_subject_is():
    sim = flcm.simulate("spread", n_predictors=3, n_subjects=150)
    fit, new = (
        flcm.fit(sim.formula, sim.data, domain=(0, 1)),
        flcm.simulate("spread", n_predictors=3, n_subjects=300, seed=1).data,
    )
    held, past = new.iloc[::3], new.drop(new.index[::3])
    interval, noisy = fit.predict_interval(held, history=past), held.groupby("id")["x1"].transform("std") > 1
    covered, width = held["y"].between(interval["lower"], interval["upper"]), interval["upper"] - interval["lower"]
    assert covered.groupby(noisy).mean().between(0.88, 0.995).all() and width[noisy].mean() > 1.4 * width[~noisy].mean()


def test_new_rows_without_a_day_are_on_a_new_day_and_a_history_needs_its_days(fit):
    table = diary()
    new = table.query("day == 0").drop(columns="y")
    pd.testing.assert_frame_equal(
        fit.predict_interval(new.drop(columns="day"), table.query("day > 0")),
        fit.predict_interval(new, table.query("day > 0")),
    )
    with pytest.raises(flcm.DataError, match="history does not say which"):
        fit.predict(new, history=table.drop(columns="day"))


@pytest.mark.parametrize("standardize", ["global", "subject"])
def test_intervals_widen_for_a_mean_that_rests_on_one_row(standardize):
    def draw(seed, n):
        rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n), 12)
        level = rng.normal(size=n)[subject]
        x = level + rng.normal(size=len(subject))
        return pd.DataFrame(
            {"id": subject, "t": np.tile(np.arange(12), n), "x": x, "y": x - 3 * level + 0.5 * rng.normal(size=len(x))}
        )

    fit, new = flcm.fit("y ~ x | t", draw(0, 300), standardize=standardize), draw(1, 1000)
    for rows in (new, new.iloc[5::12]):
        interval = fit.predict_interval(rows)
        assert 0.88 < rows["y"].between(interval["lower"], interval["upper"]).mean() < 0.99


def test_fitted_values_and_scores_are_the_best_linear_predictions(fit):
    (y, x, theta), estimate, unit = dense(fit.problem), fit.model.estimate, fit.model.design.response_scale
    parts, covariance = dense_parts(fit.problem, estimate.parts, estimate.variances), dense_covariance(fit)
    weighted = np.linalg.solve(covariance, y - x @ estimate.coefficients.mean)
    table = fit.residuals()
    np.testing.assert_allclose(
        table["residual"], unit * estimate.noise_variance * (parts["noise"] + parts["serial"]) @ weighted, atol=1e-8
    )
    assert (table["day"] == diary()["day"]).all()

    fit = rich_fit()
    weighted = np.linalg.solve(dense_covariance(fit), y - x @ fit.model.estimate.coefficients.mean)
    curves = (
        np.eye(6)[fit.rows.subject].T
        @ (theta * weighted[:, None])
        @ replace(fit.model, observed_covariance=None).subject_covariance
    )
    functions = fit.fpca.functions
    products = (unit * curves @ fit.model.basis(functions.index).T)[:, :, None] * functions.to_numpy()
    np.testing.assert_allclose(fit.fpca.scores, np.trapezoid(products, functions.index, axis=1), atol=2e-3)


@pytest.mark.parametrize("term", ["Intercept", "x"])
def test_a_subjects_own_function(fit, term):
    """Rows added at the predictors 0 and 1, on a day of their own, pick the functions out of the dense covariance."""
    estimate, rows, unit, n = fit.model.estimate, fit.rows, fit.model.design.response_scale, fit.n_rows
    probes = replace(
        rows.take(np.array([0, 0])), values=np.array([[0, 0, 0], [0, 1.0, 0]]), time=np.full(2, 3.3), day=np.full(2, 9)
    )
    both = type(rows).joined([rows, probes])
    y, x, _ = dense(replace(fit.problem, blocks=blocks.Blocks(both)))
    parts, covariance = dense_parts(fit.problem, estimate.parts, estimate.variances, both), dense_covariance(fit, both)
    own = covariance - estimate.noise_variance * sum(
        parts[key] for key in ("noise", "serial", ("day level", 0), ("day curve", 0))
    )
    pick = np.array([1.0, 0.0] if term == "Intercept" else [-1.0, 1.0])
    weights = np.linalg.solve(covariance[:n, :n], own[:n, n:] @ pick)
    mean = pick @ x[n:] @ estimate.coefficients.mean + weights @ (y - x @ estimate.coefficients.mean)[:n]
    error = (pick @ x[n:] - weights @ x[:n])[estimate.coefficients.support]
    variance = (
        pick @ own[n:, n:] @ pick - weights @ own[:n, n:] @ pick + error @ estimate.coefficients.covariance @ error
    )
    found = fit.subject_effects([3.3]).set_index(["id", "term"]).loc[rows.labels[rows.subject[0]], term]
    assert found["estimate"] == pytest.approx(unit * mean + pick.sum() * rows.y.mean())
    assert found["upper"] - found["estimate"] == pytest.approx(1.959964 * unit * np.sqrt(variance))


def test_the_covariance_and_the_table_of_parts(fit):
    estimate, t, scales = fit.model.estimate, np.linspace(0, 10, 101), fit.model.noise_scales
    rows = replace(fit.rows.take(np.zeros(101, dtype=int)), time=t)
    values = estimate.variances._replace(subjects=np.full(6, np.log(scales[1])))
    unit = fit.model.design.response_scale**2 * estimate.noise_variance
    parts = {key: unit * part for key, part in dense_parts(fit.problem, estimate.parts, values, rows).items()}
    slopes = sum(part for key, part in parts.items() if "slope" in key[0])
    np.testing.assert_allclose(
        fit.covariance(t), fit.model.design.response_scale**2 * dense_covariance(fit, rows, values=values) - slopes
    )
    table = fit.residual_parts.set_index(["part", "term"])
    distance = fit.model.design.deviations(rows, fit.problem.moments)[0, 1] * fit.rows.values[:, 1].std(ddof=1)
    expected = {
        ("noise", ""): parts["noise"],
        ("serial", ""): parts["serial"],
        ("day level", ""): parts["day level", 0],
    }
    expected |= {("day curves", ""): parts["day curve", 0], ("slopes", "x"): parts["slope", 1] / distance**2}
    for key, part in expected.items():
        assert table.loc[key, "sd"] == pytest.approx(np.sqrt(part.diagonal().mean()), rel=0.03)
    assert table["share"].sum() == pytest.approx(1) and fit.sigma == pytest.approx(table.loc[("noise", ""), "sd"])


def test_a_subjects_log_likelihood(fit):
    estimate, (y, x, _) = fit.model.estimate, dense(fit.problem)
    samples = posterior_samples(replace(fit.model, estimate=estimate), 3, np.random.default_rng(0))
    flat, own = samples.flat(), fit.rows.subject == 4
    held = estimate.variances.subjects + np.log(estimate.noise_variance / flat.noise_variance[2])
    at_draw = replace(
        estimate,
        noise_variance=flat.noise_variance[2],
        residual_cov=flat.components[2] @ flat.components[2].T,
        variances=estimate.variances._replace(shared=flat.shared[2], subjects=held),
    )
    covariance = dense_covariance(replace(fit, model=replace(fit.model, estimate=at_draw)))[own][:, own]
    exact = stats.multivariate_normal(
        x[own][:, estimate.coefficients.support] @ flat.coefficients[2], covariance
    ).logpdf(y[own])
    assert subject_log_likelihood(fit.problem, estimate, samples)[0, 2, 4] == pytest.approx(exact)


@pytest.mark.parametrize(("dof", "tail"), [(4, 0.025), (4, 0.005), (11, 0.025), (25, 0.025), (25, 0.1)])
def test_uncertain_variances_give_students_t(dof, tail):
    one = np.ones(1)
    posterior = Mixture(1, np.arange(1), np.eye(1), 0 * one, 1.0, one, 1e12 * np.eye(1), dof * one)
    assert posterior.band(np.arange(1), np.eye(1), tail)[1, 0] == pytest.approx(
        stats.t(dof).isf(tail) * np.sqrt(1 + 1 / dof), rel=0.03
    )


def two_groups(n):
    rng, subject = np.random.default_rng(n), np.repeat(np.arange(n), 50)
    y = 8 * (subject % 2) + rng.normal(size=n)[subject] + 0.3 * rng.normal(size=len(subject))
    data = pd.DataFrame({"id": subject, "t": np.tile(np.arange(50), n), "z": subject % 2, "y": y})
    return data, y


def test_a_group_difference_among_six_subjects_is_as_doubtful_as_for_the_sampler():
    fits = (quietly(flcm.fit, "y ~ z | t", two_groups(6)[0], **own) for own in ({}, {"method": "gibbs", "chains": 1}))
    ours, exact = (fit.inclusion["z"] for fit in fits)
    assert ours == pytest.approx(exact, abs=0.04) and ours < 0.99


@pytest.mark.parametrize("n", [6, 12, 24])
def test_a_group_difference_has_about_the_t_interval(n):
    data, y = two_groups(n)
    fit = quietly(flcm.fit, "y ~ z | t", data, keep="z")  # as the t interval does, it takes the term as in
    band, means = fit.coef([25], terms="z").iloc[0], y.reshape(n, -1).mean(axis=1)
    low, high = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    np.testing.assert_allclose(band[["lower", "upper"]].astype(float), [low, high], atol=0.15 * (high - low))


@pytest.mark.parametrize(
    ("design", "part", "sd"),
    [("slopes", "slopes", 0.35), ("nested", "day level", 0.8), ("serial", "serial", 1.0), ("clean", "level", 1.0)],
)
def test_auto_finds_the_part_of_a_field_design(design, part, sd):
    sim = flcm.simulate(design, n_predictors=5)
    fit = quietly(flcm.fit, sim.formula, sim.data, sim.id)
    assert fit.converged and np.diff(fit.elbo).min() >= 0 and {"x1", "x2", "x3"} <= set(fit.selected)
    assert fit.residual_parts.set_index("part").loc[[part], "sd"].mean() == pytest.approx(sd, rel=0.35)
    assert (
        ("serial" in parts_of(fit))
        == ("serial correlation" in fit.overview().facts["Residuals"])
        == (design == "serial")
    )
    if design == "slopes":
        assert "Differs between subjects, no common effect: x4, x5." in fit.overview().notes
    if design == "serial":
        assert not any(term.averaged for term in fit.model.design.terms.values())


def test_the_papers_design_keeps_the_papers_residual(sim, default_fit):
    assert parts_of(default_fit) == {"components", "noise"}
    pd.testing.assert_frame_equal(default_fit.coef(), flcm.fit(sim.formula, sim.data, residual="components").coef())


def test_a_list_takes_exactly_its_parts():
    data = diary()
    assert parts_of(quietly(flcm.fit, "y ~ x | t", data, residual=["serial"])) == {"level", "serial", "noise"}
    assert parts_of(quietly(flcm.fit, "y ~ x | t", data, n_components=0)) == {"noise"}
    assert parts_of(rich_fit(residual="components")) == {"level", "components", "day level", "day curves", "noise"}
    assert {"slopes", "serial", "spread over time"} < parts_of(rich_fit(prior="published", v0=0.01))
    with pytest.warns(flcm.DataWarning, match="days have no level"):
        assert "day level" not in parts_of(flcm.fit("y ~ x | t", data, ["id", "day"], method="cavi"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"residual": "slope"}, "slopes"),
        ({"residual": ["auto", "serial"]}, "'auto' alone"),
        ({"residual": 3}, "residual"),
        ({"residual": ["serial"], "n_components": 2}, "Add 'components'"),
        ({"residual": ["serial"], "method": "supplement"}, "does not take the residual's serial.*vb, gibbs"),
    ],
)
def test_a_bad_residual_is_refused(arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.fit("y ~ x | t", diary(), **arguments)


def test_timestamps_on_the_clock_give_the_days():
    data = diary()
    stamped = data.assign(t=pd.Timestamp("2026-03-02") + pd.to_timedelta(24 * data["day"] + data["t"], "h")).drop(
        columns="day"
    )
    fit = quietly(flcm.fit, "y ~ x + z | t", stamped, time_rule="clock")
    np.testing.assert_allclose(
        fit.coef()["upper"], quietly(flcm.fit, "y ~ x + z | t", data, ["id", "day"]).coef()["upper"], atol=1e-6
    )
    assert fit.n_days == 18 and fit.predict(stamped, history=stamped).notna().all()


@pytest.mark.parametrize("sampled", [False, True])
def test_streams_in_any_order_equal_the_frame(tmp_path, monkeypatch, sampled):
    dask = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 150)
    if sampled:
        with_policy(monkeypatch, sample_rows=200, sample_subjects=12, sample_days=3)
    data = diary(n_subjects=24, n_days=6).assign(clinic=lambda table: table["id"] // 4)
    data.to_parquet(tmp_path / "diary.parquet")
    whole = rich_fit(data)
    assert (whole.problem.sample is not None) == sampled
    for streamed in (
        rich_fit(tmp_path / "diary.parquet", chunk_rows=100),
        rich_fit(dask.from_pandas(data, npartitions=3)),
    ):
        for part in (
            lambda fit: fit.coef(robust=True),
            lambda fit: fit.residual_parts,
            flcm.Fit.check,
            lambda fit: fit.fpca.scores,
        ):
            pd.testing.assert_frame_equal(part(streamed), part(whole), rtol=1e-5, atol=1e-7)


def test_a_sample_leads_to_the_fit_of_all_the_rows(monkeypatch):
    sim = flcm.simulate("nested", n_predictors=4, n_subjects=40)
    whole = flcm.fit(sim.formula, sim.data, sim.id).coef()
    with_policy(monkeypatch, sample_rows=500, sample_subjects=20, sample_days=4)
    fit = flcm.fit(sim.formula, sim.data, sim.id)
    assert fit.problem.sample is not None
    np.testing.assert_allclose(fit.coef()["upper"], whole["upper"], atol=0.15 * (whole["upper"] - whole["lower"]).max())


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_holds_its_parts(fit, tmp_path, data):
    fit.save(tmp_path / "fit.nc", data)
    loaded, table = flcm.load(tmp_path / "fit.nc"), diary()
    for part in (
        lambda own: own.predict_interval(table[:20], table[20:]),
        lambda own: own.coef(robust=True),
        lambda own: own.residual_parts,
    ):
        pd.testing.assert_frame_equal(part(loaded), part(fit))
    assert len(loaded.model.estimate.variances.subjects) == 6 * data


def test_the_command_line_and_the_report_know_days_and_parts(tmp_path, capsys):
    diary().to_csv(tmp_path / "diary.csv", index=False)
    flags = "--formula", "y ~ x | t", "--id", "id", "--id", "day", "--residual", ",".join(EVERY_PART), "--out", tmp_path
    status, printed, _ = run(capsys, "fit", tmp_path / "diary.csv", *flags)
    assert status == 0 and "18 series (day) in 6 subjects" in printed and "Checks:" in printed
    assert (
        "slopes" in set(pd.read_csv(tmp_path / "residual_parts.csv")["part"])
        and (tmp_path / "subject_effects.png").exists()
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Parts of the residual", "no dominant subject", "5, day 2"))
