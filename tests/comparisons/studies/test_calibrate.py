import numpy as np
import pytest
from diaries import at_random_values, dense_covariance, rich_fit
from helpers import quietly, run, small_fit

import flcm
from flcm.comparisons.studies.calibration import Replicator


def overconfident(task, options):
    """The fit of `vb`, with a fifth of its SDs and every term in."""
    posterior = task.start.coefficients
    draws = np.zeros((500, posterior.size))
    draws[:, posterior.support] = posterior.sample(500, np.random.default_rng(task.seed))
    return task.estimate(flcm.Draws.of(posterior.mean + (draws - posterior.mean) / 5), task.start.noise_variance)


@pytest.fixture(scope="module")
def fit():
    return small_fit(n_subjects=40, n_predictors=5, residual="components", between=False)


@pytest.fixture(scope="module")
def study(fit):
    flcm.register_engine("narrow", overconfident)
    try:
        return quietly(flcm.calibrate, fit, 25, ["vb", "narrow"], truth="estimate", n_jobs=1)
    finally:
        flcm.unregister_engine("narrow")


def test_a_sound_engine_is_told_from_an_overconfident_one(study):
    means = study.estimates.query("term == ''").set_index(["engine", "metric"])["mean"]
    assert means["vb", "pointwise"] > 0.87 and means["vb", "found"] > 0.9 and means["vb", "false"] < 0.3
    assert (
        means["narrow", "pointwise"] < 0.5 and means["narrow", "false"] == 2 and means["narrow", "false_share"] == 0.4
    )
    ranks = study.table.query("metric == 'rank'")
    extreme = (~ranks["value"].between(0.05, 0.95)).groupby(ranks["engine"]).mean()
    assert extreme["vb"] < 0.3 < 0.5 < extreme["narrow"]


def test_every_figure_draws(study):
    assert flcm.plot_kinds(study) == ["scores", "coverage", "ranks", "selections", "calibration"]
    assert all(axes.has_data() for kind in flcm.plot_kinds(study) for axes in flcm.plot(study, kind).axes)


def test_responses_have_the_fits_mean_and_covariance_on_its_own_rows():
    fit = at_random_values(rich_fit(select=False, residual=["components", "slopes", "serial"]))
    replicates = [Replicator(fit, "estimate")(seed).rows for seed in range(600)]
    np.testing.assert_array_equal(replicates[0].values[:, 1:], fit.rows.values[:, 1:])
    errors = np.array([rows.y for rows in replicates]) - fit.residuals()["population"].to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(dense_covariance(fit)), errors.T / fit.model.design.response_scale)
    np.testing.assert_allclose(white @ white.T / 600, np.eye(len(white)), atol=0.3)


def test_a_posterior_truth_has_each_term_as_often_as_the_fit_says():
    fit = small_fit(n_subjects=25, n_predictors=6, signal=0.3, residual="components")
    replicates = [Replicator(fit, "posterior")(seed) for seed in range(150)]
    shares = [np.mean([term in own.true for own in replicates]) for term in fit.inclusion.index]
    np.testing.assert_allclose(shares, fit.inclusion, atol=0.18)
    assert all(curve.any() for own in replicates for curve in own.curves.values())


def test_the_command_resumes_and_refuses_another_fits_replicates(fit, tmp_path, capsys):
    def calibrate(own, count):
        own.save(tmp_path / "fit.nc")
        return run(
            capsys, "calibrate", tmp_path / "fit.nc", "--replicates", count, "--jobs", 1, "--out", tmp_path / "out"
        )

    quietly(flcm.calibrate, fit, 1, out=tmp_path / "out", n_jobs=1)
    status, text, _ = calibrate(fit, 2)
    assert status == 0 and "false_share" in text and (tmp_path / "out" / "ranks.png").exists()
    status, _, errors = calibrate(small_fit(), 2)
    assert status == 2 and "differ from this study in: design" in errors


def test_other_engines_and_arguments(fit):
    engines = {"wide": {"slab_scale": 3}, "ols": "ols", "paper": {"method": "supplement", "v0": 0.01}}
    engines["gibbs"] = {"method": "gibbs", "draws": 20, "warmup": 10, "chains": 1}
    study = quietly(flcm.calibrate, fit, 1, engines, n_jobs=1)
    assert study.failures.empty and study.engines == list(engines)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"engines": ["vbb"]}, "Did you mean 'vb'"),
        ({"engines": {"mine": {"slab_scal": 2}}}, "Did you mean 'slab_scale'"),
        ({"engines": {"mine": print}}, "register_engine"),
        ({"truth": "prior"}, "truth"),
        ({"replicates": 0}, "replicates"),
    ],
)
def test_bad_requests(fit, arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.calibrate(fit, **arguments)
