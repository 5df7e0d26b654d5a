"""What `vb` adds after its ascent, against numerical derivatives and against the sampler."""

import numpy as np
import pytest
from helpers import dense, long_check, quietly, residual_covariance, small_fit
from scipy import stats

import flcm
from flcm.comparisons.measures import moment_errors
from flcm.inference.concurrent.components import Components
from flcm.inference.concurrent.variational.component_uncertainty import derivatives
from flcm.inference.concurrent.variational.elbo import State, evaluate
from flcm.inference.selection.variances import Precisions


def test_the_derivatives_in_the_components_are_those_of_the_dense_marginal_likelihood():
    fit = small_fit(n_subjects=14, n_predictors=3, n_basis=4, n_components=2, residual="components")
    problem, factors = fit.problem, fit.model.estimate.factors
    prior, (y, design, theta), tau = problem.prior(0.0), dense(problem), factors.noise.precision
    states, b = factors.probabilities.argmax(axis=1), 1.2 * factors.components.mean
    point = evaluate(
        State(states, Components.point(b), Precisions(tau, factors.slab_precision)), problem.summaries, prior
    )
    variance = prior.coefficients.chosen(prior.coefficients.variances(factors.slab_precision), states) / tau

    def at(change):
        cov = residual_covariance(theta, problem.rows.subject, b + change.reshape(2, 4).T, 1 / tau)
        cov += design * variance @ design.T
        weighted = np.linalg.solve(cov, y)
        return -(np.linalg.slogdet(cov)[1] + y @ weighted) / 2, (variance * (weighted @ design))[variance > 0]

    steps = 1e-4 * np.eye(8)
    _, gradient, _, observed, cross = derivatives(point)
    slopes = [[(above - below) / 2e-4 for above, below in zip(at(h), at(-h), strict=True)] for h in steps]
    np.testing.assert_allclose(gradient.T.ravel(), [own[0] for own in slopes], atol=1e-4)
    np.testing.assert_allclose(-cross @ point.solution.root / np.sqrt(tau), [own[1] for own in slopes], atol=1e-6)
    hessian = [[(at(h + k)[0] - at(h - k)[0] - at(k - h)[0] + at(-h - k)[0]) / 4e-8 for h in steps] for k in steps]
    # The one term that is left out is of second order in the coefficients' uncertainty.
    assert np.linalg.norm(observed + hessian) < np.linalg.norm(cross @ cross.T) / 2 < np.linalg.norm(hessian) / 20


def test_the_variances_and_loo_are_as_uncertain_as_the_samplers(default_fit, gibbs_fit):
    ours, exact = (fit.to_arviz(t=[0.5], predictive=False)["posterior"] for fit in (default_fit, gibbs_fit))
    for name in ("eigenvalue", "sigma"):
        sd = exact[name].std(("chain", "draw"))
        assert np.all(np.abs(np.log(ours[name].std(("chain", "draw")) / sd)) < np.log(1.25))
        assert np.all(np.abs(ours[name].mean(("chain", "draw")) - exact[name].mean(("chain", "draw"))) < 0.4 * sd)
    assert quietly(default_fit.loo).elpd == pytest.approx(quietly(gibbs_fit.loo).elpd, abs=3)


@pytest.mark.parametrize("seed", [0, *map(long_check, range(1, 5))])
def test_doubtful_terms_get_the_samplers_probabilities(seed):
    arguments = {"seed": seed, "n_subjects": 25, "n_predictors": 6, "signal": 0.3, "residual": "components"}
    ours, exact = small_fit(**arguments), small_fit(**arguments, method="gibbs", chains=2)
    np.testing.assert_allclose(ours.inclusion, exact.inclusion, atol=0.12)
    errors, ratios = moment_errors(ours, exact, [exact.inclusion.idxmax()], ours.typical_times)
    assert errors.mean() < 0.25 and 0.8 < np.median(ratios) < 1.2


def test_the_slopes_variance_follows_a_doubtful_term():
    """With one slope for each of few subjects, their variance and the common effect can stand in for each other."""
    rng = np.random.default_rng(0)
    data = flcm.simulate(n_subjects=8, n_predictors=3, n_rows=40, signal=0.0).data[["id", "t"]]
    slopes, x = 0.55 + 0.5 * stats.zscore(rng.standard_normal(8)), rng.standard_normal(len(data))
    data = data.assign(x=x, y=slopes[data["id"].factorize()[0]] * x + rng.standard_normal(len(data)))
    arguments = {"residual": ["slopes"], "n_basis": 4}
    exact = quietly(flcm.fit, "y ~ x | t", data, method="gibbs", chains=2, draws=400, warmup=100, **arguments)
    assert 0.2 < exact.inclusion["x"] < 0.95
    assert quietly(flcm.fit, "y ~ x | t", data, **arguments).inclusion["x"] == pytest.approx(
        exact.inclusion["x"], abs=0.08
    )


def test_the_result_does_not_depend_on_the_seed():
    data = flcm.simulate(n_subjects=25, n_predictors=6, signal=0.3).data
    first, second = (quietly(flcm.fit, "y ~ . | t", data, seed=seed) for seed in (0, 1))
    assert first.inclusion.between(0.05, 0.95).any() and first.inclusion.equals(second.inclusion)
    assert first.coef().equals(second.coef())


@pytest.mark.parametrize("seed", [65, 69])
def test_many_terms_that_claim_the_same_variance_do_not_all_get_in(seed):
    """In these data, each of dozens of correlated terms gains from a refit. The sampler expects five terms in all."""
    sim = flcm.simulate("hard", n_subjects=25, seed=seed)
    assert 3 < quietly(flcm.fit, sim.formula, sim.data).inclusion.sum() < 7
