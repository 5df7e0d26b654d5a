"""Each response meets its own curve, or the user is told."""

import numpy as np
import pandas as pd
import pytest

import flcm

RNG, GRID, N = np.random.default_rng(0), np.linspace(0, 1, 20), 40
X = RNG.normal(size=(N, 4)) @ np.cos(np.arange(4)[:, None] * np.pi * GRID)
Y = X @ (1 + GRID) / 20 + 0.1 * RNG.normal(size=N)
IDS = [f"S{k + 1}" for k in range(N)]
WIDE = pd.DataFrame(X, columns=GRID)
LONG = pd.DataFrame({"id": np.repeat(IDS, 20), "time": np.tile(GRID, N), "value": X.ravel()})


def assert_paired(response, curves):
    fit = flcm.spike_slab(response, {"x": curves})
    assert fit.inclusion["x"] > 0.99


@pytest.mark.parametrize(
    ("response", "curves"),
    [
        (pd.Series(Y, IDS).iloc[::-1], LONG),
        (pd.Series(Y, IDS), LONG.sample(frac=1, random_state=0)[["value", "id", "time"]]),
        (pd.Series(Y, range(1, N + 1)).iloc[::-1], WIDE.set_axis([f"{k + 1:04d}" for k in range(N)])),
        (pd.Series(Y, np.arange(1.0, N + 1)).iloc[::-1], WIDE.set_axis([str(k + 1) for k in range(N)])),
        (Y, WIDE.iloc[:, ::-1]),
        (Y, WIDE.set_axis([f"{k // 2:02d}:{k % 2 * 30:02d}" for k in range(20)], axis=1)),
    ],
)
def test_labels_settle_the_pairs(response, curves):
    assert_paired(response, curves)


@pytest.mark.parametrize(
    ("response", "curves", "said"),
    [
        (pd.Series(Y), LONG, "not the order in the table"),
        (Y, LONG, "not the order in the table"),
        (pd.Series(Y).iloc[::-1], WIDE, "only row numbers"),
        (pd.Series(Y, np.arange(N) // 2), WIDE.set_axis(np.arange(N) // 2).iloc[::-1], "same label"),
        (pd.Series(Y, IDS), WIDE.set_axis([f"T{k}" for k in range(N)]), "by position"),
    ],
)
def test_a_guess_is_announced(response, curves, said):
    with pytest.warns(flcm.FlcmWarning, match=said):
        flcm.spike_slab(response, {"x": curves})


@pytest.mark.parametrize("order", [["who", "nm", "level"], ["level", "nm", "who"], ["nm", "who", "level"]])
def test_the_roles_of_a_long_table_are_checked_against_the_data(order):
    with pytest.warns(flcm.FlcmWarning, match="'who' was taken as the id, 'nm' as the time"):
        assert_paired(pd.Series(Y, IDS), LONG.set_axis(["who", "nm", "level"], axis=1)[order])


def test_new_arrays_follow_a_falling_grid():
    components = flcm.fpca(X[:, ::-1], GRID[::-1])
    np.testing.assert_allclose(components.transform(X[:, ::-1]), flcm.fpca(X, GRID).scores, atol=1e-8)
