import cvxpy
import numpy as np
import pandas as pd
import pytest
from helpers import quietly, shared
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar
from sklearn.metrics import roc_auc_score

import flcm
from flcm.comparisons.designs.real import sugar
from flcm.data.scalar.curves import split_table
from flcm.inference.scalar.reml import reml_fit
from flcm.inference.scalar.solver import GroupLasso
from flcm.inference.scalar.tuning import area_under_roc
from flcm.models.families.catalogue import CANONICAL

T = np.linspace(0, 1, 41)
WEIGHTS = np.convolve(np.diff(T), [0.5, 0.5])


def response(rng, eta, family):
    return {
        "gaussian": eta + rng.standard_normal(len(eta)),
        "binomial": 1.0 * (rng.logistic(size=len(eta)) < eta),
        "poisson": 1.0 * rng.poisson(np.exp(eta / 2)),
    }[family]


def example(family="gaussian", n=80, seed=0):
    rng = np.random.default_rng(seed)
    curves = {name: rng.standard_normal((n, 41)).cumsum(axis=1) / 3 for name in "abc"}
    scalars = pd.DataFrame(rng.standard_normal((n, 2)), columns=["age", "dose"])
    return (
        response(rng, curves["a"] @ (WEIGHTS * 2 * np.sin(3 * T)) + scalars["dose"].to_numpy(), family),
        curves,
        scalars,
    )


