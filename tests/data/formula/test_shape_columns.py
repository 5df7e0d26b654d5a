"""The columns of nonlinear(x) and past(x), against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flcm
from flcm.data.formula.bends import Bend
from flcm.data.formula.fading import Fading, Spacing, faded_means
from flcm.data.formula.origins import midmean, typical_shares

seeds = st.integers(0, 10_000)


def unexplained(columns, y):
    design = np.column_stack([np.ones(len(y)), columns])
    return np.var(y - design @ np.linalg.lstsq(design, y)[0]) / np.var(y)


@given(seeds, st.sampled_from(["normal", "lognormal", "poisson"]))
def test_a_bend_is_uncorrelated_with_its_line_and_with_itself(seed, kind):
    x = getattr(np.random.default_rng(seed), kind)(size=150).astype(float)
    bend = Bend.of("x", x)
    columns = np.column_stack([x, bend(x)])
    np.testing.assert_allclose(np.corrcoef(columns.T), np.eye(columns.shape[1]), atol=1e-8)
    np.testing.assert_allclose(bend.shares, bend(x).var(axis=0) / bend(x).var(axis=0).sum())


@given(seeds, st.floats(-1e4, 1e4), st.floats(1e-3, 1e3))
def test_a_bend_has_neither_origin_nor_unit(seed, shift, factor):
    x = np.random.default_rng(seed).gamma(2.0, size=500)
    moved = factor * x + shift
    np.testing.assert_allclose(np.abs(Bend.of("x", moved)(moved)), np.abs(Bend.of("x", x)(x)), atol=1e-5)


def test_a_bend_spans_the_usual_curves():
    z = np.random.default_rng(0).standard_normal(3000)
    for x, y in [(z, z**2), (z, np.tanh(2 * z)), (z, np.maximum(z, 0)), (np.exp(z), z)]:
        assert unexplained(np.column_stack([x, Bend.of("x", x)(x)]), y) < 0.015 < unexplained(x, y)


def test_a_bend_goes_on_in_a_line_from_each_end():
    bend = Bend.of("x", np.linspace(0, 8, 100))
    for end, inward in ((0.0, 1.0), (8.0, -1.0)):
        values = bend(end + inward * np.array([1.0, 0.0, -1.0, -2.0]))
        np.testing.assert_allclose(np.diff(values, 2, axis=0), 0, atol=1e-12)
    assert bend.count_beyond(np.array([-1, -0.1, 4, 8.1, 9])) == 2


def test_a_bend_needs_three_values():
    with pytest.raises(flcm.DataError, match="three distinct values"):
        Bend.of("x", np.tile([0.0, 1.0], 50))
    assert Bend.of("x", np.append(np.tile([0.0, 1.0], 5000), 2.0)).values.shape[1] == 1


@given(seeds, st.floats(0.5, 6.0), st.floats(0.0, 0.95))
def test_a_faded_mean_weighs_the_earlier_steps_and_guesses_those_that_are_missing(seed, reach, rho):
    """Under one correlation for all lags, each guess is a plain regression on the values at the gap's ends."""
    rng = np.random.default_rng(seed)
    t, seen = np.cumsum(rng.integers(1, 4, (3, 12)), axis=1), rng.random((3, 12)) < 0.7
    x, gaps = rng.standard_normal((3, 12)) * seen, np.diff(t, prepend=-np.inf).ravel()
    found = faded_means(gaps, x.reshape(-1, 1), seen.ravel(), reach, Spacing(1.0, 12, 1.0), lambda lag: 0 * lag + rho)
    for i, j in np.ndindex(3, 12):
        times, known = np.arange(-400, t[i, j]), {t[i, k]: x[i, k] for k in range(j + 1) if seen[i, k]}
        ends = ([known[k] for k in known if k < s][-1:] + [known[k] for k in known if k > s][:1] for s in times)
        values = [known.get(s, rho * sum(own) / (1 + rho * (len(own) > 1))) for s, own in zip(times, ends, strict=True)]
        expected = np.average([values, ~np.isin(times, list(known))], axis=1, weights=np.exp((times - t[i, j]) / reach))
        assert [own[12 * i + j, 0] for own in found] == pytest.approx(expected, abs=1e-7)


def test_a_long_gap_forgets_the_past():
    x, gaps, seen = np.array([[5.0], [5.0], [0.0]]), np.array([np.inf, 1.0, 100.0]), np.ones(3, dtype=bool)
    means = faded_means(gaps, x, seen, 2.0, Spacing(1.0, 3, 4.0), lambda lag: 1.0 * (np.abs(lag) < 9) * (1 - 1e-9))[0]
    assert means[:, 0] == pytest.approx([5, 5, 0], abs=1e-6)


def test_the_columns_of_a_past_weigh_the_lags_orthonormally():
    gaps = np.tile(np.append(np.inf, np.full(39, 0.5)), 20)
    past = Fading.of("x", gaps, np.random.default_rng(0).standard_normal(800))
    long, pulse = np.append(np.inf, np.full(999, 0.5)), np.zeros(1000)
    pulse[500] = 1.0
    weights = (past(long, pulse) - past(long, 0 * pulse))[500:]
    np.testing.assert_allclose(weights.T @ weights, np.eye(len(past.ranges)), atol=1e-6)
    np.testing.assert_allclose(weights.cumsum(axis=0), past.reached(0.5 * np.arange(500)), atol=1e-6)
    np.testing.assert_allclose(weights.sum(axis=0), past.headline, atol=1e-6)


@given(st.integers(1, 39))
def test_the_typical_value_of_two_levels_is_the_same_as_a_number_and_as_a_factor(ones):
    x = (np.arange(40) < ones).astype(float)
    assert midmean(x) == pytest.approx(typical_shares(np.array([40 - ones, ones]))[1])
    assert midmean(np.arange(40.0) ** 2) == pytest.approx(np.mean(np.arange(10, 30) ** 2))
