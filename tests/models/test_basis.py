import numpy as np
import pytest
from helpers import dense, small_fit
from hypothesis import given
from hypothesis import strategies as st

from flcm.data import rows as rows_module
from flcm.inference.concurrent.statistics import sums as summaries_module
from flcm.models.basis import Basis


@given(st.integers(4, 24), st.integers(0, 100))
def test_the_rotated_basis_is_orthonormal_and_ordered_by_roughness(size, seed):
    basis = Basis.bsplines(2 + 3 * np.random.default_rng(seed).random(500), size, (2.0, 5.0)).ordered_by_roughness()
    t = 2 + 3 * (np.arange(20_000) + 0.5) / 20_000
    values, penalty = basis(t), basis.gram(2)
    np.testing.assert_allclose(values.T @ values / len(t), np.eye(size), atol=1e-3)
    np.testing.assert_allclose(values[:, :2], np.column_stack([t**0, np.sqrt(12) * ((t - 2) / 3 - 0.5)]), atol=1e-9)
    np.testing.assert_allclose(penalty, np.diag(np.sort(penalty.diagonal())), atol=1e-9 * penalty.max())
    bends = np.diff(values[:, 2], 2) * len(t) ** 2
    assert np.mean(bends**2) == pytest.approx(penalty[2, 2], rel=1e-2)


def test_tied_times_give_distinct_knots():
    t = np.concatenate([np.zeros(700), np.linspace(0, 1, 30)])
    assert np.linalg.matrix_rank(Basis.bsplines(t, 9, (0.0, 1.0))(t)) == 9


@pytest.mark.parametrize("prior", ["adaptive", "published"])
@pytest.mark.parametrize("wide", [False, True])
def test_summaries_match_the_dense_design(monkeypatch, prior, wide):
    monkeypatch.setattr(summaries_module, "_WIDE", 0 if wide else 1000)
    problem = small_fit(n_subjects=5, n_predictors=6, prior=prior, v0=0.01, n_basis=6).problem
    summaries, (y, design, theta) = problem.summaries, dense(problem)
    assert isinstance(summaries._cross, summaries_module._OnDemand) == wide
    some, b = np.array([1, 2, 9, 20]), np.random.default_rng(0).standard_normal(design.shape[1])
    own = [problem.rows.subject == i for i in range(5)]
    for ours, theirs in [
        (summaries.xx_whole, design.T @ design),
        (summaries.square(some), design[:, some].T @ design[:, some]),
        (summaries.blocks(np.arange(6, 18)[None])[0], design[:, 6:18].T @ design[:, 6:18]),
        (summaries.xy, design.T @ y),
        (summaries.yy, y @ y),
        (summaries.gram, [theta[rows].T @ theta[rows] for rows in own]),
        (summaries.h(some), [theta[rows].T @ design[rows][:, some] for rows in own]),
        (summaries.projected_residuals(b), [theta[rows].T @ (y - design @ b)[rows] for rows in own]),
        (
            summaries.h_transpose(b[:30].reshape(5, 6)),
            design.T @ (theta * b[:30].reshape(5, 6)[problem.rows.subject]).sum(1),
        ),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_chunks_do_not_change_the_fit(monkeypatch):
    whole = small_fit(n_subjects=700)
    monkeypatch.setattr(rows_module, "_CHUNK_CELLS", 1)
    np.testing.assert_allclose(small_fit(n_subjects=700).coef()["estimate"], whole.coef()["estimate"], atol=1e-9)
