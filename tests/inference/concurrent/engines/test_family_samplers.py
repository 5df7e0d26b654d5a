"""The samplers under each family, against the prior (see `against_prior.py`) and against `vb`."""

from dataclasses import replace

import numpy as np
import pytest
from against_prior import calibration, geweke
from helpers import long_check, quietly

import flcm
from flcm.data.blocks import Blocks
from flcm.inference.concurrent.sampling import hamiltonian
from flcm.inference.concurrent.sampling.chains import Chain
from flcm.inference.concurrent.sampling.density import structure_of
from flcm.inference.concurrent.sampling.gibbs import Sampler
from flcm.inference.concurrent.sampling.metropolis import MetropolisDraws
from flcm.inference.concurrent.sampling.position import Position
from flcm.models.concurrent import Covariance
from flcm.models.concurrent.panel import TIERS
from flcm.models.concurrent.parts.in_use import Variances
from flcm.models.concurrent.prior import adaptive_prior
from flcm.models.spike_slab import InverseGamma, UnitVariance
from flcm.support.precision import double_precision
from flcm.support.progress import SILENT

AUGMENTED = ["student", "binomial", "negative_binomial"]


class World:
    """Draws from the prior, made tighter so that a chain can cross it, and responses for any parameters."""

    def __init__(self, family, n):
        sim = flcm.simulate("nested", 4, family=family, n_days=2, n_rows=3, n_predictors=2)
        data = sim.data.assign(w=np.linspace(0.5, 2, 24) if family == "student" else 1.0, n=3.0)
        given = {"trials": "n"} if family == "binomial" else {}
        fit = quietly(
            flcm.fit,
            "y ~ x1 + x2 | t",
            data,
            sim.id,
            family=family,
            weights="w",
            residual="components",
            n_basis=4,
            n_components=1,
            between=False,
            **given,
        )
        self.problem, self.rng, parts = fit.problem, np.random.default_rng(0), fit.model.estimate.parts
        self.parts = replace(
            parts, parameters=tuple(own._replace(centre=own.centre - 1, width=0.4) for own in parts.parameters)
        )
        terms = np.arange(3)  # without the vague level of the intercept, which no chain could cross
        prior = replace(adaptive_prior(terms, 4, 0.0, kept=terms == 0, pool=0 * terms), noise=UnitVariance())
        slab = replace(prior.coefficients, slab=InverseGamma(np.full(6, 4.0), np.linspace(0.2, 0.7, 6)))
        self.prior = replace(prior, coefficients=slab, component=InverseGamma(4.0, 0.2))
        self.cov = np.diag(np.append(np.full(len(parts.parameters), 0.3), 1e-12))
        b, states, components, _ = self.prior.draw(n, 1, self.rng)
        self.draws = []
        for own in zip(states, b, components, self.parts.draw(n, self.rng), strict=True):
            reach, group, profile = (slab.chosen(table, own[0]) for table in (slab.reach, slab.group, slab.profile))
            law = slab.slab.updated(np.bincount(group, reach, 6), np.bincount(group, own[1] ** 2 / profile, 6))
            self.draws.append(Position(*own[:3], 1.0, 1 / law.draw(self.rng, (6,)), Variances(own[3], np.empty(0))))

    def summaries(self, position):
        """Also keeps the linear predictor behind the responses, as `eta`."""
        (panel,), design = self.problem.panels, self.problem.design
        self.eta = panel.fitted(position.coefficients)[:, None]
        for tier in TIERS:
            loadings = Covariance(self.parts, position.variances, position.components).loadings(panel, tier)
            groups = panel.groups(tier)
            self.eta += groups.times(loadings, self.rng.standard_normal((len(groups), loadings.shape[1], 1)))
        likelihood = self.problem.likelihood
        y = likelihood.responses(panel, position.variances.shared[None], self.eta.T, self.rng)[0]
        y = design.response_centre(panel.rows.time) + design.response_scale * y if likelihood.family.additive else y
        problem = replace(self.problem, blocks=Blocks(panel.rows.with_response(y)))
        # A sampler tunes its moves to these values, so they must not follow the chain.
        return problem.statistics(
            self.parts, self.parts.first_values(0), np.arange(12), likelihood.started(problem.panels)
        )


class Gibbs(World):
    def advance(self, position, summaries, steps):
        sampler = Sampler(summaries, self.prior, self.cov, 1.0, self.rng)
        if steps == 1:  # Geweke's chain goes on from the truth
            values, sampler.panels = sampler.augmentation.given([self.eta], position.variances, sampler.panels)
            position = position._replace(variances=values)
        for _ in range(steps):
            yield (position := sampler(position))