@given(st.integers(0, 1000), st.sampled_from(list(CANONICAL)), st.sampled_from([12, 60]))
def test_paths_meet_the_optimality_conditions(seed, family, n):
    """With more columns than rows, nearly collinear columns, and one group that repeats another."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 20)).cumsum(axis=1) / 3
    z, group = np.hstack([z, z[:, :4]]), np.arange(24) // 4
    free, y = np.ones((n, 1)), response(rng, z[:, 2], family)
    y[:2] = 0, 1
    solver = GroupLasso(free, z, group, y, CANONICAL[family])
    lambdas = solver.largest_lambda * np.geomspace(1, 1e-3, 8)
    for lam, (intercept, gamma, _) in zip(lambdas, solver.path(lambdas, 1e-8), strict=True):
        residual = (y - CANONICAL[family].mean(intercept + z @ gamma)) / n
        assert abs(residual.sum()) < 1e-6
        for pull, own in zip((residual @ z).reshape(6, 4), gamma.reshape(6, 4), strict=True):
            size = np.linalg.norm(own)
            assert (np.linalg.norm(pull - lam * own / size) if size else np.linalg.norm(pull) - lam) < 1e-6


@pytest.mark.parametrize("family", CANONICAL)
def test_the_papers_criterion_matches_cvxpy(family):
    """On plain B-splines with the penalty matrices by brute force, and one scalar kept."""
    (y, curves, scalars), lam, phi = example(family), 0.02, 1e-4
    fit = flcm.group_lasso(y, curves, scalars, family, lam=lam, phi=phi, keep="age", n_basis=8, standardize=False)
    spline, fine = BSpline(np.r_[[0] * 3, np.linspace(0, 1, 6), [1] * 3], np.eye(8), 3), (np.arange(4000) + 0.5) / 4000
    root = np.linalg.cholesky((spline(fine).T @ spline(fine) + phi * spline(fine, 2).T @ spline(fine, 2)) / 4000)
    gamma, beta, alpha = cvxpy.Variable(2), cvxpy.Variable((3, 8)), cvxpy.Variable()
    eta = (
        alpha
        + scalars.to_numpy() @ gamma
        + sum(x * WEIGHTS @ spline(T) @ beta[j] for j, x in enumerate(curves.values()))
    )
    partition = {"gaussian": cvxpy.square(eta) / 2, "binomial": cvxpy.logistic(eta), "poisson": cvxpy.exp(eta)}[family]
    penalty = cvxpy.abs(gamma[1]) + sum(cvxpy.norm(root.T @ beta[j]) for j in range(3))
    cvxpy.Problem(cvxpy.Minimize((cvxpy.sum(partition) - y @ eta) / len(y) + lam * penalty)).solve()
    np.testing.assert_allclose(fit.predict(curves, scalars), CANONICAL[family].mean(eta.value), atol=2e-3)
    expected = np.r_[alpha.value, (beta.value @ spline(T).T).ravel(), gamma.value]
    np.testing.assert_allclose(fit.coef()["estimate"], expected, atol=3e-3)


@pytest.mark.parametrize(("adaptive", "size_weights"), [("norm", False), ("both", False), (None, True), ("both", True)])
def test_the_weights_match_cvxpy(adaptive, size_weights):
    """The largest function is the least rough, so w and v rank the curves differently."""
    rng, lam, phi = np.random.default_rng(0), 0.01, 1e-3
    curves, dose = {name: 3 * rng.standard_normal((200, 41)) for name in "abc"}, rng.standard_normal(200)
    functions = 4 * np.sin(3 * T), np.sin(9 * T), 2 * np.cos(6 * T)
    y = sum(x * WEIGHTS @ f for x, f in zip(curves.values(), functions, strict=True)) + rng.normal(dose / 2, 0.02)
    given, options = (y, curves, {"dose": dose}), {"n_basis": 8, "standardize": False}
    spline, fine = BSpline(np.r_[[0] * 3, np.linspace(0, 1, 6), [1] * 3], np.eye(8), 3), (np.arange(4000) + 0.5) / 4000
    size, bend = (spline(fine, order).T @ spline(fine, order) / 4000 for order in (0, 2))

    start = flcm.pfr(*given, **options).coef()["estimate"].to_numpy()
    first = np.linalg.lstsq(spline(T), start[1:-1].reshape(3, 41).T)[0].T
    sizes, bends = np.sqrt([*(b @ size @ b for b in first), start[-1] ** 2]), np.sqrt([b @ bend @ b for b in first])
    w = sizes.max() / sizes if adaptive else np.ones(4)
    v = bends.max() / bends if adaptive == "both" else np.ones(3)

    gamma, beta, alpha = cvxpy.Variable(), cvxpy.Variable((3, 8)), cvxpy.Variable()
    eta = alpha + dose * gamma + sum(x * WEIGHTS @ spline(T) @ beta[j] for j, x in enumerate(curves.values()))
    norms = sum(cvxpy.norm(np.linalg.cholesky(w[j] * size + phi * v[j] * bend).T @ beta[j]) for j in range(3))
    penalty = (np.sqrt(8) if size_weights else 1) * norms + np.sqrt(w[3]) * cvxpy.abs(gamma)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y - eta) / 400 + lam * penalty)).solve()
    fit = flcm.group_lasso(*given, adaptive=adaptive, size_weights=size_weights, lam=lam, phi=phi, **options)
    expected = np.r_[alpha.value, (beta.value @ spline(T).T).ravel(), gamma.value]
    assert len(fit.selected) == 4
    np.testing.assert_allclose(fit.coef()["estimate"], expected, atol=2e-3)


def test_an_extreme_penalty_gives_straight_lines():
    y, curves, _ = example()
    fit = flcm.group_lasso(y, curves, lam=0.01, phi=1e14, n_basis=40, standardize="global")
    line = fit.coef().query("term == 'a'")["estimate"]
    assert fit.converged and line.abs().max() > 0.1 and np.abs(np.diff(line, 2)).max() < 1e-8


def test_cross_validation_equals_fitting_each_fold_of_subjects():
    (y, curves, _), subjects = example(), np.arange(80) // 2
    options = {"adaptive": "both", "phi": 1e-4, "n_basis": 8, "standardize": False}
    fit = flcm.group_lasso(y, curves, lam=[0.01, 0.1], groups=subjects, folds=4, **options)
    fold, errors = (np.random.default_rng(0).permutation(40) % 4)[subjects], []
    for k in range(4):
        training, held = ({name: x[rows] for name, x in curves.items()} for rows in (fold != k, fold == k))
        errors.append(y[fold == k] - flcm.group_lasso(y[fold != k], training, lam=0.1, **options).predict(held))
    assert fit.cv.query("lam == 0.1")["error"].item() == pytest.approx(np.mean(np.square(errors)), rel=5e-3)


def test_the_one_standard_error_rule():
    y, curves, scalars = example()
    best, sparse = (flcm.group_lasso(y, curves, scalars, one_se=choice, n_basis=8) for choice in (False, True))
    top = best.cv.sort_values("error").iloc[0]
    within = best.cv[(best.cv["phi"] == top["phi"]) & (best.cv["error"] <= top["error"] + top["standard_error"])]
    assert (best.details["lam"], sparse.details["lam"]) == (top["lam"], within["lam"].max())


def test_reml_maximises_the_restricted_likelihood():
    rng = np.random.default_rng(0)
    z, roughness = rng.standard_normal((50, 8)), np.r_[0, 0, np.arange(1, 7) ** 2.0]
    y = z @ rng.normal(0, 1 / np.sqrt(1 + roughness)) + rng.standard_normal(50)
    contrasts = np.linalg.svd(np.column_stack([np.ones(50), z[:, :2]]))[0][:, 3:]

    def criterion(log_weight):
        v = contrasts.T @ (np.eye(50) + z[:, 2:] / roughness[2:] @ z[:, 2:].T / np.exp(log_weight)) @ contrasts
        return np.linalg.slogdet(v)[1] + 47 * np.log(y @ contrasts @ np.linalg.solve(v, y @ contrasts))

    fit = reml_fit(z, y, "gaussian", np.zeros(8, int), roughness, tol=1e-12)
    assert np.log(fit.weights[0]) == pytest.approx(minimize_scalar(criterion, bounds=(-8, 8)).x, abs=1e-3)


@pytest.mark.parametrize("family", CANONICAL)
def test_pfr_recovers_the_function(family):
    y, curves, scalars = example(family, n=2000)
    curve = (
        flcm.pfr(y, curves, scalars, family, n_basis=10, standardize="global").coef(level=0.999).query("term == 'a'")
    )
    truth = 2 * np.sin(3 * T) / (2 if family == "poisson" else 1)
    assert (
        curve["estimate"].sub(truth).abs().median() < 0.5
        and ((curve["lower"] < truth) & (truth < curve["upper"])).mean() > 0.7
    )


def test_pfr_on_scalars_is_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(5, 3, (30, 2))
    y, design = x @ [2, -1] + rng.normal(7, 4, 30), np.column_stack([np.ones(30), x])
    fit, (b, squares, *_) = flcm.pfr(y, {}, x), np.linalg.lstsq(design, y)
    half = stats.norm.ppf(0.9) * np.sqrt(squares / 27 * np.linalg.inv(design.T @ design).diagonal())
    np.testing.assert_allclose(fit.coef(level=0.8)[["lower", "upper"]].T, [b - half, b + half], atol=1e-4)
    assert fit.details["r_squared"] == pytest.approx(1 - squares.item() / (30 * y.var()))


def test_pfr_of_a_binary_response_reports_mcfaddens_r_squared():
    y, _, scalars = example("binomial")
    fit = flcm.pfr(y, {}, scalars, "binomial")
    own, null = (stats.bernoulli.logpmf(y, chance).sum() for chance in (fit.predict({}, scalars), y.mean()))
    assert fit.details["r_squared"] == pytest.approx(1 - own / null)


def test_auc_matches_scikit_learn():
    y, score = np.random.default_rng(0).integers(0, [[2], [5]], (2, 200))
    assert area_under_roc(y, score) == pytest.approx(roc_auc_score(y, score))


@pytest.mark.validate
def test_sugar():
    assert flcm.group_lasso(*sugar(shared("sugar_spectra.csv.gz").parent)).details["cv_ratio"] < 0.18


def test_dti_first_visits_with_their_gaps():
    table = flcm.read(shared("dti.csv.gz")).query("visit == 1")
    fit = quietly(flcm.group_lasso, table["case"], split_table(table), table[["sex"]], "binomial")
    assert fit.details["cv_auc"] > 0.75 and "AUC" in fit.summary()
    assert fit.predict(split_table(table), table).between(0, 1).all()
