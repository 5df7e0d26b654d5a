"""What all the methods for a scalar response share, and the spike and slab."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, quietly, run
from scipy import stats
from scipy.special import betaln

import flcm

METHODS = [flcm.group_lasso, flcm.pfr, flcm.flars, flcm.spike_slab]


@pytest.fixture(scope="module")
def toy():
    return flcm.simulate("gertheiss-toy", 100)


def long(frame):
    return (
        frame.rename_axis(index="id", columns="time")
        .stack()
        .dropna()
        .rename("value")
        .reset_index()
        .sample(frac=1, random_state=0)
    )


def test_the_designs_have_the_stated_variances():
    sim = flcm.simulate("gertheiss", 4000)
    np.testing.assert_allclose(sim.curves["x7"].var(), 0.01, rtol=0.12)
    assert (sim.mean.var(), (sim.y - sim.mean).var()) == pytest.approx((56.7, 10), rel=0.12)
    assert set(flcm.simulate("gertheiss-toy", sparse=True).curves["x1"].count(axis=1)) == set(range(20, 31))


def test_spike_slab_selects_and_covers():
    covered, kept = [], []
    for sim in (flcm.simulate("gertheiss", seed=seed) for seed in range(8)):
        fit = flcm.spike_slab(sim.y, sim.curves)
        assert np.diff(fit.path["elbo"]).min() > -1e-8 and fit.details["sigma"] == pytest.approx(np.sqrt(10), rel=0.2)
        curve = fit.coef().query("term == 'x1'")
        covered.append(sim.truth.functions["x1"](curve["time"]).between(curve["lower"], curve["upper"]).mean())
        kept.append(fit.inclusion > 0.5)
    assert (
        np.mean(kept, axis=0)[:5].mean() > 0.9 and np.mean(kept, axis=0)[5:].mean() < 0.15 and np.mean(covered) > 0.75
    )


@pytest.mark.parametrize("signal", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_spike_slab_averages_over_the_slabs_variance(seed, signal):
    """Against the sum over all models and a fine grid of variances, at the fitted sigma."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 3))
    y = signal * x @ [0.9, 0.3, 0.1] + rng.normal(size=60)
    fit = flcm.spike_slab(y, None, pd.DataFrame(x, columns=list("abc")))
    x, models = (x - x.mean(axis=0)) / x.std(axis=0), np.array(list(np.ndindex(2, 2, 2)))
    variances, y = stats.invgamma(1, scale=0.1).ppf((np.arange(200) + 0.5) / 200), (y - y.mean()) / fit.details["sigma"]

    def evidence(model):
        covariances = np.eye(60) + variances[:, None, None] * (x * model @ x.T)
        log_densities = -(np.linalg.slogdet(covariances)[1] + np.linalg.solve(covariances, y) @ y) / 2
        return np.exp(log_densities + betaln(1 + model.sum(), 7 - model.sum())).mean()

    weights = np.array([evidence(model) for model in models])
    np.testing.assert_allclose(fit.inclusion, weights @ models / weights.sum(), atol=0.01)


def test_spike_slab_nears_least_squares_for_strong_scalars():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 3, (500, 2))
    y, design = 7 + x @ [2, -1] + rng.standard_normal(500), np.column_stack([np.ones(500), x])
    table, (b, squares, *_) = flcm.spike_slab(y, {}, x).coef(), np.linalg.lstsq(design, y)
    np.testing.assert_allclose(table["estimate"], b, atol=0.01)
    np.testing.assert_allclose(
        (table["upper"] - table["lower"]) / 3.92,
        np.sqrt(squares / 497 * np.linalg.inv(design.T @ design).diagonal()),
        rtol=0.02,
    )


