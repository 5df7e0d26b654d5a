import numpy as np
import pandas as pd
import pytest
from helpers import shared
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from sklearn.linear_model import lars_path

import flcm
from flcm.data.scalar.curves import split_table
from flcm.inference.scalar import flars
from flcm.inference.scalar.design import prepare
from flcm.models.scalar.representation import represent


@pytest.fixture(scope="module")
def study():
    return flcm.simulate("gertheiss", seed=0)


@pytest.mark.parametrize("seed", range(5))
def test_scalars_alone_follow_lars(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((200, 6)) + 0.3 * rng.standard_normal((200, 1))
    y = x @ rng.normal(0, 1, 6) + rng.standard_normal(200)
    fit, sd = flcm.flars(y, {}, x), x.std(axis=0)
    _, order, path = lars_path((x - x.mean(axis=0)) / sd, y - y.mean(), method="lar")
    assert fit.path["entered"].tolist() == [f"s{k + 1}" for k in order]
    np.testing.assert_allclose(fit.coef_path * sd, path.T[1:], atol=1e-9)
    assert fit.path["df"].iloc[-1] == pytest.approx(6) and fit.path["cp"].iloc[-1] == pytest.approx(7)


@given(st.integers(0, 1000))
def test_the_hat_is_a_penalised_least_squares_fit(seed):
    rng = np.random.default_rng(seed)
    z, penalty = rng.standard_normal((30, 7)), np.r_[0, 0, rng.random(5) + 0.1]
    r = z @ rng.standard_normal(7) + rng.standard_normal(30)
    regression = flars.Regression(z, penalty)
    hat = regression.hat(r)
    weight = regression.squares[0] * (1 / hat.shrink[2] - 1)
    exact = np.linalg.solve(z.T @ z + weight * np.diag(penalty), z.T @ r)
    np.testing.assert_allclose(hat.back @ (hat.shrink * (r @ hat.vectors)), exact, atol=1e-7)


def test_degrees_of_freedom_are_the_trace_of_the_product_of_hat_matrices(study):
    options = {"keep": None, "grids": None, "smoothing": "auto", "explained": 0.99, "standardize": True, "n_basis": 8}
    problem = prepare(study.y, dict(list(study.curves.items())[:4]), None, family="gaussian", **options)
    penalty, left, active, y = problem.design.roughness + 1, np.eye(300), [], problem.y - problem.y.mean()
    for step in flars.steps(problem, penalty, "frobenius", None):
        active.append(step.entered)
        columns, r = np.isin(problem.design.column_term, active), left @ y
        hat = flars.Regression(problem.z[:, columns], penalty[columns]).hat(r)
        left = (np.eye(300) - step.length / hat(r).std(ddof=1) * hat.vectors * hat.shrink @ hat.vectors.T) @ left
        assert step.df == pytest.approx(300 - np.trace(left))
        np.testing.assert_allclose(y - problem.z @ step.coefficients, left @ y, atol=1e-8)


def dense_hat(z, penalty, r):
    """The n by n hat matrix at the best weight of the grid, by GCV with penalised freedom counted 1.4 times."""
    free, n = penalty == 0, len(r)
    rest = z[:, ~free] - z[:, free] @ np.linalg.pinv(z[:, free]) @ z[:, ~free]
    unit = np.linalg.norm(rest / np.sqrt(penalty[~free]), 2) ** 2 if rest.size else 0.0
    hats = [z @ np.linalg.solve(z.T @ z + unit * w * np.diag(penalty), z.T) for w in np.logspace(-10, 1, 45)]
    return min(hats, key=lambda h: np.sum((r - h @ r) ** 2) / (n - 1 - 1.4 * np.trace(h) + 0.4 * free.sum()) ** 2)


@pytest.fixture(scope="module")
def mixed():
    """Two curves, a factor and a scalar, whose hat matrices have very different norms."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 21)
    curves = {name: rng.standard_normal((60, 21)) for name in "ab"}
    scalars = pd.DataFrame({"site": list("pqrs") * 15, "dose": rng.standard_normal(60)})
    y = curves["a"] @ np.sin(7 * t) / 2 + curves["b"] @ t / 2 + 2 * (scalars["site"] == "q") + scalars["dose"]
    given = y.to_numpy() + rng.standard_normal(60), curves, scalars
    options = {"keep": None, "grids": None, "smoothing": "auto", "explained": 0.99, "standardize": "pointwise"}
    problem = prepare(*given, family="gaussian", n_basis=6, **options)
    return given, problem, problem.design.roughness + (problem.design.column_term < 2)


@pytest.mark.parametrize(
    ("normalization", "norm"),
    [
        ("frobenius", lambda hat: np.linalg.norm(hat, "fro")),
        ("trace", np.trace),
        ("rank", lambda hat: np.linalg.matrix_rank(hat, 1e-10)),
    ],
    ids=["frobenius", "trace", "rank"],
)
def test_the_path_follows_dense_normalised_hat_matrices(mixed, normalization, norm):
    """A step ends where a candidate's r'S r catches up with the active terms', which falls as (r'u)^2."""
    given, problem, penalty = mixed
    z, terms, r = problem.z, problem.design.terms, problem.y - problem.y.mean()

    def lead(share, candidate, level, r, u):
        left = r - share * u
        return left @ candidate @ left - level * (left @ u / (r @ u)) ** 2

    order, lengths = [], []
    while len(lengths) < len(terms):
        hats = {name: dense_hat(z[:, part], penalty[part], r) for name, part in terms.items()}
        hats = {name: hat / norm(hat) for name, hat in hats.items()}
        strength = {name: r @ hat @ r for name, hat in hats.items()}
        order = order or [max(strength, key=strength.get)]
        columns = np.r_[*(terms[name] for name in order)]
        u, level = dense_hat(z[:, columns], penalty[columns], r) @ r, max(strength[name] for name in order)
        shares = {
            name: brentq(lead, 0, 1, (hat, level, r, u)) if strength[name] < level else 0.0
            for name, hat in hats.items()
            if name not in order
        }
        share = min(shares.values(), default=1.0)
        order += sorted(shares, key=shares.get)[:1]
        lengths.append(share * u.std(ddof=1))
        r = r - share * u
    path = flcm.flars(*given, normalization=normalization, n_basis=6).path
    assert path["entered"].tolist() == order
    np.testing.assert_allclose(path["step_length"], lengths, atol=1e-6)


def test_cp_takes_the_noise_from_the_full_penalised_fit(mixed):
    given, problem, penalty = mixed
    y, path = problem.y - problem.y.mean(), flcm.flars(*given, n_basis=6).path
    left = np.eye(60) - 1 / 60 - dense_hat(problem.z, penalty, y)
    noise = np.sum((left @ y) ** 2) / np.trace(left @ left)
    np.testing.assert_allclose(path["cp"], (1 - path["r_squared"]) * (y @ y) / noise - 60 + 2 * (path["df"] + 1))


def test_collapse_is_the_last_step_with_a_tenth_of_the_most_progress():
    path = pd.DataFrame({"step_length": [1, 2, 0.1, 0.22, 0.9], "correlation": [0.9, 0.5, 0.5, 0.5, 0.1]})
    assert flars._stopping_step(path, "collapse") == 3


@pytest.mark.parametrize("kind", ["spline", "quadrature", "grid"])
def test_representations_integrate_and_measure_roughness(kind):
    grid = np.linspace(2, 6, 200)
    basis = represent(kind, grid, 30)
    g = np.linalg.lstsq(basis.functions, np.sin(np.pi * (basis.times - 2) / 4))[0]
    assert np.sin(np.pi * (grid - 2) / 4) @ basis.weights @ g == pytest.approx(0.5, rel=1e-3)
    assert (g @ g, g**2 @ basis.roughness) == pytest.approx((0.5, np.pi**4 / 2), rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalization": "trace"},
        {"normalization": "rank"},
        {"representation": "quadrature"},
        {"representation": "grid", "max_steps": 3},
    ],
    ids=str,
)
def test_the_strong_curves_enter_first(study, options):
    path = flcm.flars(study.y, study.curves, **options).path
    assert set(path["entered"][:3]) < {"x1", "x2", "x3", "x4", "x5"}
    assert path["df"].between(0, 300).all() and path["r_squared"].is_monotonic_increasing


def test_stopping(study):
    by_cp = flcm.flars(study.y, study.curves, stop="cp")
    assert by_cp.details["step"] == by_cp.path["cp"].argmin() + 1
    assert flcm.flars(study.y, study.curves, stop=2).selected == sorted(by_cp.path["entered"][:2])
    assert 4 <= len(flcm.flars(study.y, study.curves).selected) <= 7


def test_a_proxy_is_dropped_once_its_parts_are_in():
    a, b, e, f, noise = np.random.default_rng(0).standard_normal((5, 2000))
    scalars = {"a": a, "b": b, "proxy": a + b + 0.7 * e, "other": f}
    fit = flcm.flars(a + b + 0.1 * noise, {}, scalars, drop=0.05, stop="last")
    assert fit.path["entered"][0] == "proxy" and "proxy" in fit.path["dropped"].tolist()
    assert "proxy" not in fit.selected and fit.details["r_squared"] > 0.98


def test_the_movement_data():
    table = flcm.read(shared("flars_realda.csv.gz"))
    path = flcm.flars(table["y"], split_table(table), table.filter(regex=r"^s\d+$")).path
    assert path["entered"][:3].tolist() == ["s1", "s5", "s7"] and path["df"].between(0, 178).all()
