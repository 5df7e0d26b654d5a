"""What the samplers share: starting points, chains in parallel, and the verdict on convergence."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from .....models.concurrent.parts import EFFECTS, NO_PARTS, NO_VARIANCES, Parts, Variances
from .....models.concurrent.prior import Prior
from .....support.arrays import Array
from .....support.errors import DataError, counted
from .....support.parallel import check_jobs, count_jobs, run_parallel
from .....support.progress import Tally
from ....convergence import LEAST_ESS, MOST_R_HAT, r_hat_and_ess
from ....posterior import Draws
from ...estimate import Estimate, Samples
from ...problem import Problem
from ...residual.fpca import principal_components
from ...residual.integrated import AnySummaries
from ...task import Task
from ..record import Option, Options

_MOST_DIVERGENT = 0.01
# Beyond this many coefficients the full model is too costly a start, and the structured fit's model replaces it.
_LARGEST_START = 1500


class Position(NamedTuple):
    """Where a chain is: states (T,), b (n,), B (K, Q), 1/sigma^2, the slab precisions (G,), and the parts' values."""

    states: Array
    coefficients: Array
    components: Array
    tau: float
    slab_precision: Array
    variances: Variances = NO_VARIANCES


class Chain(NamedTuple):
    """One chain's number, starting point and source of randomness, with a guess at `Estimate.variances_cov`.

    A chain that runs on has `done` some iterations, and holds what its sampler has `learnt` in the warm-up.
    """

    number: int
    start: Position
    rng: np.random.Generator
    variances_cov: Array | None = None
    done: int = 0
    learnt: Any = None

    def iterations(self, options: Options, tally: Tally) -> Iterator[int]:
        """The numbers of those still to run, which are negative within the warm-up."""
        for count, iteration in enumerate(range(self.done - options["warmup"], options["draws"]), 1):
            yield iteration
            tally.report(self.number, count)

    def at(self, position: Position, options: Options, learnt: object) -> "Chain":
        """The chain after those iterations."""
        return self._replace(start=position, done=options["warmup"] + options["draws"], learnt=learnt)


@dataclass
class Trace:
    """One chain's kept draws. `probabilities` sums each draw's estimate of the state probabilities.

    `onward` is the chain where it stopped.
    """

    positions: list[Position]
    stats: list[dict[str, float]]
    probabilities: Array
    seconds: float = 0.0
    onward: Chain | None = None

    @classmethod
    def empty(cls, prior: Prior) -> "Trace":
        """A trace with no draws yet, sized for the prior's terms and states."""
        return cls([], [], np.zeros(prior.coefficients.log_weight.shape))

    def add(self, position: Position, probabilities: Array, stats: dict[str, float]) -> None:
        """Keep one draw, with its state probabilities and the sampler's statistics."""
        self.positions.append(position)
        self.stats.append(stats)
        self.probabilities += probabilities

    def joined(self, later: "Trace") -> "Trace":
        """These draws, and then the same chain's later ones."""
        positions, stats = self.positions + later.positions, self.stats + later.stats
        return Trace(positions, stats, self.probabilities + later.probabilities, onward=later.onward)


Runner = Callable[[AnySummaries, Prior, Sequence[Chain], Options, Tally], list[Trace]]
Start = Literal["dispersed", "empty", "full", "vb"]


def sampler_options(warmup: int) -> dict[str, Option]:
    """The options that `sample` reads, with this default length of the warm-up."""
    return {
        "draws": Option(1000, at_least=8),
        "max_draws": Option(None, kind=int, at_least=8),
        "warmup": Option(warmup, at_least=0),
        "chains": Option(4, at_least=1),
        "init": Option("dispersed", choices=get_args(Start)),
        "n_jobs": Option(None, kind=int),
    }


def start_chain(task: Task, prior: Prior, init: Start, number: int) -> Chain:
    """Start near the structured fit's components and noise. "dispersed" alternates the empty and the full model."""
    assert task.start is not None and task.start.factors is not None
    factors, slab = task.start.factors, prior.coefficients
    rng = np.random.default_rng([task.seed, number])
    if init == "dispersed":
        init = "empty" if number % 2 == 0 else "full" if len(slab.term) <= _LARGEST_START else "vb"
    states = {"empty": slab.emptiest, "full": slab.fullest, "vb": factors.probabilities.argmax(axis=1)}[init]
    jitter = rng.standard_normal(factors.components.mean.shape)
    components = factors.components.mean + 2 * factors.components.sd * jitter
    tau = factors.noise.precision * np.exp(0.1 * rng.standard_normal() * (not prior.noise_is_known))
    values, cov = task.start.variances, task.start.variances_cov
    if cov is not None:
        values = values._replace(shared=values.shared + rng.multivariate_normal(np.zeros(len(cov)), cov)[:-1])
    return Chain(
        number, Position(states, np.zeros(len(slab.term)), components, tau, factors.slab_precision, values), rng, cov
    )


