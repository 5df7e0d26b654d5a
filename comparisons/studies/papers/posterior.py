"""Variational Bayes against the Gibbs sampler, over sample sizes, signal strengths and kinds of error."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ....inference.concurrent.results.result import Fit
from ...designs.concurrent import Simulation
from ...measures import moment_errors
from ...simulate import simulate
from ..engines import fit_engine
from ..protocol import Protocol, Scores
from ..scoring import score_functions

_CHAINS = {"method": "gibbs", "chains": 2, "warmup": 100, "draws": 700, "max_draws": 20_000}
_PUBLISHED = {"prior": "published", "v0": 0.01}
_TRUE_TERMS = ("x1", "x2", "x3")


def vb_against_mcmc(quick: bool) -> Protocol:
    """The study of each variational engine against the Gibbs sampler under the same prior."""
    settings = [(0.15, "normal"), (0.3, "normal"), (1.0, "normal"), (0.3, "heavy")]
    engines: dict[str, Mapping[str, object]] = {
        "gibbs": _CHAINS,
        "vb": {},
        "cavi": {"method": "cavi"},
        "published gibbs": _CHAINS | _PUBLISHED,
        "supplement": {"method": "supplement"} | _PUBLISHED,
    }
    return Protocol(
        name="vb-mcmc",
        title="Variational Bayes against Gibbs sampling",
        design=partial(simulate, "goldsmith-schwartz", n_predictors=10),
        cases=[
            {"n_subjects": n, "signal": signal, "errors": errors}
            for n in ((25,) if quick else (25, 100))
            for signal, errors in settings
        ],
        engines={name: fit_engine(arguments) for name, arguments in engines.items()},
        score=_score,
        replicates=2 if quick else 20,
        references={"vb": "gibbs", "cavi": "gibbs", "supplement": "published gibbs"},
        contrast=_contrast,
        headline=("pointwise", "sd_ratio", "mean_error", "inclusion_error", "brier", "seconds"),
        figures="posterior",
        facts={"Design": "that of Goldsmith and Schwartz, with 10 predictors and its effects multiplied by `signal`"},
    )


def _score(sim: Simulation, result: object) -> Scores:
    scores = score_functions(sim, result, bands=("pointwise",), n_null=None, n_times=0)
    for term in sim.truth.terms:
        scores.add({"true": term in sim.truth.functions}, term)
    errors = [scores.values[term, "inclusion"] - scores.values[term, "true"] for term in sim.truth.terms]
    if isinstance(result, Fit) and result.model.estimate.diagnostics is not None:
        diagnostics = result.diagnostics()
        scores.add({"r_hat": diagnostics["r_hat"].max(), "ess": diagnostics["ess_bulk"].min()})
    return scores.add({"brier": np.mean(np.square(errors))})


def _contrast(result: Fit, exact: Fit) -> dict[str, float]:
    """On the true terms. Under a point-mass spike, one that the sampler hardly visits has no SD to compare with."""
    visited = [term for term, chance in exact.inclusion.filter(_TRUE_TERMS).items() if exact.v0 or chance > 0.05]
    scores = {"inclusion_error": (result.inclusion - exact.inclusion).abs().max()}
    if visited:
        errors, ratios = moment_errors(result, exact, visited, exact.model.basis.grid(21))
        scores |= {"mean_error": errors.mean(), "sd_ratio": np.median(ratios)}
    return scores
