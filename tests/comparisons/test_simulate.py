import numpy as np
import pytest

import flcm


def test_the_papers_design():
    sim = flcm.simulate("goldsmith-schwartz", n_subjects=4000, seed=1)
    data = sim.data
    assert set(data.groupby("id").size()) == set(range(10, 16)) and data.shape[1] == 53
    sine, cosine = np.sin(2 * np.pi * data["t"]), np.cos(2 * np.pi * data["t"])
    residual = data["y"] - data["x1"] * sine - data["x2"] * cosine - data["x3"]
    np.testing.assert_allclose(
        np.linalg.lstsq(np.column_stack([sine**2, cosine**2]), residual**2)[0], [10, 2], rtol=0.1
    )
    assert sim.truth.coef([0.25]).query("value > 1e-9")["term"].tolist() == ["x1", "x3"]


def test_the_hard_designs_predictors():
    data = flcm.simulate("hard", 4000).data
    np.testing.assert_allclose(data[["x1", "x2", "x3"]].cov().iloc[0], [1, 0.7, 0.49], atol=0.05)
    assert data.groupby("id")["x9"].mean().var() == pytest.approx(1 / 6 + 5 / 6 / 12.3, rel=0.12)


def test_seeds_and_bad_options():
    assert flcm.simulate(seed=3).data.equals(flcm.simulate(seed=3).data)
    assert not flcm.simulate(seed=3).data.equals(flcm.simulate(seed=4).data)
    with pytest.raises(flcm.DataError, match="n_predictors"):
        flcm.simulate(predictors=3)
    with pytest.raises(flcm.DataError, match="goldsmith-schwartz"):
        flcm.simulate("goldsmith")
