import numpy as np
import pandas as pd
import pytest
from helpers import dense, reference, small_fit
from scipy.linalg import block_diag

import flcm


@pytest.mark.parametrize(
    ("case", "expected"),
    list(reference("mgcv_pspline").groupby(["penalty", "smoothing"])),
    ids=lambda value: str(value)[:30],
)
def test_matches_mgcv(case, expected):
    (penalty, order), fixed = case[0].split("_"), case[1] == "fixed"
    options = {
        "penalty": penalty,
        "order": int(order),
        "smoothing": {"Intercept": 2, "x1": 0.05, "x3": 30} if fixed else case[1],
    }
    fit = flcm.fit(
        "y ~ x1 + x3 | t",
        reference("concurrent_input"),
        method="pspline",
        n_basis=10,
        standardize=False,
        domain=(0, 1),
        **options,
    )
    np.testing.assert_allclose(
        fit.coef(expected["time"][:11])["estimate"], expected["estimate"], rtol=0, atol=1e-6 if fixed else 2e-3
    )
    np.testing.assert_allclose(fit.smoothing["edf"], expected["edf"][::11], rtol=0, atol=1e-6 if fixed else 0.02)


def test_the_covariance_is_the_clustered_sandwich_plus_an_allowance_for_bias():
    fit = small_fit(n_predictors=1, method="pspline", penalty="difference", order=2, smoothing=3.0, n_basis=6)
    (y, design, _), subject, estimate = dense(fit.problem), fit.problem.rows.subject, fit.model.estimate
    differences = np.kron(np.eye(2), np.diff(np.eye(6), 2, axis=0))
    penalty = 3 * differences.T @ differences
    bread = np.linalg.inv(design.T @ design + penalty)
    hat = design @ bread @ design.T
    residual, spare = y - hat @ y, len(y) - np.trace(hat)
    scores, noise = np.eye(12)[subject].T @ (design * residual[:, None]), residual @ residual / spare
    meat = 12 / 11 * (len(y) - 1) / spare * scores.T @ scores
    np.testing.assert_allclose(estimate.coefficients.covariance, bread @ (meat + noise * penalty) @ bread, atol=1e-10)
    assert estimate.noise_variance == pytest.approx(noise)


def test_bands_hold_under_correlation_within_subjects():
    covered = []
    for seed in range(60):
        data = flcm.simulate("covariance", 80, seed, structure="compound", n_times=10).data
        data["arm"] = data["id"] % 2
        curve = flcm.fit("y ~ arm | t", data.assign(y=data["y"] + data["arm"] * data["t"]), method="pspline").coef(
            terms="arm"
        )
        covered.append(curve["time"].between(curve["lower"], curve["upper"]).mean())
    assert np.mean(covered) > 0.86


def test_whitening_is_generalised_least_squares_and_narrows_the_bands(tmp_path):
    data = flcm.simulate("covariance", 60, n_times=10, structure="compound").data
    covariance = flcm.cholesky_covariance(data, "y", "t")
    data["x"] = np.random.default_rng(1).standard_normal(600)
    fit = flcm.fit("y ~ x | t", data, method="ols", prewhiten=covariance)
    (y, design, _), weight = dense(fit.problem), block_diag(*[covariance.precision(np.linspace(0, 1, 10))] * 60)
    np.testing.assert_allclose(
        fit.model.estimate.coefficients.mean,
        np.linalg.solve(design.T @ weight @ design, design.T @ weight @ y),
        atol=1e-9,
    )
    fit.save(tmp_path / "fit.nc")
    assert flcm.load(tmp_path / "fit.nc").summary() == fit.summary()
    whitened, plain = (
        flcm.fit("y ~ x | t", data, method="pspline", smoothing=10, prewhiten=choice)
        .coef(terms="x")
        .eval("upper - lower")
        for choice in (True, False)
    )
    assert whitened.mean() < 0.9 * plain.mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "aic"}, "reml"),
        ({"smoothing": {"x1": 1}}, "Intercept, x1"),
        ({"penalty": "osullivan", "order": 4}, "too high"),
        ({"prewhiten": "yes"}, "prewhiten"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.fit("y ~ x1 | t", frame, method="pspline", **options)


@pytest.mark.parametrize("penalty", ["difference", "osullivan"])
@pytest.mark.parametrize("jitter", [0, 0.05])
@pytest.mark.parametrize("ages", [[0, 1, 2, 4, 6, 9, 12, 18, 24, 60, 120, 216], [0, 3, 6, 12, 24, 48, 96, 216]])
def test_growth_at_very_uneven_ages(ages, jitter, penalty):
    def length(t):
        return 50 + 25 * (1 - np.exp(-t / 6)) + 0.45 * t

    rng, n = np.random.default_rng(0), 60 * len(ages)
    t = np.tile(ages, 60) * np.exp(jitter * rng.normal(size=n))
    data = pd.DataFrame({"id": np.arange(n) // len(ages), "t": t, "y": length(t) + 0.5 * rng.normal(size=n)})
    curve = flcm.fit("y ~ 1 | t", data, method="pspline", penalty=penalty).coef()
    np.testing.assert_allclose(curve["estimate"], length(curve["time"]), atol=1.5)
