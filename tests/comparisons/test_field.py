"""The moments of the field designs."""

import numpy as np
import pytest

import flcm


def drawn(design, n_subjects=3000, **options):
    """The data, with `r`, the response less the true effects."""
    sim = flcm.simulate(design, n_subjects, **{"n_predictors": 3} | options)
    data = sim.data
    return data.assign(r=data.y - 0.4 * np.sin(2 * np.pi * data.t) * data.x1 - 0.3 * data.x2 - 0.6 * data.t * data.x3)


def lagged(data, column, lag, by="id"):
    return (data[column] * data.groupby(by)[column].shift(lag)).mean()


@pytest.mark.parametrize(
    ("design", "n_rows"),
    [("clean", 1800), ("slopes", 3600), ("nested", 3000), ("serial", 5760), ("spread", 1800), ("outliers", 1800)],
)
def test_sizes_and_truth(design, n_rows):
    sim = flcm.simulate(design)
    assert (len(sim.data), len(sim.truth.terms)) == (n_rows, 20)
    assert sim.id == (("id", "day") if design == "nested" else "id")
    np.testing.assert_allclose(sim.truth.coef([0.25])["value"][:4], [0.4, 0.3, 0.15, 0])
    assert flcm.simulate(design, 3, signal=0, n_rows=4).truth.selected == []


def test_clean():
    data = drawn("clean")
    shape = 2 * np.cos(np.pi * data.t) ** 2
    np.testing.assert_allclose(np.polyfit(shape, data.r**2, 1), [0.25, 2], atol=0.08)
    np.testing.assert_allclose(data[["x1", "x2", "x3", "r"]].cov().iloc[:3], np.eye(3, 4), atol=0.02)


def test_slopes():
    data = drawn("slopes", n_predictors=9)
    products = data.assign(a=data.r * data.x8, b=data.r * data.x9)
    np.testing.assert_allclose([lagged(products, name, 1) for name in "ab"], [0.35**2, 0], atol=0.025)
    assert data.r.var() == pytest.approx(1.25 + 8 * 0.35**2 + 0.49, rel=0.04)


def test_nested():
    data = drawn("nested", n_days=4)
    assert data.groupby(["id", "day"]).size().to_numpy().tolist() == [6] * 12_000
    moments = [data.x1.var(), lagged(data, "x1", 1, ["id", "day"]), lagged(data, "x1", 6)]
    np.testing.assert_allclose(moments, [0.97, 0.61, 0.25], atol=0.03)
    assert data.r.var() == pytest.approx(1.64 * 1.25 + 0.49, rel=0.04)


def test_serial():
    data = drawn("serial", 1000)
    np.testing.assert_allclose([lagged(data, "x2", lag) for lag in (0, 1, 5)], [1, 0.9, 0.9**5], atol=0.04)
    assert data.groupby("id").r.diff().var() == pytest.approx(2 * 0.1 + 2 * 0.09, rel=0.02)


def test_spread():
    data = drawn("spread", 1500, n_rows=200)
    steps = data.groupby("id").r.diff() / np.sqrt(2)
    assert np.polyfit(data.t[steps.notna()], np.log(steps.dropna().abs()), 1)[0] == pytest.approx(1.2, abs=0.03)
    scale = np.log((steps / np.exp(1.2 * (data.t - 0.5))).groupby(data.id).std())
    np.testing.assert_allclose([scale.mean(), scale.std()], [0, 0.6], atol=0.04)
    assert np.polyfit(scale, np.log(data.groupby("id").x1.std()), 1)[0] == pytest.approx(0.8, abs=0.03)


def test_outliers():
    residual = drawn("outliers").r
    assert (residual.abs() > 10).mean() == pytest.approx(0.01 * 0.74, rel=0.12)
    assert residual.var() == pytest.approx(2.25 + 9, rel=0.15)
