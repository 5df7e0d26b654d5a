"""`flcm.calibrate`: simulate from a fit on its own times and predictors, fit again, and score the engines."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ...data.formula.encoding import INTERCEPT
from ...data.rows import Rows
from ...inference.concurrent.engines.catalogue import registered_engines
from ...inference.concurrent.estimate import Samples
from ...inference.concurrent.refit import check_refittable, refit, refit_arguments
from ...inference.concurrent.results.diagnostics import replicated_responses
from ...inference.concurrent.results.draws import posterior_samples
from ...inference.concurrent.results.result import Fit
from ...inference.concurrent.settings import resolve
from ...support.arrays import Array
from ...support.errors import DataError, check_choice, check_count, check_grid
from ...support.write import PathLike
from .engines import sampler_defaults
from .protocol import Protocol, Scores
from .result import Study
from .run import run_protocol

TruthChoice = Literal["posterior", "estimate"]
LEVEL = 0.95
_DRAWS = 1000
_TRUTHS = {
    "posterior": "a fresh draw from the fit's posterior in each replicate",
    "estimate": "the fit's estimate, with the terms that it did not select at zero",
}


class Replicate(NamedTuple):
    """Simulated rows, the fit that they came from, its `true` terms, and their functions at its typical times."""

    fit: Fit
    rows: Rows
    true: list[str]
    curves: dict[str, Array]
    seed: int


@dataclass(frozen=True)
class Replicator:
    """The design of a calibration: new responses for the fit's own subjects, times and predictors."""

    fit: Fit
    truth: TruthChoice

    def __call__(self, seed: int) -> Replicate:
        fit, model = self.fit, self.fit.model
        draw, terms = self._parameters(np.random.default_rng(seed)), model.design.terms
        true = [term for term, state in zip(terms, draw.states[0, 0], strict=True) if state and term != INTERCEPT]
        support, curves = model.estimate.coefficients.support, model.curves(fit.typical_times)
        rows = fit.rows.with_response(replicated_responses(fit, draw, seed=seed)[0, 0])
        functions = {
            name: curves[name].of(draw.coefficients[0, 0], support) for name in model.design.functions_of(true)
        }
        return Replicate(fit, rows, true, functions, seed)

    def _parameters(self, rng: np.random.Generator) -> Samples:
        """One value of everything. A term that is out has no effect at all, even under a spike with a variance."""
        estimate, design = self.fit.model.estimate, self.fit.model.design
        support = estimate.coefficients.support
        if self.truth == "posterior":
            samples = posterior_samples(self.fit.model, 64, rng).flat()
            one = rng.integers(len(samples.noise_variance))
            b, states, components, noise = (values[one] for values in samples[:4])
            shared = samples.shared[one]
        else:
            b, states, components = estimate.coefficients.mean[support], estimate.inclusion > 0.5, estimate.components
            noise, shared = np.asarray(estimate.noise_variance), estimate.variances.shared
        b = b * (states > 0)[design.column_term[support // self.fit.n_basis]]
        b, states, components, noise = (np.asarray(values)[None, None] for values in (b, states, components, noise))
        return Samples(b, states, components, noise, {}, shared[None, None])


def calibrate(
    fit: Fit,
    replicates: int = 100,
    engines: str | Iterable[str] | Mapping[str, str | Mapping[str, Any]] | None = None,
    *,
    truth: TruthChoice = "posterior",
    out: PathLike | None = None,
    fresh: bool = False,
    seed: int = 0,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate from a fit on its own times and predictors, fit again, and report coverage, ranks and false selections.

    It shows what an engine's bands and selections are worth on this design, if the model is right.

    Args:
        fit: A Bayesian fit that holds its rows.
        replicates: The number of simulated data sets.
        engines: The methods to score, by default the fit's own. A mapping gives each a name, and may hold arguments of
            `fit` that differ from the fit's. Whatever the fit chose from its data, each refit chooses again.
        truth: "posterior" draws the truth from the fit's posterior for each replicate. "estimate" holds it at the
            fit's estimate, with the terms that were not selected at zero.
        out: A folder for the tables and the finished replicates. A second call resumes from it.
        fresh: Whether to discard the replicates in `out` first.
        seed: The seed that, with a replicate's number, fixes that replicate's data and fits.
        n_jobs: The number of processes on this machine, by default one for each core.
        scheduler: The address of a Dask scheduler, whose workers then run the replicates.
        progress: Whether to show a bar. By default there is one on a terminal.

    Returns:
        A study with the scores that docs/priors.md defines, and figures of the coverage, the ranks and the selections.

    Raises:
        DataError: The fit has no posterior or no rows, or an engine cannot fit its model.

    Examples:
        >>> import flcm
        >>> fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=4).data)
        >>> calibrate(fit, 3, n_jobs=1).estimates.query("metric == 'found' and term == ''")["mean"].tolist()
        [1.0]
    """
    check_refittable(fit, "calibrate")
    check_choice("truth", truth, get_args(TruthChoice))
    facts = {name: text for name, text in fit.overview().facts.items() if name in ("Formula", "Data")}
    protocol = Protocol(
        name="calibration",
        title="Calibration on the fit's own design",
        design=Replicator(replace(fit), truth),  # the copy leaves the fit's caches behind
        cases=[{}],
        engines={name: partial(_refit, **own) for name, own in _engines(fit, engines).items()},
        score=_score,
        replicates=check_count("replicates", replicates, 1),
        headline=("pointwise", "simultaneous", "found", "false", "false_share", "seconds"),
        figures="calibration",
        facts=facts
        | {
            "Truth": f"{_TRUTHS[truth]}, with new residuals for every subject",
            "Scores": f"the coverage of true terms by pointwise and simultaneous {LEVEL:.0%} bands; the share of true "
            "terms found; the number of false ones selected, and their share of the selection",
        },
        methods=registered_engines(),
    )
    return run_protocol(
        protocol, out=out, fresh=fresh, seed=seed, n_jobs=n_jobs, scheduler=scheduler, progress=progress
    )


def _engines(fit: Fit, given: str | Iterable[str] | Mapping[str, Any] | None) -> dict[str, dict[str, Any]]:
    """The changes to the fit's arguments for each engine, checked before any work."""
    if not isinstance(given, Mapping):
        given = {str(name): name for name in check_grid("engines", fit.method if given is None else given)}
    engines = {}
    for name, own in given.items():
        if not isinstance(own, str | Mapping):
            raise DataError(
                f"An engine here is a method's name or a mapping of fit's arguments, not {own!r}. Give a function "
                "to register_engine first."
            )
        changes = {"method": own} if isinstance(own, str) else dict(own)
        method = changes.get("method", fit.method)
        engines[str(name)] = sampler_defaults(method, refit_arguments(fit, changes)["options"]) | changes
        resolve(**refit_arguments(fit, engines[str(name)]))
    if not engines:
        raise DataError("There are no engines. Name at least one.")
    return engines


def _refit(data: Replicate, seed: int, **changes: Any) -> Fit:
    return refit(data.fit, data.rows, **changes | {"seed": seed})


def _score(data: Replicate, result: Fit) -> Scores:
    """Each true function's curve holds the truth's rank among the posterior's draws, from 0 to 1, at each time."""
    model, times, rng = result.model, data.fit.typical_times, np.random.default_rng([data.seed, 2])
    posterior, curves, scores, covered = model.estimate.coefficients, model.curves(times), Scores(), []
    draws = posterior.sample(_DRAWS, rng)
    for name, truth in data.curves.items():
        if name not in curves:  # an engine that offers no such term has it at zero
            covered.append([0.0, 0.0])
            continue
        curve, values = curves[name], curves[name].of(draws, posterior.support)
        tails = (1 - LEVEL) / 2, posterior.simultaneous_tail(*curve[:2], LEVEL, data.seed)
        each, whole = (
            (lower <= truth) & (truth <= upper) for _, lower, upper in map(partial(model.band, curve), tails)
        )
        covered.append([each.mean(), float(whole.all())])
        ranks = (values < truth).mean(axis=0)
        # The ranks along one curve are dependent, so one time stands for it.
        scores.add({"pointwise": each.mean(), "simultaneous": whole.all(), "rank": rng.choice(ranks)}, name)
        scores.curves[name] = times, ranks
    if covered:
        scores.add(dict(zip(("pointwise", "simultaneous"), np.mean(covered, axis=0), strict=True)))
    for term in data.fit.inclusion.index:
        chance, true = result.inclusion.get(term, 0.0), term in data.true
        scores.add({"inclusion": chance, "true": true, "found" if true else "false": chance > 0.5}, term)
    false = len(set(result.probable) - set(data.true))
    if data.true:
        scores.add({"found": (len(result.probable) - false) / len(data.true)})
    return scores.add({"false": false, "false_share": false / max(len(result.probable), 1)})
