import numpy as np
import pandas as pd
import pytest
from helpers import dense, quietly
from hypothesis import given
from hypothesis import strategies as st

import flcm
from flcm.models.basis import Basis

SIM = flcm.simulate(n_subjects=40, n_predictors=3)
DATA = SIM.data.assign(t=24 * SIM.data["t"])


@given(st.integers(4, 24), st.integers(0, 100))
def test_the_basis_is_orthonormal_and_joins_with_two_derivatives(size, seed):
    basis = Basis.cyclic(np.random.default_rng(seed).uniform(2, 9, 200), size, (2.0, 9.0)).ordered_by_roughness()
    values = basis(2 + 7 * (np.arange(5000) + 0.5) / 5000)
    np.testing.assert_allclose(values.T @ values / 5000, np.eye(size), atol=1e-4)
    np.testing.assert_allclose(values[:, 0], 1)
    second = np.diff(basis(9 + 1e-3 * np.arange(-3, 4)), 2, axis=0) / 1e-6
    assert np.abs(np.diff(second, axis=0)).max() < 0.05 * np.abs(np.diff(values, 2, axis=0)).max() * (5000 / 7) ** 2


def test_the_summaries_are_those_of_the_dense_design():
    problem = flcm.fit("y ~ . | t", DATA, period=24).problem
    y, x, _ = dense(problem)
    np.testing.assert_allclose(problem.summaries.xx_whole, x.T @ x, atol=1e-8)
    np.testing.assert_allclose(problem.summaries.xy, x.T @ y, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"method": "supplement", "v0": 0.01}, {"method": "pspline"}, {"method": "ols"}]
)
def test_every_curve_joins_up_and_repeats(options, tmp_path):
    quietly(flcm.fit, "y ~ . | t", DATA, period=24, **options).save(tmp_path / "fit.nc")
    fit = flcm.load(tmp_path / "fit.nc")
    assert fit.domain == (0, 24)
    for derivative in (0, 1):
        first, second = (fit.coef(t, derivative=derivative).iloc[:, 2:] for t in ([0, 5], [24, 53]))
        np.testing.assert_allclose(first, second, atol=1e-6)
    np.testing.assert_allclose(fit.fpca.functions.iloc[0], fit.fpca.functions.iloc[-1], atol=1e-8)
    np.testing.assert_allclose(fit.predict(DATA.assign(t=DATA["t"] + 48)), fit.predict(DATA))


def test_times_over_many_cycles_recover_the_truth():
    cycles = np.random.default_rng(0).integers(-2, 5, len(DATA))
    fit = flcm.fit("y ~ . | t", DATA.assign(t=DATA["t"] + 24 * cycles), period=24)
    t = np.linspace(0, 1, 9)
    np.testing.assert_allclose(fit.coef(24 * t, terms="x1")["estimate"], SIM.truth.functions["x1"](t), atol=0.45)


@pytest.mark.parametrize(("period", "hours", "length"), [(24, 1, 24), ("24h", 1, 24), ("7d", 7, 7), (7, 7, 7)])
def test_timestamps_follow_the_clock_or_the_calendar(period, hours, length):
    at = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours * (DATA["t"] + 24 * (DATA["id"] % 5)), "h")
    fit = flcm.fit("y ~ x1 + x2 + x3 | at", DATA.assign(at=at), period=period)
    assert np.ptp(fit.domain) == pytest.approx(length)
    plain = flcm.fit("y ~ . | t", DATA, period=24).predict(DATA)
    assert np.std(fit.predict(DATA.assign(at=at)) - plain) < 0.1


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"period": 0}, "period"),
        ({"period": "24h"}, "plain numbers"),
        ({"period": 24, "domain": (0, 12)}, "one cycle long"),
        ({"period": 24, "standardize": "local"}, "would not join up"),
    ],
)
def test_periods_that_are_refused(options, said):
    with pytest.raises(flcm.DataError, match=said):
        flcm.fit("y ~ . | t", DATA, **options)


def test_a_refit_keeps_the_period():
    fits = quietly(flcm.sensitivity, flcm.fit("y ~ . | t", DATA, period=24), slab_scale=[2]).fits.values()
    assert [fit.model.basis.periodic for fit in fits] == [True, True]


def test_a_prediction_study_takes_a_period_and_lags():
    study = quietly(
        flcm.prediction_study,
        "y ~ . + lag(x1) | t",
        DATA,
        "id",
        ["default"],
        1,
        sizes=20,
        quick=True,
        n_jobs=1,
        period=24,
    )
    assert study.failures.empty and study.whole.failures.empty
    ends = study.curves.sort_values("time").groupby("term")["estimate"]
    np.testing.assert_allclose(ends.first(), ends.last(), atol=1e-8)


def test_the_prior_treats_every_time_of_the_cycle_alike():
    problem = flcm.fit("y ~ x1 | t", DATA.assign(t=DATA.index % 48 / 2), period=24, n_basis=11).problem
    profiles = problem.prior(0.0).coefficients.profile[2:3, 11:22]
    variances = problem.basis(problem.basis.grid()) ** 2 @ profiles.T
    assert (np.ptp(variances, axis=0) < 0.015 * variances.mean(axis=0)).all()