@pytest.mark.parametrize("method", METHODS)
def test_coefficients_reproduce_predictions_and_survive_saving(toy, method, tmp_path):
    scalars = pd.DataFrame({"age": 50 + toy.y + np.arange(100) % 9, "site": list("abcd") * 25})
    curves = {name: 3 + frame * np.linspace(1, 2, 300) for name, frame in toy.curves.items()}
    fit = method(toy.y, curves, scalars, n_basis=8)
    table = fit.coef().set_index("term")
    columns = (
        pd.get_dummies(scalars)
        .rename(columns=lambda name: name.replace("_", "[T.") + "]" * ("_" in name))
        .assign(Intercept=1)
    )
    by_hand = sum(np.trapezoid(x * table.loc[name, "estimate"].to_numpy(), x.columns) for name, x in curves.items())
    by_hand += columns[table.index[table["time"].isna()]].astype(float) @ table["estimate"][table["time"].isna()]
    np.testing.assert_allclose(fit.predict(curves, scalars), by_hand, atol=1e-8)

    fit.save(tmp_path / "fit.nc")
    loaded = flcm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.coef(), fit.coef())
    pd.testing.assert_series_equal(loaded.predict(curves, scalars), fit.predict(curves, scalars))
    assert loaded.summary() == fit.summary()
    assert all(flcm.plot(loaded, kind).axes[0].has_data() for kind in flcm.plot_kinds(loaded))


def test_a_fit_saved_by_an_earlier_release_opens_whole():
    fit, table = flcm.load(ROOT / "tests/saved/v1-scalar.nc"), pd.read_csv(ROOT / "tests/saved/v1-scalar.csv")
    np.testing.assert_allclose(fit.predict({"x1": table.filter(like="x1_")}, table), table["estimate"], rtol=1e-9)
    assert fit.coef().notna()["lower"].all() and "x1" in fit.summary()


def test_arrays_wide_and_long_frames_agree_and_labels_align(toy):
    wide, names = toy.curves["x1"], [f"p{k}" for k in range(100)]
    expected = flcm.pfr(toy.y, {"x": wide}).coef()
    for y, x, grids in [
        (toy.y.to_numpy(), wide.to_numpy(), {"x": wide.columns}),
        (list(toy.y), long(wide), None),
        (toy.y.set_axis(names).sample(frac=1, random_state=0), wide.set_axis(names), None),
        (toy.y.set_axis(names), long(wide.set_axis(names)), None),
        (toy.y.set_axis(names), wide.set_axis(names).iloc[::-1].add_prefix("nm_"), None),
    ]:
        pd.testing.assert_frame_equal(flcm.pfr(y, {"x": x}, grids=grids).coef(), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "smoothing"), [({"sparse": True, "noise": 0.02}, "auto"), ({"noise": 0.1}, "spline")], ids=str
)
def test_noisy_and_sparse_curves(options, smoothing):
    sim, new = (flcm.simulate("gertheiss-toy", seed=seed, **options) for seed in (0, 1))
    fit = flcm.spike_slab(sim.y, sim.curves, smoothing=smoothing)
    predicted = fit.predict(new.curves)
    assert fit.selected == ["x1"] and np.mean((predicted - new.mean) ** 2) < 1
    alone = fit.predict({name: long(frame.iloc[[4]]) for name, frame in new.curves.items()})
    assert alone.item() == pytest.approx(predicted[4])


def test_gaps_in_new_curves_are_filled(toy):
    fit = flcm.spike_slab(toy.y, toy.curves)
    gappy = {name: frame.mask(np.random.default_rng(0).random(frame.shape) < 0.3) for name, frame in toy.curves.items()}
    assert (fit.predict(gappy) - fit.predict(toy.curves)).std() < 0.05 * toy.mean.std()


def test_fpca_recovers_sparse_curves_and_is_gaussian_conditioning():
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 50)
    functions = np.column_stack([np.sin(np.pi * t), np.cos(np.pi * t)])
    x = t + rng.normal(0, [2, 1], (2000, 2)) @ functions.T + rng.normal(0, 0.5, (2000, 50))
    x[rng.random(x.shape).argsort(axis=1) > 7] = np.nan
    result = flcm.fpca(x, t, n_components=2)
    np.testing.assert_allclose([*result.eigenvalues, result.noise_variance], [4, 1, 0.25], rtol=0.25)
    np.testing.assert_allclose(np.abs(np.trapezoid(result.functions * functions, t, axis=0)), 1, atol=0.02)
    seen, cov = ~np.isnan(x[0]), result.functions * result.eigenvalues @ result.functions.T
    exact = result.mean + cov[:, seen] @ np.linalg.solve(
        cov[seen][:, seen] + result.noise_variance * np.eye(8), (x[0] - result.mean)[seen]
    )
    np.testing.assert_allclose(result.reconstruct(x[:1]).iloc[0], exact, atol=1e-9)


