"""Default bands that grow toward the jackknife's."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

import flcm
from flcm.inference.concurrent.jackknife import Jackknife


def widths(fit, **options):
    table = fit.coef(terms="x", **options)
    return float((table["upper"] - table["lower"]).mean())


@pytest.fixture(scope="module")
def data():
    """The noise grows with the predictor, which no part of the residual describes."""
    rng, (subject, t) = np.random.default_rng(0), np.divmod(np.arange(2000), 20)
    x = rng.normal(size=2000)
    return pd.DataFrame({"id": subject, "t": t, "x": x, "y": x + np.abs(x) * rng.normal(size=2000)})


def test_the_factor_is_smooth_and_ends_at_the_jackknifes():
    model, ratios = flcm.Gaussian.of(np.zeros(2), np.eye(2)), np.linspace(0.2, 9, 200)

    def factor(ratio):
        found = Jackknife(np.arange(2), ratio * np.eye(2), np.array([0]), *np.full((4, 1), 30))
        return found.widening(model, np.eye(2), 10**9, 0.5).item()

    factors = np.array([factor(ratio) for ratio in ratios])
    assert (factors[ratios <= 1] == 1).all() and np.diff(factors).min() >= 0 and np.diff(factors).max() < 0.03
    assert factors[-1] == pytest.approx(3, rel=0.01)


def test_bands_widen_where_the_model_is_too_sure(data, tmp_path):
    fit = quietly(flcm.fit, "y ~ x | t", data, select=False, n_components=0)
    plain = 2 * 1.96 * fit.model.mean_and_sd(fit.model.curves(fit.model.basis.grid())["x"])[1].mean()
    assert widths(fit) > 1.15 * plain and widths(fit) == pytest.approx(widths(fit, robust=True), rel=0.15)
    assert "bands are widened: x by" in " ".join(fit.summary().split())
    assert "jackknife" in fit.corrections
    fit.save(tmp_path / "fit.nc")
    assert widths(flcm.load(tmp_path / "fit.nc")) == pytest.approx(widths(fit))


@pytest.mark.parametrize("options", [{"prior": "published", "v0": 0.01}, {"method": "gibbs", "draws": 10, "warmup": 5}])
def test_the_published_prior_and_the_samplers_keep_their_own_bands(data, options):
    assert quietly(flcm.fit, "y ~ x | t", data, n_basis=4, n_components=0, **options).model.band_widening is None
