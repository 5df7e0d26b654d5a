"""Families, weights and offsets as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from helpers import AS_GIVEN, dense, quietly, run, shared
from scipy import stats
from scipy.special import expit

import flcm

FAMILIES = ["student", "binomial", "poisson", "negative_binomial"]


def table(family="binomial", n_subjects=30, n_rows=12, seed=0):
    return flcm.simulate("counts", n_subjects, seed, family=family, n_rows=n_rows, n_predictors=2, signal=2.5).data


def fit(data, family, formula="y ~ x1 + x2 | t", **arguments):
    return quietly(flcm.fit, formula, data, family=family, **{"n_basis": 5} | arguments)


def assert_same_curves(first, second, atol=1e-6):
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(first.coef([0.2, 0.7])[columns], second.coef([0.2, 0.7])[columns], atol=atol)


def failed(result):
    return set(result.check().query("~holds")["assumption"])


@pytest.fixture(scope="module", params=FAMILIES)
def study(request):
    """A fit to 80 subjects, their rows, and the rows of 300 others."""
    data = table(request.param, 380, 16)
    return fit(data.query("id <= 80"), request.param, domain=(0, 1)), data.query("id <= 80"), data.query("id > 80")


def test_each_family_recovers_its_truth_and_passes_its_checks(study):
    result = study[0]
    band = result.coef([0.5], level=0.99999, terms="x2").iloc[0]
    assert result.converged and result.selected == ["x1", "x2"] and band["lower"] < 0.75 < band["upper"]
    assert not failed(result) & {"no overdispersion", "no separation", "own effects are normal"}
    truth = {"student": {"scale": 1}, "negative_binomial": {"dispersion": 0.5}}.get(result.family, {})
    assert {name: result.family_parameters[name] for name in truth} == pytest.approx(truth, abs=0.25)
    assert stats.kstest(result.residuals()["residual"], "norm").pvalue > 1e-6
    assert ("conditional on the subject" in " ".join(result.summary().split())) == (result.family != "student")


def test_predictions_are_means_over_subjects_and_a_history_sharpens_them(study):
    result, own, others = study
    assert result.predict(own).mean() == pytest.approx(own["y"].mean(), abs=0.1 * own["y"].std())
    new, history = others.iloc[::4], others.drop(others.index[::4])
    alone, given = result.predict_interval(new, level=0.8), result.predict_interval(new, history, 0.8)
    np.testing.assert_allclose(given["estimate"], result.predict(new, history))
    assert (given["estimate"] - new["y"]).abs().mean() < (alone["estimate"] - new["y"]).abs().mean()
    for limits in (alone, given):
        assert new["y"].between(limits["lower"], limits["upper"]).mean() > 0.72
        assert new["y"].between(limits["lower"], limits["upper"], "neither").mean() < 0.88
        assert result.model.family.admits(limits[["lower", "upper"]].to_numpy(), 1).all()


def test_the_mean_and_the_limits_are_those_of_a_normal_linear_predictor(study):
    result, new, rng = study[0], study[2].head(6), np.random.default_rng(0)
    link = result.predict_interval(new, scale="link", noise=False, level=0.9)
    np.testing.assert_allclose(link["estimate"], result.predict(new, scale="link"))
    eta = rng.normal(link["estimate"], (link["upper"] - link["lower"]) / 2 / 1.645, (40_000, 6))
    own, family = result.family_parameters, result.family
    mean = {"student": eta, "binomial": expit(eta)}.get(family, np.exp(eta))
    y = {
        "student": lambda: eta + own["scale"] * rng.standard_t(own["dof"], eta.shape),
        "binomial": lambda: rng.binomial(1, mean),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(1 / own["dispersion"], own["dispersion"] * mean)),
    }[family]()
    exact = result.model.smearing is None  # otherwise the fitted subjects have a say
    np.testing.assert_allclose(result.predict(new), mean.mean(axis=0), atol=0.02, rtol=0 if exact else 0.4)
    upper = result.predict_interval(new, level=0.9)["upper"].to_numpy()
    assert ((y <= upper).mean(axis=0) > 0.943).all() and ((y < upper).mean(axis=0) < 0.957).all()
    np.testing.assert_allclose(
        (mean < result.predict_interval(new, level=0.9, noise=False)["upper"].to_numpy()).mean(axis=0), 0.95, atol=0.007
    )


def test_a_fit_is_saved_drawn_and_reported(study, tmp_path):
    result, _, others = study
    result.save(tmp_path / "fit.nc", data=False)
    loaded = flcm.load(tmp_path / "fit.nc")
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(
        *(own.predict_interval(others.head(9), others.iloc[9:16]) for own in (loaded, result))
    )
    kinds = {"student": [], "binomial": ["calibration"]}.get(result.family, ["calibration", "rootogram"])
    assert [kind for kind in flcm.plot_kinds(result) if kind in ("calibration", "rootogram")] == kinds
    if result.family == "negative_binomial":
        page = flcm.report(result, tmp_path / "report.html").read_text()
        assert all(text in page for text in ("rate ratio", "Figure: rootogram", "Figure: calibration", "log rate of y"))
        assert 0.2 < quietly(result.loo, 100).pointwise["pit"].mean() < 0.8


def test_days_of_zeros_do_not_inflate_the_mean():
    rng, data = np.random.default_rng(0), flcm.simulate("nested", 20, n_predictors=1).data
    worn = (rng.random(200) > 0.25)[(data["id"] - 1) * 10 + data["day"] - 1]
    data["y"] = rng.poisson(rng.gamma(3, 300, len(data))) * worn
    result = fit(data, "negative_binomial", "y ~ x1 | t", id=["id", "day"])
    assert result.predict(data).mean() == pytest.approx(data["y"].mean(), rel=0.15)
    assert result.predict(data.query("day > 5"), data.query("day <= 5")).mean() == pytest.approx(
        data["y"].mean(), rel=0.6
    )
    assert "own effects are normal" in failed(result)


@pytest.mark.parametrize("wrong", [999.0, -1e9])
def test_student_ignores_a_mistyped_value_and_the_gaussian_points_to_it(wrong):
    data = table("gaussian")
    clean = fit(data, "student")
    data.loc[137, "y"] = wrong
    assert_same_curves(fit(data, "student"), clean, atol=0.12)
    assert not failed(fit(data, "student")) & {"no gross outliers"}
    assert (
        "family='student'" in fit(data, "gaussian").check().set_index("assumption").loc["no gross outliers", "remedy"]
    )


def test_student_does_not_depend_on_the_units():
    data = table("student")
    own, other = fit(data, "student"), fit(data.assign(y=50 + 1000 * data["y"]), "student")
    np.testing.assert_allclose(other.predict(data), 50 + 1000 * own.predict(data), atol=0.1)
    assert other.sigma == pytest.approx(1000 * own.sigma) == pytest.approx(other.family_parameters["scale"])


@pytest.mark.parametrize(
    ("labels", "event"),
    [
        (["no", "yes"], "yes"),
        (["remitted", "sick"], "sick"),
        ([False, True], "True"),
        (pd.Categorical(["z", "a"], ["z", "a"]), "a"),
    ],
)
def test_any_two_labels_are_a_binary_response(labels, event):
    data = table()
    labelled = data.assign(y=pd.Series(labels).take(data["y"]).set_axis(data.index))
    result = flcm.fit("y ~ x1 + x2 | t", labelled, family="binomial", n_basis=5)
    assert result.event == event and f"the event is y = {event}" in result.summary()
    np.testing.assert_allclose(result.predict(data, labelled), fit(data, "binomial").predict(data, data))


def test_two_other_numbers_are_labels_with_a_warning():
    with pytest.warns(flcm.DataWarning, match="2 is taken as the event"):
        assert flcm.fit("y ~ x1 | t", table().eval("y = y + 1"), family="binomial").event == "2"


def test_trials_weights_and_repeated_rows_are_one_likelihood():
    data, arguments = (
        table().assign(two=2),
        {"standardize": False, "between": False, "residual": "components", "tol": 1e-6},
    )
    repeated = fit(pd.concat([data, data]), "binomial", **arguments)
    counted = fit(data.eval("y = 2 * y"), "binomial", trials="two", **arguments)
    assert_same_curves(fit(data, "binomial", weights="two", **arguments), counted, atol=0.01)
    assert_same_curves(counted, repeated, atol=0.02)
    np.testing.assert_allclose(counted.predict(data), 2 * counted.predict(data.assign(two=1)))


@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_an_offset_is_taken_from_an_additive_response(family):
    data = table(family).assign(e=lambda own: 5 * own["t"] + own["id"])
    plain, moved = fit(data, family), fit(data.eval("y = y + e"), family, "y ~ . + offset(e) | t")
    assert_same_curves(plain, moved)
    np.testing.assert_allclose(moved.predict(data), plain.predict(data) + data["e"], atol=1e-6)
    np.testing.assert_allclose(moved.residuals()["fitted"], plain.residuals()["fitted"] + data["e"], atol=1e-6)


def test_an_exposure_scales_a_count():
    rng, data = np.random.default_rng(0), table()
    data["hours"] = np.exp(data["x1"]) * 60  # left out, it would look like an effect of x1
    data["y"] = rng.poisson(data["hours"] * 0.1 * np.exp(0.5 * data["x2"]))
    result = fit(data, "poisson", "y ~ x1 + x2 + offset(log(hours)) | t")
    assert result.coef([0.5])["estimate"].tolist() == pytest.approx([np.log(0.1), 0, 0.5], abs=0.15)
    np.testing.assert_allclose(result.predict(data.eval("hours = 3 * hours")), 3 * result.predict(data))
    with pytest.raises(flcm.DataError, match="lack a column"):
        result.predict(data.drop(columns="hours"))


def weighted(seed=0):
    rng, data = np.random.default_rng(seed), table("gaussian")
    data["w"] = np.exp(rng.normal(0, 1.5, len(data)))
    return data.assign(
        y=data["x1"] + rng.normal(size=30)[data["id"] - 1] + rng.normal(size=len(data)) / np.sqrt(data["w"])
    )


def test_least_squares_is_weighted():
    result = fit(data := weighted(), "gaussian", method="ols", weights="w")
    (y, x, _), root = dense(result.problem), np.sqrt(data["w"].to_numpy())
    np.testing.assert_allclose(
        result.model.estimate.coefficients.mean, np.linalg.lstsq(x * root[:, None], y * root)[0], atol=1e-8
    )


@pytest.mark.parametrize("arguments", [{}, {"residual": "components"}, {"method": "cavi", "v0": 0.01, **AS_GIVEN}])
def test_weights_are_precisions_in_any_unit(arguments):
    data = weighted()
    result = fit(data, "gaussian", weights="w", **arguments)
    assert result.sigma == pytest.approx(data["w"].mean() ** -0.5, rel=0.25)
    assert_same_curves(result, fit(data.eval("w = 1000 * w"), "gaussian", weights="w", **arguments))
    assert result.elbo[-1] > fit(data, "gaussian", **arguments).elbo[-1] + 50
    assert result.elbo[-1] < quietly(result.loo, 200).elpd + 5
    widths = result.predict_interval(
        data.head(1).merge(pd.DataFrame({"v": [0.01, 100]}), how="cross").eval("w = v")
    ).eval("upper - lower")
    assert widths[0] > 3 * widths[1] and result.predict(data.drop(columns="w")).notna().all()


def test_rows_without_weight_are_dropped_and_counted():
    data = weighted()
    data.loc[:4, "w"] = 0.0
    with pytest.warns(flcm.DataWarning, match="w = 0: 5"):
        result = flcm.fit("y ~ . | t", data, weights="w", n_basis=5)
    assert list(result.inclusion.index) == ["x1", "x2"] and result.predict(data).notna().all()
    assert_same_curves(result, fit(data.iloc[5:], "gaussian", weights="w"))


def test_a_streamed_fit_is_the_same(tmp_path):
    data = table().assign(w=lambda own: own["t"].round(1), e=lambda own: own["x1"] / 9).sort_values("y")
    data["y"] = np.array(["low", "sick"])[data["y"]]  # the first chunks have one class only
    data.to_parquet(path := tmp_path / "rows.parquet", index=False)
    arguments = {"formula": "y ~ x1 + x2 + offset(e) | t", "weights": "w"}
    streamed, whole = fit(path, "binomial", chunk_rows=70, **arguments), fit(data, "binomial", **arguments)
    assert_same_curves(streamed, whole)
    assert (streamed.event, streamed.omissions) == ("sick", whole.omissions) and not streamed.has_rows
    table().assign(y=lambda own: own["y"].mask(own.index == 200, 7)).to_parquet(path)
    with pytest.raises(flcm.DataError, match="is 7 in row 200"):
        fit(path, "binomial", chunk_rows=70)


@pytest.mark.parametrize(
    ("family", "column", "value", "arguments", "message"),
    [
        ("binomial", "y", 2, {}, "must be 0 or 1, but 'y' is 2 in row 17"),
        ("binomial", "y", 0.5, {}, "is 0.5 in row 17"),
        ("binomial", "y", 4, {"trials": "n"}, "from 0 to 'n', here 3, but 'y' is 4 in row 17"),
        ("binomial", "n", 2.5, {"trials": "n"}, "whole numbers .* 2.5 in row 17"),
        ("poisson", "y", -1, {}, "whole number from 0, but 'y' is -1 in row 17"),
        ("negative_binomial", "y", 1.5, {}, "is 1.5 in row 17"),
        ("gaussian", "n", -2, {"weights": "n"}, "not negative, but 'n' is -2 in row 17"),
        ("poisson", "n", np.inf, {"weights": "n"}, "infinite in row 17"),
        ("poisson", "n", 1, {"trials": "n"}, "offset"),
        ("poisson", "n", 1, {"weights": "m"}, "Unknown column 'm'"),
        ("poisson", "n", 1, {"weights": np.ones(3)}, "must name a column"),
        ("poisson", "n", 1, {"method": "gibbs"}, "Use any of vb, nuts, svi"),
        ("binomial", "n", 1, {"method": "cavi"}, "Use any of vb, gibbs, nuts, svi"),
        ("binomial", "n", 1, {"prior": "published"}, "for a Gaussian response"),
        ("binomial", "n", 1, {"residual": ["serial"]}, "only to a normal noise"),
        ("binomial", "n", 1, {"n_basis": [4, 6]}, "one value each"),
        ("binomial", "n", 1, {"formula": "y ~ x1:offset(n) | t"}, "no coefficient"),
        ("bernoulli", "n", 1, {}, "Unknown family"),
        ("student", "n", 1, {}, "would collapse"),
    ],
)
def test_bad_input_names_its_cause(family, column, value, arguments, message):
    data = table().assign(n=3.0).astype(float)
    data.loc[17, column] = value
    with pytest.raises(flcm.DataError, match=message):
        fit(data, family, **arguments)


def test_one_class_a_third_label_and_a_bad_history_are_refused():
    data = table().assign(n=2)
    for y, arguments in ((0, {}), ("sick", {}), (2, {"trials": "n"})):
        with pytest.raises(flcm.DataError, match="one class only"):
            fit(data.assign(y=y), "binomial", **arguments)
    with pytest.raises(flcm.DataError, match="'c', in row 5"):
        fit(data.assign(y=np.where(data.index == 5, "c", np.array(["a", "b"])[data["y"]])), "binomial")
    with pytest.raises(flcm.DataError, match="row 0 of the history"):
        fit(data, "binomial").predict(data, data.assign(y=3))
    with pytest.raises(flcm.DataError, match="not on one scale"):
        flcm.compare_models({"a": fit(data, "binomial"), "b": fit(data, "gaussian")})


@pytest.mark.parametrize(
    ("family", "response", "named"),
    [
        ("binomial", "x1 > 0", "x1"),
        ("binomial", "(y > 0) & (g != 'a')", "g"),
        ("binomial", "x1 + x2 > 0", "together"),
        ("poisson", "(1 + y) * (g != 'b')", "g"),
    ],
)
def test_separation_is_named_and_leaves_finite_estimates(family, response, named):
    data = table().assign(g=np.resize(list("abc"), 360))
    result = fit(data, family, f"{response} ~ x1 + x2 + g | t")
    assert result.converged and np.isfinite(result.coef()[["estimate", "lower", "upper"]]).all(axis=None)
    assert f"{named} predict" in result.check().set_index("assumption").loc["no separation", "finding"]


def test_a_single_event_converges():
    assert fit(table().assign(y=np.arange(360) == 5), "binomial").converged


def test_the_checks_name_the_family_that_would_suit():
    def remedy(data, family, assumption="the response is continuous"):
        return fit(data, family).check().set_index("assumption").loc[assumption, "remedy"]

    assert "'binomial'" in remedy(table(), "gaussian") and "'binomial'" in remedy(table().eval("y = y + 1"), "gaussian")
    assert "'negative_binomial'" in remedy(table("negative_binomial"), "gaussian")
    assert "'negative_binomial'" in remedy(table("negative_binomial", 40, 40), "poisson", "no overdispersion")
    data = table("gaussian")
    for top, width in ((4, 1.5), (6, 2), (10, 3), (100, 30)):  # ratings with a floor
        assert not remedy(data.assign(y=np.clip(width * data["y"], 0, top).round()), "gaussian")


@pytest.mark.parametrize(
    ("file", "columns"), [("esm_fried.csv.gz", slice(5, None)), ("ema_mpath.csv", ["sad", "angry", "anxious"])]
)
def test_real_ratings_pass_for_continuous(file, columns):
    data = flcm.read(shared(file))
    for name in data.columns[columns] if isinstance(columns, slice) else columns:
        own = data.assign(y=data[name] - data[name].min())
        assert "the response is continuous" not in failed(
            fit(own, "gaussian", "y ~ 1 | hour", n_basis=4, n_components=0)
        )


def test_the_command_line_and_the_studies_take_a_family(tmp_path, capsys):
    rows, out = tmp_path / "rows.csv", tmp_path / "out"
    assert (
        run(
            capsys,
            "simulate",
            "clean",
            "--family",
            "binomial",
            "--n-subjects",
            20,
            "-o",
            "n_predictors=2",
            "--out",
            rows,
        )[0]
        == 0
    )
    status, text, _ = run(
        capsys, "fit", rows, "--formula", "y ~ . | t", "--id", "id", "--family", "binomial", "--out", out
    )
    assert status == 0 and "odds ratio" in text and (out / "calibration.png").exists()
    assert run(capsys, "predict", out / "fit.nc", rows, "--no-noise", "--out", tmp_path / "p.csv")[0] == 0
    assert pd.read_csv(tmp_path / "p.csv").eval("0 < lower < estimate < upper < 1").all()

    result = flcm.study(
        "clean", replicates=1, family="poisson", cases=[{"n_subjects": 20, "n_predictors": 3}], n_jobs=1
    )
    assert result.table.query("metric == 'found'")[["family", "value"]].to_numpy().tolist() == [["poisson", 1.0]]
    splits = quietly(flcm.prediction_study, "y ~ . | t", table(), replicates=1, sizes=20, family="binomial", n_jobs=1)
    assert splits.failures.empty and "published" not in splits.engines and flcm.plot_kinds(splits)


def test_students_t_ends_with_the_normal_fits_residual_despite_a_mistyped_value():
    data = flcm.simulate(n_predictors=3).data
    clean = flcm.fit("y ~ . | t", data)
    robust = flcm.fit("y ~ . | t", data.assign(y=data["y"].mask(data.index == 137, 999.0)), family="student")
    assert list(robust.residual_parts["part"]) == list(clean.residual_parts["part"])
    np.testing.assert_allclose(robust.coef(terms="x1")["estimate"], clean.coef(terms="x1")["estimate"], atol=0.15)


def test_a_quantile_residual_is_taken_given_the_subjects_other_rows():
    data = flcm.simulate("clean", 40, n_predictors=3, n_rows=5, family="student").data
    fit = quietly(flcm.fit, "y ~ . | t", data, family="student")
    first = data.groupby("id").head(1)
    limits = fit.predict_interval(first, history=data.drop(index=first.index), level=0.6827)
    expected = 2 * (first["y"] - limits["estimate"]) / (limits["upper"] - limits["lower"])
    assert np.median(np.abs(fit.residuals().loc[first.index, "residual"] - expected)) < 0.1


@pytest.mark.parametrize(("n_rows", "rare"), [(4, True), (40, False)])
def test_the_summary_says_when_events_are_too_few_for_vb(n_rows, rare):
    data = flcm.simulate("binary", 40, n_rows=n_rows, odds=0.1, n_predictors=1).data
    assert (
        "under one event" in " ".join(quietly(flcm.fit, "y ~ . | t", data, family="binomial").overview().notes)
    ) == rare