class Corrected(World):
    """The moves of `nuts` in the states and the coefficients, with all else held."""

    def __init__(self, family, n):
        super().__init__(family, n)
        held, slab = self.draws[0], self.prior.coefficients
        sds = np.sqrt(slab.variances(held.slab_precision))
        self.draws = [
            held._replace(states=own.states, coefficients=self.rng.normal(0, slab.chosen(sds, own.states)))
            for own in self.draws
        ]

    def advance(self, position, summaries, steps):
        yield MetropolisDraws(summaries, self.prior.coefficients, self.rng)(position, self.eta[:, 0])


class Nuts(World):
    kernel = None

    def advance(self, position, summaries, steps):
        options = {"warmup": 60, "draws": steps, "target_accept": 0.9, "max_tree_depth": 6, "indicators": "collapsed"}
        with double_precision(), SILENT.tally("", 1, 1) as tally:
            self.kernel = self.kernel or hamiltonian._Kernel(structure_of(summaries, self.prior, 1, False), options)
            chain = Chain(0, position, self.rng, self.cov)
            return hamiltonian._run_chain(self.kernel, summaries, options, tally, chain).positions


def features(position):
    states, b, components, _, _, values = position
    return [
        *np.tanh(np.concatenate([values.shared, b[[0, 1, 4]]])),
        np.log(np.vdot(components, components)),
        (states > 0).sum(),
    ]


@pytest.mark.parametrize("n", [400, long_check(4000)])
@pytest.mark.parametrize("family", AUGMENTED)
def test_joint_distribution_of_gibbs(family, n):
    geweke(Gibbs(family, n), features)


@pytest.mark.parametrize("n", [600, long_check(6000)])
def test_joint_distribution_of_the_corrected_moves(n):
    geweke(Corrected("poisson", n), features)


@pytest.mark.validate
@pytest.mark.parametrize(("world", "family"), [*((Gibbs, name) for name in AUGMENTED), (Nuts, "poisson")])
def test_calibration(world, family):
    calibration(world(family, 100), features)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("binomial", "vb"),
        long_check("student", "nuts"),
        long_check("negative_binomial", "svi"),
        long_check("poisson", "vb"),
    ],
)
def test_the_engines_agree(family, method):
    sim = flcm.simulate("clean", 25, family=family, n_rows=16, n_predictors=2, signal=2.5)
    draws = 3000 if method == "svi" else 250  # its ratio of SDs is near the limit, so the reference must be precise
    arguments = {"family": family, "n_basis": 5, "chains": 2, "warmup": 100, "draws": draws}
    comparison = quietly(flcm.compare, sim.formula, sim.data, methods=[method], **arguments)
    (exact, other), row = comparison.fits.values(), comparison.table.loc[method]
    assert comparison.reference == ("nuts" if family == "poisson" else "gibbs")
    assert row["mean_error"] < 0.3 and 0.8 < row["sd_ratio"] < (1.6 if method == "svi" else 1.25)
    assert quietly(other.loo, 300).elpd == pytest.approx(quietly(exact.loo).elpd, abs=4)
    assert ("sigma" in quietly(exact.to_arviz, predictive=False).posterior) == (family == "student")


def test_a_short_run_of_nuts_selects_under_the_poisson_family():
    sim = flcm.simulate("counts", 10, n_rows=12, n_predictors=2, signal=3)
    arguments = {"n_basis": 4, "n_components": 0, "chains": 1, "warmup": 40, "draws": 20, "max_draws": 30}
    fit = quietly(flcm.fit, sim.formula, sim.data, family="poisson", method="nuts", **arguments)
    assert fit.selected == ["x1", "x2"] and len(fit.model.estimate.samples.states[0]) == 30


@pytest.mark.validate
def test_with_few_rows_and_rare_events_the_linear_response_closes_part_of_the_gap():
    sim = flcm.simulate("binary", 300, n_rows=4, odds=0.06, n_predictors=1)
    fits = [quietly(flcm.fit, "y ~ 1 | t", sim.data, family="binomial", method=method) for method in ("vb", "gibbs")]
    curves = [fit.model.curves(fit.typical_times)["Intercept"].averaged()[:2] for fit in fits]
    own, exact = (fit.model.estimate.coefficients.sd(*curve) for fit, curve in zip(fits, curves, strict=True))
    held = replace(fits[0].model.estimate.coefficients, response=None).sd(*curves[0])
    assert 1.1 * held < own < 1.25 * exact
