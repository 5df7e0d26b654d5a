import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import flcm
from flcm.comparisons.compare import moment_errors, overlap


@pytest.fixture(scope="module")
def comparison(sim):
    return flcm.compare("y ~ . | t", sim.data, id="id", methods=["cavi", "vb"])


def test_overlap_of_known_laws():
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, 50_000, 3))
    np.testing.assert_allclose(overlap(first, second + np.array([0, 1, 9])), [1, 2 * ndtr(-0.5), 0], atol=0.025)
    assert overlap(first * (rng.random((50_000, 3)) < 0.3), 0 * second) == pytest.approx(0.7, abs=0.06)


def test_moment_errors_are_in_the_references_sds(frame):
    """Least squares is equivariant: with the response 3 y + 2 x1, the effect is 3 beta + 2 and its SD triples."""
    exact, other = (
        flcm.fit("y ~ x1 | t", data, method="ols") for data in (frame, frame.assign(y=3 * frame["y"] + 2 * frame["x1"]))
    )
    times = np.linspace(0.1, 0.9, 5)
    curve, (error, ratio) = exact.coef(times, terms="x1"), moment_errors(other, exact, ["x1"], times)
    sd = (curve["upper"] - curve["estimate"]) / ndtri(0.975)
    np.testing.assert_allclose(error, np.abs(2 * curve["estimate"] + 2) / sd, rtol=1e-6)
    np.testing.assert_allclose(ratio, 3)


def test_the_table_measures_each_engine_against_the_reference(comparison):
    table = comparison.table
    assert list(table.index) == ["gibbs", "cavi", "vb"] and table["converged"].all()
    assert table.loc["gibbs", ["mean_error", "sd_ratio", "overlap", "inclusion_error"]].tolist() == pytest.approx(
        [0, 1, 1, 0]
    )
    assert table.loc["vb", "mean_error"] < 0.1 and table.loc["vb", "overlap"] > 0.9
    assert table.loc["cavi", "sd_ratio"] < table.loc["vb", "sd_ratio"]  # mean field is too sure
    assert table["k_hat"].notna().tolist() == table["ess_per_second"].isna().tolist() == [False, True, True]
    assert len({(fit.n_basis, fit.n_components) for fit in comparison.fits.values()}) == 1
    assert "cavi cannot use a point-mass spike" in comparison.summary()


def test_every_figure_draws(comparison, tmp_path):
    for kind in flcm.plot_kinds(comparison):
        assert all(axes.has_data() for axes in flcm.plot(comparison, kind).axes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["ols"]}, "Bayesian"),
        ({"methods": ["vb:x"]}, "variants"),
        ({"methods": ["vb"], "guide": "diagonal"}, "guide"),
    ],
)
def test_bad_requests(frame, arguments, message):
    with pytest.raises(flcm.DataError, match=message):
        flcm.compare("y ~ . | t", frame, **arguments)
