"""The smoother's weight, knots for few or uneven times, and the noise of curves."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import flcm
from flcm.data.scalar.curves import as_curves
from flcm.data.scalar.preparation import learn_preparation
from flcm.data.smoothing import choose_smoother, difference_penalty, even_knots, knot_penalty, pspline_knots, splines
from flcm.models.basis import Basis
from flcm.models.scalar.representation import represent

AGES = np.array([0, 1, 2, 4, 6, 9, 12, 18, 24, 60, 120, 216.0])


def length(t):
    return 50 + 25 * (1 - np.exp(-t / 6)) + 0.45 * t


def children(n=200):
    rng = np.random.default_rng(0)
    return length(AGES) + 2 * rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, len(AGES)))


@pytest.mark.parametrize("order", range(6))
def test_even_times_keep_even_knots_and_plain_differences(order):
    knots = pspline_knots(np.linspace(2, 5, 40), (2, 5), 15, between=True)
    np.testing.assert_array_equal(knots, even_knots((2, 5), 15))
    np.testing.assert_allclose(knot_penalty(knots, order), difference_penalty(15, order), atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_uneven_knots_leave_polynomials_unpenalised(order):
    knots = pspline_knots(AGES, (0, 216), 12)
    np.testing.assert_allclose(knots[4:-4], AGES[2:-2])
    coefficients = np.linalg.solve(splines(AGES, knots), np.vander(AGES / 216, order))
    np.testing.assert_allclose(knot_penalty(knots, order) @ coefficients, 0, atol=1e-9)


@pytest.mark.parametrize(("n_times", "size"), [(4, 4), (10, 10), (24, 24), (26, 24), (47, 24), (40, 40)])
def test_a_basis_on_few_times_does_not_ring(n_times, size):
    """A least-squares curve is hardly less certain between the times than one observation is."""
    times = np.arange(float(n_times))
    for basis in (Basis.on_times(times, size, (0, n_times - 1)), represent("spline", times, size)):
        weights = basis(np.linspace(0, n_times - 1, 500)) @ np.linalg.pinv(basis(times))
        assert np.linalg.norm(weights, axis=1).max() < 1.2


def test_a_basis_on_many_times_has_its_knots_at_quantiles():
    times = np.sort(np.random.default_rng(0).exponential(size=48))
    np.testing.assert_array_equal(Basis.on_times(times, 24, (0, 9)).knots, Basis.bsplines(times, 24, (0, 9)).knots)


def test_the_default_fit_and_the_covariances_mean_hold_between_uneven_times(tmp_path):
    data = pd.DataFrame({"id": np.repeat(range(200), 12), "t": np.tile(AGES, 200), "y": children().ravel()})
    t = np.array([3, 15, 40, 90, 170])
    np.testing.assert_allclose(quietly(flcm.fit, "y ~ 1 | t", data).coef(t)["estimate"], length(t), atol=1)
    quietly(flcm.cholesky_covariance, data, "y", "t").save(tmp_path / "covariance.nc")
    np.testing.assert_allclose(flcm.load(tmp_path / "covariance.nc").mean(t), length(t), atol=1)


def test_curves_on_an_uneven_grid_keep_their_shape():
    components = flcm.fpca(children(), AGES)
    np.testing.assert_allclose(components.mean, length(AGES), atol=0.3)
    assert components.noise_variance**0.5 == pytest.approx(0.5, rel=0.05)
    preparation, _ = learn_preparation(as_curves("x", children(), AGES), "spline", False, 0.99)
    np.testing.assert_allclose(preparation.centre, length(AGES), atol=0.5)


@pytest.mark.parametrize(("n_times", "n_seen"), [(5, 5), (10, 10), (50, 50), (50, 25), (50, 5)])
def test_fpca_finds_small_noise(n_times, n_seen):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, n_times)
    truth = rng.normal(size=(300, 2)) * [2, 1] @ (np.sqrt(2) * np.array([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)]))
    x = truth + 0.1 * rng.normal(size=truth.shape)
    x[rng.random(x.shape).argsort(axis=1) >= n_seen] = np.nan
    components = flcm.fpca(x)
    assert len(components.eigenvalues) == 2
    assert components.noise_variance**0.5 == pytest.approx(0.1, rel=0.1)
    assert np.std(components.reconstruct().to_numpy() - truth) < 0.25 / np.sqrt(n_seen)


def test_fpcas_noise_holds_the_components_that_are_left_out():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    x = rng.normal(size=(2000, 2)) * [2, 0.5] @ np.array([t**0, np.sqrt(2) * np.cos(np.pi * t)])
    components = flcm.fpca(x + 0.1 * rng.normal(size=x.shape), n_components=1)
    np.testing.assert_allclose([components.noise_variance, *components.explained], [0.26, 4 / 4.25], rtol=0.08)


@pytest.mark.parametrize("n_curves", [1, 3])
def test_the_weight_minimises_dense_generalised_cross_validation(n_curves):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 40)
    x, penalty = splines(t, even_knots((0, 1), 15)), difference_penalty(15)
    y = np.sin(6 * t)[:, None] + rng.normal(0, 0.3, (40, n_curves))
    smoother = choose_smoother(x.T @ x, penalty, x.T @ y, np.sum(y**2), 40)

    def score(weight):
        left = np.eye(40) - x @ np.linalg.solve(x.T @ x + weight * penalty, x.T)
        return np.sum((left @ y) ** 2) / np.trace(left) ** 2

    # The weights that are tried lie a quarter of a decade apart.
    assert np.argmin([score(smoother.weight * 10 ** (step / 4)) for step in range(-8, 9)]) == 8
    np.testing.assert_allclose(smoother.inverse, np.linalg.inv(x.T @ x + smoother.weight * penalty), atol=1e-9)
