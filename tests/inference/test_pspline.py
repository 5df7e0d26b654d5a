import numpy as np
import pytest
from helpers import dense, reference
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
