"""Users' own engines, in `fit`, `compare`, `study`, files and commands."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import dense, run

import flcm
from flcm.inference.concurrent.engines.catalogue import registered_engines

SMALL = {"cases": {"n_subjects": 20, "n_predictors": 3}, "replicates": 2}


def ridge(task, options):
    own = task.summaries
    inverse = np.linalg.inv(own.xx_whole + options["weight"] * np.eye(len(own.xy)))
    mean = inverse @ own.xy
    noise_variance = (own.yy - mean @ own.xy) / own.n_rows
    return task.estimate(flcm.Gaussian.of(mean, np.linalg.cholesky(noise_variance * inverse).T), noise_variance)


def register(run=ridge, weight=0.5, **record):
    options = {"weight": flcm.Option(weight, above=0)}
    return flcm.register_engine("ridge", run, "ridge regression", **{"options": options, "residuals": ()} | record)


@pytest.fixture(autouse=True)
def no_engine_is_left():
    yield
    for engine in registered_engines():
        flcm.unregister_engine(engine.name)


def test_the_released_example_runs_and_leaves_nothing(capsys):
    with pytest.warns(DeprecationWarning, match="register_engine"):
        fit = runpy.run_path(Path(__file__).parent / "engines" / "released_example.py")["fit"]
    y, design, _ = dense(fit.problem)
    exact = np.linalg.solve(design.T @ design + 0.1 * np.eye(design.shape[1]), design.T @ y)
    np.testing.assert_allclose(fit.model.estimate.coefficients.mean, exact, atol=1e-9)
    assert "ridge regression (ridge)" in capsys.readouterr().out and not registered_engines()


def test_a_fit_has_every_figure_and_opens_without_its_engine(frame, tmp_path):
    register()
    fit = flcm.fit("y ~ x1 + x2 | t", frame, method="ridge", weight=np.int64(3))
    y, design, _ = dense(fit.problem)
    exact = np.linalg.solve(design.T @ design + 3 * np.eye(30), design.T @ y)
    np.testing.assert_allclose(fit.model.estimate.coefficients.mean, exact, atol=1e-9)
    assert "ridge regression" in fit.summary() and "varies" not in fit.summary()
    fit.save(tmp_path / "fit.nc")
    flcm.unregister_engine("ridge")
    loaded = flcm.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    assert all(flcm.plot(loaded, kind).axes[0].has_data() for kind in flcm.plot_kinds(loaded))
    band = np.quantile(loaded.to_arviz(t=[0.3], predictive=False)["posterior"]["beta"].sel(term="x1"), [0.1, 0.9])
    np.testing.assert_allclose(band, fit.coef([0.3], level=0.8, terms="x1")[["lower", "upper"]].iloc[0], atol=0.06)
    with pytest.raises(flcm.DataError, match="Unknown method 'ridge'"):
        flcm.fit("y ~ x1 | t", frame, method="ridge")


def test_the_record_decides_what_the_engine_is_given(frame):
    tasks = []

    def spy(task, options):
        tasks.append(task)
        return ridge(task, options)

    def last(record, **arguments):
        register(spy, **record)
        tasks.clear()
        return flcm.fit("y ~ x1 + x2 + x3 | t", frame, method="ridge", **arguments), tasks[-1]

    fit, task = last({"residuals": "components", "needs_density": True})
    assert (task.start.n_components, task.n_components, task.v0, len(tasks)) == (2, 2, 0.01 / fit.n_rows, 1)
    _, task = last({})
    assert (task.start.n_components, task.n_components, task.v0) == (0, 0, 0)
    fit, task = last({"start": None})
    assert task.start is None and fit.elbo is None
    fit, _ = last({"start": None, "priors": "published"}, v0=[0.01, 0.1], folds=2)
    assert fit.prior == "published" and len(tasks) == 2 * 2 + 2 + 1
    fit, task = last({"bayesian": False})
    assert task.start is None and fit.n_basis == 5 and "no selection" in fit.summary()


def test_compare_gives_all_engines_a_model_that_each_takes(frame):
    def from_the_start(task, options):
        draws = np.zeros((3000, task.start.coefficients.size))
        draws[:, task.start.coefficients.support] = task.start.coefficients.sample(3000, np.random.default_rng(0))
        return task.estimate(flcm.Draws.of(draws), task.start.noise_variance, inclusion=task.start.inclusion)

    register(priors=["published"])
    flcm.register_engine("copy", from_the_start)
    result = flcm.compare("y ~ x1 + x2 | t", frame, methods=["ridge", "copy"], reference="vb", v0=0.001, weight=1e3)
    assert {(fit.prior, fit.n_components) for fit in result.fits.values()} == {("published", 0)}
    errors = result.table["mean_error"]
    assert errors["copy"] < 0.1 and errors["ridge"] > 1 and result.table.loc["copy", "overlap"] > 0.9
    assert np.isnan(result.table.loc["ridge", "k_hat"]) and flcm.plot(result, "predictive").axes[-1].has_data()


def test_worker_processes_know_the_engine_for_one_study_only():
    def by_name(sim):
        return flcm.fit(sim.formula, sim.data, method="ridge", domain=(0, 1))

    def scores(engines, n_jobs):
        return flcm.study("hard", engines, n_jobs=n_jobs, **SMALL).table.query("metric == 'ise'")["value"].tolist()

    for weight in (0.5, 50.0):
        register(weight=weight)
        assert scores(["ridge"], 2) == scores([by_name], 2) == scores(["ridge"], 1)
    flcm.unregister_engine("ridge")
    with pytest.raises(flcm.DataError, match="Unknown method 'ridge'"):
        scores([by_name], 2)


def test_a_stored_study_notices_a_change_in_an_engine_that_it_uses(tmp_path):
    register()
    flcm.study("hard", ["ridge"], n_jobs=1, out=tmp_path, **SMALL)
    flcm.register_engine("unrelated", ridge)
    flcm.study("hard", ["ridge"], n_jobs=1, out=tmp_path, **SMALL)
    register(weight=2.0)
    with pytest.raises(flcm.DataError, match="differ from this study in: engines"):
        flcm.study("hard", ["ridge"], n_jobs=1, out=tmp_path, **SMALL)


def test_commands_take_an_engine_from_a_file(frame, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("rows.csv", index=False)
    Path("mine.py").write_text(f"import runpy\nrunpy.run_path({__file__!r})['register']()")
    model = "rows.csv", "--formula", "y ~ x1 | t", "--id", "id", "--register"
    assert "ridge regression" in run(capsys, "fit", *model, "mine.py", "--method", "ridge", "-o", "weight=2")[1]
    assert "ridge " in run(capsys, "compare", *model, "mine.py", "--methods", "ridge", "--reference", "vb")[1]
    status, _, errors = run(capsys, "fit", *model, "absent.py")
    assert status == 2 and "Cannot run absent.py" in errors


@pytest.mark.parametrize(
    ("option", "good", "bad"),
    [
        (flcm.Option(3, at_least=1, at_most=5), [1, 5, np.int8(2)], [0, 6, 2.0, True, "2"]),
        (flcm.Option(0.5, above=0, below=1), [1e-9, np.float32(0.5)], [0, 1, np.nan, True]),
        (flcm.Option(None, kind=int), [-4], [0.5]),
        (flcm.Option(False), [True], [1, "yes"]),
        (flcm.Option("a", choices=("a", "b")), ["b"], ["c", 1]),
        (flcm.Option(None), [1, "x", True], []),
    ],
)
def test_an_option_accepts_its_type_and_range(option, good, bad):
    assert [option.settled("x", value) for value in [*good, None]] == [*good, option.default]
    for value in bad:
        with pytest.raises(flcm.DataError, match="x"):
            option.settled("x", value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "gibbs"}, "package's own"),
        ({"name": "a:b"}, "colon"),
        ({"run": lambda task: 0}, "two arguments"),
        ({"run": "ridge"}, "two arguments"),
        ({"options": {"seed": 1}}, "already an argument"),
        ({"options": {"weight": flcm.Option(0.0, above=0)}}, "default of weight must be a number above 0"),
        ({"priors": ["flat"]}, "Unknown prior"),
        ({"families": "gamma"}, "Unknown family"),
        ({"residuals": ["component"]}, "Did you mean 'components'"),
        ({"start": "gibbs"}, "starts itself"),
        ({"variant": "kind"}, "variant"),
    ],
)
def test_a_bad_record_is_refused(arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.register_engine(**{"name": "mine", "run": ridge} | arguments)


def unit(size, value=0.0):
    return flcm.Gaussian.of(np.full(size, value), np.eye(size))


@pytest.mark.parametrize(
    ("record", "arguments", "message"),
    [
        ({}, {"weight": -1}, "weight must be a number above 0"),
        ({}, {"n_components": 2}, "takes no residual components"),
        ({"priors": "adaptive"}, {"prior": "published"}, "adaptive prior only.*vb"),
        ({"families": "poisson"}, {}, "does not take family='gaussian'"),
        ({"run": lambda task, _: pd.DataFrame()}, {}, "DataFrame, not an Estimate"),
        ({"run": lambda task, _: task.estimate(np.zeros(20), 1)}, {}, "not as a Gaussian"),
        ({"run": lambda task, _: task.estimate(unit(3), 1)}, {}, "3 coefficients, where the model has 20"),
        ({"run": lambda task, _: task.estimate(flcm.Gaussian.of(np.zeros(20), np.eye(3)), 1)}, {}, "covariance"),
        ({"run": lambda task, _: task.estimate(unit(20, np.nan), 1)}, {}, "undefined"),
        ({"run": lambda task, _: task.estimate(unit(20), 0)}, {}, "noise variance"),
        ({"run": lambda task, _: task.estimate(unit(20), 1, inclusion=[1])}, {}, "for 2 terms"),
        ({"run": lambda task, _: task.estimate(unit(20), 1, inclusion=[1, 2])}, {}, "between 0 and 1"),
        ({"run": lambda task, _: task.estimate(unit(20), 1, components=np.ones((3, 1)))}, {}, "10 basis functions"),
    ],
)
def test_a_bad_request_or_result_is_named(frame, record, arguments, message):
    register(**record)
    with pytest.raises(flcm.DataError, match=message):
        flcm.fit("y ~ x1 | t", frame, method="ridge", n_basis=10, **arguments)


def test_an_engine_that_did_not_converge_is_reported(frame):
    register(lambda task, _: task.estimate(unit(len(task.summaries.xy)), 1, converged=False))
    with pytest.warns(flcm.ConvergenceWarning, match="engine 'ridge'"):
        flcm.fit("y ~ x1 | t", frame, method="ridge")


def test_the_summaries_keep_the_members_of_the_last_release(default_fit):
    problem, size = default_fit.problem, default_fit.n_basis
    sums, x, subject = problem.summaries, problem.design.matrix(problem.rows, problem.moments)[1], problem.rows.subject
    np.testing.assert_allclose(sums.xx(np.arange(3)), sums.xx_whole[:3], atol=1e-9)
    np.testing.assert_allclose(
        sums.xx_blocks(np.array([[1, 2]]))[0], sums.xx_whole[size : 3 * size, size : 3 * size], atol=1e-9
    )
    np.testing.assert_allclose(sums.column_squares(), (x**2).sum(axis=0))
    between = [(np.bincount(subject, own) ** 2 / np.bincount(subject)).sum() / (own @ own) for own in x.T]
    np.testing.assert_allclose(sums.between_share, between)
