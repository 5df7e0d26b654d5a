"""Each part of the residual against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from diaries import at_random_values, dense_parts, diary, places, rich_fit
from helpers import dense
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flcm.inference.concurrent.components import Components
from flcm.inference.concurrent.results.draws import draw_residuals
from flcm.inference.concurrent.statistics import rows
from flcm.inference.concurrent.statistics.scores import IntegratedScores
from flcm.inference.concurrent.variational.elbo import State, evaluate
from flcm.inference.concurrent.variational.variance_steps import degrees_of_freedom, elbo_derivatives
from flcm.inference.selection.variances import Precisions
from flcm.models.concurrent import Covariance
from flcm.models.concurrent.covariance.derivatives import density_gradient, parameter_changes
from flcm.models.concurrent.covariance.effects import Elimination
from flcm.models.concurrent.covariance.kalman import KalmanFilter
from flcm.models.concurrent.covariance.process import SerialProcess
from flcm.models.concurrent.covariance.whitener import Whitener
from flcm.models.concurrent.parts.in_use import Variances
from flcm.models.concurrent.parts.subject_scales import ALIKE
from flcm.support.groups import Groups

KINDS = {
    "levels": ("level", "curve"),
    "days": ("day level", "day curve"),
    "slopes": ("slope", "slope curve"),
    "serial": ("serial share", "serial range"),
    "spread": ("spread",),
}


@pytest.fixture(scope="module")
def fit():
    return at_random_values(rich_fit())


def only(fit, name):
    parts, values = fit.model.estimate.parts, fit.model.estimate.variances
    if name == "all":
        return parts, values
    parts, values = parts.without(
        values, places(parts, *(kind for own, kinds in KINDS.items() if own != name for kind in kinds))
    )
    return (
        (parts, values) if name == "spread" else (replace(parts, scales=ALIKE), values._replace(subjects=np.empty(0)))
    )


def differences(function, values):
    flat, count = np.concatenate(values), len(values.shared)
    at = [
        [function(Variances(*np.split(flat + h, [count]))) for h in (step, -step)] for step in 1e-5 * np.eye(len(flat))
    ]
    return np.array([(above - below) / 2e-5 for above, below in at])


@given(st.integers(0, 999), st.integers(1, 40), st.integers(0, 3), st.integers(0, 2), st.booleans())
def test_the_filter_is_dense_algebra_however_the_rows_are_cut(seed, block_rows, by_subject, by_day, serial):
    rng, n = np.random.default_rng(seed), 60
    subject = np.cumsum(rng.random(n) < 0.05)
    day = np.cumsum(rng.random(n) < 0.2) + subject
    t, noise = np.cumsum(rng.integers(0, 3, n)) / 4, rng.uniform(0.1, 2, n)
    loadings = [rng.normal(size=(n, width)) for width in (by_subject, by_day, int(serial))]
    links = [subject[:, None] == subject, day[:, None] == day, (day[:, None] == day) * np.exp(-np.abs(t[:, None] - t))]
    sources = [np.outer(z, z) * link for own, link in zip(loadings, links, strict=True) for z in own.T]
    exact, keep = sum(sources) + np.diag(noise), np.array([np.append(0.0, link.diagonal(1)) for link in links]).T
    groups = Groups.of(subject)
    groups.cut = lambda _, cut=groups.cut: cut(block_rows)
    found, lower, inverse = KalmanFilter(groups, loadings, keep, noise), np.linalg.cholesky(exact), np.linalg.inv(exact)
    np.testing.assert_allclose(found.whiten(lower), np.eye(n), atol=1e-9)
    np.testing.assert_allclose(found.solve(found.whiten(np.eye(n))), inverse, atol=1e-9)
    np.testing.assert_allclose(found.pivots, lower.diagonal() ** 2)
    np.testing.assert_allclose(found.diagonal, inverse.diagonal())
    np.testing.assert_allclose(found.traces.by_state, [np.vdot(inverse, own) for own in sources], atol=1e-9)
    pairs = inverse * sources[-1] if serial else 0 * inverse
    np.testing.assert_allclose(
        found.traces[2:], [np.tril(pairs, -1).sum(axis=1), np.triu(pairs, 1).sum(axis=1)], atol=1e-9
    )


@given(st.integers(0, 999), st.integers(0, 4))
def test_the_papers_residual_in_numpy_is_the_filter(seed, width):
    rng = np.random.default_rng(seed)
    groups = Groups(rng.integers(1, 9, 6))
    n = len(groups.codes)
    z, noise, same = rng.normal(size=(n, width)), rng.uniform(0.1, 2, n), np.diff(groups.codes, prepend=-1) == 0
    both = Elimination(groups, z, noise), KalmanFilter(groups, [z, z[:, :0], z[:, :0]], np.c_[same, same, same], noise)
    for read in (lambda own: own.solve(own.whiten(np.eye(n))), lambda own: own.log_det, lambda own: own.diagonal):
        np.testing.assert_allclose(*map(read, both), atol=1e-9)


@given(st.integers(0, 999), st.integers(1, 30), st.floats(-4, 8), st.floats(-6, 2))
def test_the_process_with_ties_and_extreme_values(seed, n, share, reach):
    t = np.sort(np.random.default_rng(seed).integers(0, 20, n)) / 20
    serial = SerialProcess(np.diff(t, prepend=-np.inf), np.array([share, reach]))
    exact = serial.share * np.exp(-np.abs(t[:, None] - t) / serial.range) + serial.nugget * np.eye(n)
    np.testing.assert_allclose(serial.times(np.eye(n)), exact, atol=1e-12)
    whitened = np.linalg.solve(np.linalg.cholesky(exact), serial.draw(4000, np.random.default_rng(seed)))
    assert np.abs(whitened @ whitened.T / 4000 - np.eye(n)).max() < 7 * np.sqrt(2 / 4000)


@given(st.integers(0, 999), st.integers(1, 12), st.floats(-4, 6), st.floats(-4, 2))
def test_the_process_between_and_beyond_known_rows_is_the_conditional_normal(seed, n, share, reach):
    rng = np.random.default_rng(seed)
    t, new, rows = np.sort(rng.integers(2, 18, n)) / 20, np.arange(20) / 20, rng.normal(size=(n, 2))
    process, later = SerialProcess(np.diff(t, prepend=-np.inf), np.array([share, reach])), np.searchsorted(t, new)
    padded = np.concatenate([[-np.inf], t, [np.inf]])
    mean, variance = process.interpolated(rows, later, new - padded[later], padded[later + 1] - new)
    known, cross = (process.share * np.exp(-np.abs(own[:, None] - t) / process.range) for own in (t, new))
    weights = np.linalg.solve(known + process.nugget * np.eye(n), cross.T).T
    np.testing.assert_allclose(mean, weights @ rows, atol=1e-7)
    np.testing.assert_allclose(variance, 1 - (weights * cross).sum(axis=1), atol=1e-7)


@pytest.mark.parametrize("name", [*KINDS, "all"])
def test_whitening_its_determinant_and_its_derivatives(fit, name):
    (panel,), (parts, values) = fit.problem.panels, only(fit, name)
    columns = np.random.default_rng(0).normal(size=(len(panel), 3))

    def covariance(values):
        return sum(dense_parts(fit.problem, parts, values, panel.rows).values())

    def density(values):
        return (
            -(np.linalg.slogdet(covariance(values))[1] + np.vdot(columns, np.linalg.solve(covariance(values), columns)))
            / 2
        )

    whitener, exact = Whitener(Covariance(parts, values), panel), covariance(values)
    root = whitener.whiten(np.eye(len(panel)))
    np.testing.assert_allclose(root @ exact @ root.T, np.eye(len(panel)), atol=1e-9)
    assert whitener.log_det.sum() == pytest.approx(np.linalg.slogdet(exact)[1])
    shared, subjects = density_gradient(whitener, root @ columns)
    np.testing.assert_allclose(
        np.append(shared[:-1], subjects[: len(values.subjects)]), differences(density, values), atol=1e-5
    )
    moved = differences(covariance, values)[: len(values.shared)] @ np.linalg.solve(exact, columns[:, 0])
    np.testing.assert_allclose(parameter_changes(whitener, root @ columns[:, :1])[:, :-2], root @ moved.T, atol=1e-6)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("most_rows", [2, 25])
def test_the_information_is_that_of_generalised_least_squares(monkeypatch, wide, most_rows):
    monkeypatch.setattr(rows, "_WIDE", 0 if wide else 99)
    fit = at_random_values(rich_fit(diary(most_rows=most_rows)))
    (y, x, theta), (parts, values), subject = dense(fit.problem), only(fit, "all"), fit.rows.subject
    components, everything = np.random.default_rng(0).normal(size=(5, 2)), np.arange(x.shape[1])
    curves = theta @ components
    exact = sum(dense_parts(fit.problem, parts, values).values()) + 2.0 * curves @ curves.T * (
        subject[:, None] == subject
    )
    summaries = fit.problem.statistics(parts, values, everything[:3])
    information = summaries.information(IntegratedScores.at(summaries, components, 2.0).factors, dense=False)
    matrix = x.T @ np.linalg.solve(exact, x)
    np.testing.assert_allclose(information.rows(everything), matrix, atol=1e-8)
    np.testing.assert_allclose(information.square(everything[2:7]), matrix[2:7, 2:7], atol=1e-8)
    np.testing.assert_allclose(information.blocks(everything.reshape(3, 5))[1], matrix[5:10, 5:10], atol=1e-8)
    np.testing.assert_allclose(information.vector, y @ np.linalg.solve(exact, x), atol=1e-8)


def point_at(fit, values, components=None):
    estimate, factors = fit.model.estimate, fit.model.estimate.factors
    state = State(
        np.array([2, 2, 1]),
        components or factors.components,
        Precisions(factors.noise.precision, factors.slab_precision),
    )
    return evaluate(
        state, fit.problem.statistics(estimate.parts, values, np.arange(2)), fit.problem.prior(0.0, estimate.parts)
    )


def test_the_bound_moves_with_the_exact_evidence(fit):
    (y, x, _), (parts, values), factors = dense(fit.problem), only(fit, "all"), fit.model.estimate.factors
    slab = fit.problem.prior(0.0, parts).coefficients
    variance = slab.model_variances(np.array([2, 2, 1]), factors.slab_precision)

    def gap(values):
        covariance = (
            sum(dense_parts(fit.problem, parts, values).values()) + x * variance @ x.T
        ) / factors.noise.precision
        half = parts.scales.dof / 2
        prior = stats.hypsecant(parts.centre, parts.width).logpdf(values.shared).sum()
        prior += (stats.invgamma(half, scale=half).logpdf(np.exp(values.subjects)) + values.subjects).sum()
        assert parts.log_prior(values) == pytest.approx(prior)
        exact = stats.multivariate_normal(cov=covariance).logpdf(y) + prior
        return point_at(fit, values, Components.point(np.empty((5, 0)))).elbo - exact

    assert gap(values) == pytest.approx(gap(at_random_values(fit, 1).model.estimate.variances))


def test_the_slope_is_the_bounds(fit):
    parts, values = only(fit, "all")
    found = np.concatenate(elbo_derivatives(point_at(fit, values)).gradient) + np.concatenate(
        parts.prior_gradient(values)
    )
    np.testing.assert_allclose(found, differences(lambda values: point_at(fit, values).elbo, values), atol=1e-5)


def test_a_tight_fit_ends_at_a_mode():
    fit = rich_fit(tol=1e-9)
    estimate = fit.model.estimate
    states, factors = estimate.factors.probabilities.argmax(axis=1), estimate.factors
    state = State(states, factors.components, Precisions(factors.noise.precision, factors.slab_precision))
    point = evaluate(
        state, fit.problem.statistics(*only(fit, "all"), np.arange(2)), fit.problem.prior(0.0, estimate.parts)
    )
    gradient = np.concatenate(elbo_derivatives(point).gradient) + np.concatenate(
        estimate.parts.prior_gradient(estimate.variances)
    )
    assert fit.converged and np.diff(fit.elbo).min() >= 0
    np.testing.assert_allclose(gradient, 0, atol=0.01)


def test_degrees_of_freedom_follow_the_variance_of_a_variance(fit):
    parts, values = only(fit, "all")
    none, effects = (
        Components.point(np.empty((5, 0))),
        places(parts, *KINDS["levels"], *KINDS["days"], *KINDS["slopes"]),
    )
    slopes = differences(
        lambda values: np.log(np.square(point_at(fit, values, none).solution.root).sum(axis=0)), values
    )[effects]
    covariance = np.diag(np.append(np.full(len(values.shared), 0.3), 0.0))
    expected = 2 / (0.3 * np.square(slopes).sum(axis=0) + 2 / fit.n_rows) - 1
    np.testing.assert_allclose(degrees_of_freedom(point_at(fit, values, none), covariance), expected, rtol=1e-4)


def test_simulated_residuals_have_the_covariance(fit):
    parts, values = only(fit, "all")
    estimate, rng = replace(fit.model.estimate, parts=replace(parts, scales=ALIKE)), np.random.default_rng(0)
    draws = draw_residuals(fit.problem, estimate.parts, np.tile(values.shared, (1500, 1)), rng)
    root = np.linalg.cholesky(sum(dense_parts(fit.problem, estimate.parts, values).values()))
    assert np.abs(np.cov(np.linalg.solve(root, draws.T)) - np.eye(fit.n_rows)).max() < 7 * np.sqrt(2 / 1500)