def sample(runner: Runner, task: Task, options: Options) -> Estimate:
    """Run the chains, and then on until they converge or have `max_draws` each."""
    draws, most = options["draws"], options["max_draws"] or options["draws"]
    if most < draws:
        raise DataError(f"max_draws={most:,} is below draws={draws:,}. Raise it, or lower draws.")
    check_jobs(options["n_jobs"])
    chains = [start_chain(task, task.prior, options["init"], number) for number in range(options["chains"])]
    traces, setup = [Trace.empty(task.prior) for _ in chains], 0.0
    while True:
        later, seconds = _run_all(runner, task, chains, options | {"draws": draws})
        traces, setup = [trace.joined(own) for trace, own in zip(traces, later, strict=True)], setup + seconds
        estimate = estimate_from(traces, task.first_parts[0])
        assert estimate.samples is not None
        diagnostics = diagnose(task.problem, estimate, estimate.samples)
        if draws == most or _mixed(*_worst(diagnostics)):  # more draws are no cure for divergences
            converged = sampler_status(diagnostics, estimate.samples, options)[0]
            return replace(estimate, diagnostics=diagnostics, converged=converged, setup_seconds=setup)
        growth = np.clip(1.2 * LEAST_ESS / max(_worst(diagnostics)[1], 1.0), 1.5, 3.0)
        chains, draws = [trace.onward for trace in traces if trace.onward], min(int(growth * draws), most)


def _run_all(runner: Runner, task: Task, chains: list[Chain], options: Options) -> tuple[list[Trace], float]:
    """The traces, and the time of setting up. Each process takes a share; the draws do not depend on their number."""
    count, summaries, prior = len(chains), task.summaries, task.prior
    n_jobs, began = count_jobs(options["n_jobs"], count), time.perf_counter()
    label, steps = (
        "Sampling on" if chains[0].done else "Sampling",
        options["warmup"] + options["draws"] - chains[0].done,
    )
    with task.progress.tally(label, count, count * steps) as tally:
        calls = [(summaries, prior, chains[job::n_jobs], options, tally) for job in range(n_jobs)]
        shares = list(run_parallel(runner, calls, n_jobs))
    setup = time.perf_counter() - began - max(sum(trace.seconds for trace in share) for share in shares)
    return [shares[number % n_jobs][number // n_jobs] for number in range(count)], setup


def estimate_from(traces: list[Trace], parts: Parts = NO_PARTS) -> Estimate:
    """Pool chains of equal length into an estimate, without judging their convergence."""
    states, coefficients, components, tau = (
        np.array([[position[field] for position in trace.positions] for trace in traces]) for field in range(4)
    )
    stats = {name: np.array([[row[name] for row in trace.stats] for trace in traces]) for name in traces[0].stats[0]}
    posterior = Draws.of(coefficients.reshape(tau.size, -1))
    kept = posterior.values.reshape(*tau.shape, -1)
    models, counts = np.unique(states.reshape(tau.size, -1).astype(np.int8), axis=0, return_counts=True)
    estimate = Estimate(
        coefficients=posterior,
        probabilities=np.asarray(sum(trace.probabilities for trace in traces)) / tau.size,
        noise_variance=float(np.mean(1 / tau)),
        residual_cov=(components @ components.mT).mean(axis=(0, 1)),
        n_components=components.shape[-1],
        models=(models, counts / tau.size),
        samples=Samples(
            coefficients=kept, states=states.astype(np.int8), components=components, noise_variance=1 / tau, stats=stats
        ),
    )
    if not parts:
        return estimate
    shared, subjects = (
        np.array([[position.variances[field] for position in trace.positions] for trace in traces])
        for field in range(2)
    )
    # An effect's variance is estimated by its mean, and a subject's by its harmonic mean, which is near its mode.
    effects, noise, centre = parts.places(*EFFECTS), estimate.noise_variance, shared.mean(axis=(0, 1))
    centre[effects] = np.log((np.exp(shared[..., effects]) / tau[..., None]).mean(axis=(0, 1)) / noise)
    values = Variances(centre, -np.log(noise * (tau[..., None] * np.exp(-subjects)).mean(axis=(0, 1))))
    cov = np.atleast_2d(np.cov(np.dstack([shared, -np.log(tau)]).reshape(tau.size, -1), rowvar=False))
    assert estimate.samples is not None
    return replace(
        estimate, parts=parts, variances=values, variances_cov=cov, samples=estimate.samples._replace(shared=shared)
    )


def diagnose(problem: Problem, estimate: Estimate, samples: Samples) -> pd.DataFrame:
    """R-hat and ESS of the spline coefficients, sigma, the leading eigenvalue and the parts' shared parameters."""
    size, columns = problem.basis.size, problem.design.columns
    names = [f"b[{columns[index // size]}, {index % size}]" for index in estimate.coefficients.support]
    draws = [samples.coefficients]
    if estimate.parts.gaussian:
        names.append("sigma")
        draws.append(np.sqrt(samples.noise_variance)[..., None])
    covariance, parameters = samples.components @ samples.components.mT, estimate.parts.parameters
    if samples.shared is not None:
        own = estimate.parts.curve_covariance("subject", problem.basis, samples.shared)
        covariance = covariance + samples.noise_variance[..., None, None] * own
        # A subject's curve is shared between these two and the components, and only the sum is identified.
        kept = [place for place, parameter in enumerate(parameters) if parameter.kind not in ("level", "curve")]
        names += [estimate.parts.labels(problem.design.encoder.columns)[place] for place in kept]
        draws.append(samples.shared[..., kept])
    if covariance.any():
        names.append("eigenvalue[1]")
        draws.append(principal_components(problem.basis, covariance, 1)[0])
    r_hat, ess = r_hat_and_ess(np.concatenate(draws, axis=2))
    return pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess}, pd.Index(names, name="quantity"))