def test_missing_responses_and_constant_predictors_are_announced(toy):
    with pytest.warns(flcm.DataWarning) as caught:
        fit = flcm.flars(toy.y.mask(toy.y.index < 3), toy.curves | {"flat": np.ones((100, 9))}, {"same": np.ones(100)})
    assert fit.n_rows == 97 and [
        "Dropped 3 rows" in str(caught[0].message),
        "flat, same" in str(caught[1].message),
    ] == [True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, x: (y[:-1], x, "gaussian"), "100 rows where the other inputs have 99"),
        (lambda y, x: (y, x.iloc[:, [1, 0, *range(2, 300)]], "gaussian"), "not in increasing order"),
        (lambda y, x: (y, x.mask(np.tile(x.index == 7, (300, 1)).T), "gaussian"), "empty curve in row 7"),
        (lambda y, x: (y, x.replace(x.iloc[2, 2], np.inf), "gaussian"), "infinite in row 2"),
        (lambda y, x: (y, x.iloc[:, 0], "gaussian"), "2-D"),
        (lambda y, x: (y, pd.concat([long(x)] * 2), "gaussian"), "two values"),
        (lambda y, x: (y, x, "binomial"), "must be 0 or 1"),
        (lambda y, x: (y.round(), x, "poisson"), "whole number from 0"),
        (lambda y, x: (y * 0, x, "binomial"), "one class only"),
        (lambda y, x: (1 * (y == y.max()), x, "binomial"), "training fold has one class"),
        (lambda y, x: (y, x, "gamma"), "Unknown family"),
    ],
)
def test_bad_input(toy, change, message):
    y, x, family = change(toy.y, toy.curves["x1"])
    with pytest.raises(flcm.DataError, match=message):
        flcm.group_lasso(y, {"x": x}, family=family)


def test_the_command_reads_stacked_curves(toy, tmp_path, capsys):
    outcome = pd.DataFrame({"id": np.arange(100), "sick": np.where(toy.y > 0, "case", "control")})
    outcome.to_csv(tmp_path / "y.csv", index=False)
    stacked = pd.concat({name: frame.add_prefix("nm_") for name, frame in toy.curves.items()}, names=["tract", "id"])
    stacked.iloc[::-1].to_csv(tmp_path / "x.csv")
    flags = "--response sick --family binomial --id id --by tract -o n_basis=6".split()  # noqa: SIM905
    status, printed, _ = run(
        capsys, "scalar", tmp_path / "y.csv", "--curves-file", tmp_path / "x.csv", *flags, "--out", tmp_path
    )
    fit = quietly(flcm.group_lasso, outcome["sick"], toy.curves, family="binomial", n_basis=6)
    assert status == 0 and "'control'" in printed
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "coefficients.csv")["estimate"], fit.coef()["estimate"], atol=1e-6
    )
    flags = "--curves-file", tmp_path / "x.csv", "--id", "id", "--by", "tract", "--out", tmp_path / "p.csv"
    assert run(capsys, "predict", tmp_path / "fit.nc", tmp_path / "y.csv", *flags)[0] == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "p.csv").set_index("id")["estimate"], fit.predict(toy.curves), atol=1e-6
    )


def test_doubtful_row_orders_and_grids_are_not_guessed(toy):
    x, scalars = toy.curves["x1"], pd.DataFrame({"z": np.arange(100) % 7})
    with pytest.raises(flcm.DataError, match="which order the plain arrays follow"):
        quietly(flcm.pfr, toy.y.to_numpy(), {"x": x}, scalars.iloc[::-1])
    fit = flcm.pfr(toy.y, {"x": x})
    np.testing.assert_allclose(fit.predict({"x": pd.DataFrame(x.to_numpy())}), fit.predict({"x": x}))
    with pytest.raises(flcm.DataError, match="299 columns"):
        fit.predict({"x": x.to_numpy()[:, 1:]})
    with pytest.warns(flcm.DataWarning, match="units"):
        fit.predict({"x": x.set_axis(1 + x.columns / 300, axis=1)})


def test_a_large_mean_changes_only_the_intercept(toy):
    plain, shifted = (flcm.group_lasso(toy.y + shift, toy.curves, phi=1e-4, n_basis=6) for shift in (0, 1e8))
    np.testing.assert_allclose(shifted.predict(toy.curves) - 1e8, plain.predict(toy.curves), atol=1e-5)
