"""What the samplers share: starting points, chains in parallel, and their draws as an estimate."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ....models.concurrent import NO_PARTS, Parts, Prior, Variances
from ....support.arrays import Array
from ....support.errors import DataError
from ....support.parallel import check_jobs, count_jobs, run_parallel
from ....support.progress import Tally
from ...convergence import LEAST_ESS
from ...posterior import Draws
from ..estimate import Estimate, Samples
from ..statistics import Statistics
from ..task import Options, Task
from .diagnosis import diagnose, has_mixed, sampler_status, worst
from .position import Position

# Beyond this many coefficients the full model is too costly a start, and the structured fit's model replaces it.
_LARGEST_START = 1500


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

    def run(self, move: "Move", learnt: Callable[[], object], options: Options, tally: Tally) -> "Trace":
        """Make the iterations that are still to run. `learnt` then gives what the sampler needs to run on."""
        position, trace, began = self.start, Trace([], []), time.perf_counter()
        for count, iteration in enumerate(range(self.done - options["warmup"], options["draws"]), 1):
            position, probabilities, stats = move(position, iteration < 0)
            if iteration >= 0:
                trace.add(position, probabilities, stats)
            tally.report(self.number, count)
        trace.seconds = time.perf_counter() - began
        trace.onward = self._replace(start=position, done=options["warmup"] + options["draws"], learnt=learnt())
        return trace


@dataclass
class Trace:
    """One chain's kept draws. `probabilities` sums each draw's estimate of the state probabilities.

    `onward` is the chain where it stopped.
    """

    positions: list[Position]
    stats: list[dict[str, float]]
    probabilities: Array | float = 0.0
    seconds: float = 0.0
    onward: Chain | None = None

    def add(self, position: Position, probabilities: Array, stats: dict[str, float]) -> None:
        """Keep one draw, with its state probabilities and the sampler's statistics."""
        self.positions.append(position)
        self.stats.append(stats)
        self.probabilities = self.probabilities + probabilities

    def joined(self, later: "Trace") -> "Trace":
        """These draws, and then the same chain's later ones."""
        positions, stats = self.positions + later.positions, self.stats + later.stats
        return Trace(positions, stats, self.probabilities + later.probabilities, onward=later.onward)


# From a position and whether the warm-up still lasts, to the next, with the states' probabilities and any statistics.
Move = Callable[[Position, bool], tuple[Position, Array, dict[str, float]]]
Runner = Callable[[Statistics, Prior, Sequence[Chain], Options, Tally], list[Trace]]
Start = Literal["dispersed", "empty", "full", "vb"]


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
    start = Position(states, np.zeros(len(slab.term)), components, tau, factors.slab_precision, values)
    return Chain(number, start, rng, cov)


def sample(runner: Runner, task: Task, options: Options) -> Estimate:
    """Run the chains, and then on until they converge or have `max_draws` each."""
    draws, most = options["draws"], options["max_draws"] or options["draws"]
    if most < draws:
        raise DataError(f"max_draws={most:,} is below draws={draws:,}. Raise it, or lower draws.")
    check_jobs(options["n_jobs"])
    chains = [start_chain(task, task.prior, options["init"], number) for number in range(options["chains"])]
    traces, setup = [Trace([], []) for _ in chains], 0.0
    while True:
        later, seconds = _run_all(runner, task, chains, options | {"draws": draws})
        traces, setup = [trace.joined(own) for trace, own in zip(traces, later, strict=True)], setup + seconds
        estimate = estimate_from(traces, task.first_parts[0])
        assert estimate.samples is not None
        diagnostics = diagnose(task.problem, estimate, estimate.samples)
        if draws == most or has_mixed(*worst(diagnostics)):  # more draws are no cure for divergences
            converged = sampler_status(diagnostics, estimate.samples, options)[0]
            return replace(estimate, diagnostics=diagnostics, converged=converged, setup_seconds=setup)
        growth = np.clip(1.2 * LEAST_ESS / max(worst(diagnostics)[1], 1.0), 1.5, 3.0)
        chains, draws = [trace.onward for trace in traces if trace.onward], min(int(growth * draws), most)


def _run_all(runner: Runner, task: Task, chains: list[Chain], options: Options) -> tuple[list[Trace], float]:
    """The traces, and the time of setting up. Each process takes a share; the draws do not depend on their number."""
    count, statistics, prior = len(chains), task.summaries, task.prior
    n_jobs, began = count_jobs(options["n_jobs"], count), time.perf_counter()
    label = "Sampling on" if chains[0].done else "Sampling"
    steps = options["warmup"] + options["draws"] - chains[0].done
    with task.progress.tally(label, count, count * steps) as tally:
        calls = [(statistics, prior, chains[job::n_jobs], options, tally) for job in range(n_jobs)]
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
    shared, subjects = (np.array([[own.variances[k] for own in trace.positions] for trace in traces]) for k in range(2))
    # An effect's variance is estimated by its mean, and a subject's by its harmonic mean, which is near its mode.
    effects, noise, centre = list(parts.effects), float(np.mean(1 / tau)), shared.mean(axis=(0, 1))
    centre[effects] = np.log((np.exp(shared[..., effects]) / tau[..., None]).mean(axis=(0, 1)) / noise)
    every = np.dstack([shared, -np.log(tau)]).reshape(tau.size, -1)
    return Estimate(
        coefficients=posterior,
        probabilities=np.asarray(sum(trace.probabilities for trace in traces)) / tau.size,
        noise_variance=noise,
        residual_cov=(components @ components.mT).mean(axis=(0, 1)),
        n_components=components.shape[-1],
        models=(models, counts / tau.size),
        samples=Samples(kept, states.astype(np.int8), components, 1 / tau, stats, shared),
        parts=parts,
        variances=Variances(centre, -np.log(noise * (tau[..., None] * np.exp(-subjects)).mean(axis=(0, 1)))),
        variances_cov=np.atleast_2d(np.cov(every, rowvar=False)) if parts else None,
    )