def _worst(diagnostics: pd.DataFrame) -> tuple[float, float]:
    """The largest R-hat and the least ESS. A quantity that never moved is stuck."""
    return diagnostics["r_hat"].fillna(np.inf).max(), diagnostics["ess_bulk"].fillna(0.0).min()


def _mixed(r_hat: float, ess: float) -> bool:
    return r_hat < MOST_R_HAT and ess > LEAST_ESS


def sampler_status(diagnostics: pd.DataFrame, samples: Samples, options: Options | None) -> tuple[bool, str]:
    """Whether the chains converged, and a sentence that says so or says what to change.

    A sampler that is not the package's has no `options`.
    """
    (chains, draws), (r_hat, ess) = samples.noise_variance.shape, _worst(diagnostics)
    divergent = int(np.sum(samples.stats.get("diverging", 0)))
    found = f"{counted(chains, 'chain')} of {draws:,} draws; largest R-hat {r_hat:.3f}, least bulk ESS {ess:,.0f}"
    found += f", {divergent} divergences" if "diverging" in samples.stats else ""
    remedies, wanted = [], f"{draws * (2 if ess > LEAST_ESS / 2 else 4):,} or more"
    if options is None:
        remedies = [] if _mixed(r_hat, ess) else [f"take {wanted} draws in each chain"]
    elif r_hat > 1.1 and options.get("indicators") == "summed":
        remedies.append("the chains may be stuck in different models, so use indicators='collapsed'")
    elif not _mixed(r_hat, ess):
        running_on = f"raise draws to {wanted}, or set max_draws to run on until they converge"
        remedies.append(f"raise max_draws to {wanted}" if options.get("max_draws") else running_on)
        if r_hat > 1.1:
            remedies.append("if the chains still disagree, raise warmup or lower n_components")
    if divergent > _MOST_DIVERGENT * chains * draws:
        remedies.append("raise target_accept, or use method='gibbs'")
    if not remedies:
        return True, f"converged: {found}"
    return False, (
        f"NOT converged: expected R-hat below {MOST_R_HAT} and ESS above {LEAST_ESS}, but got {found}. The slowest is "
        f"{diagnostics['ess_bulk'].fillna(0.0).idxmin()}. To mend it, {'; '.join(remedies)}."
    )
