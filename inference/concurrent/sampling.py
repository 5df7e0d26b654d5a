"""What the samplers share: starting points, chains in parallel, and the verdict on convergence."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.arrays import Array
from ...models.concurrent.prior import Prior
from ...models.concurrent.summaries import Summaries
from ..convergence import LEAST_ESS, MOST_R_HAT, r_hat_and_ess
from ..parallel import count_jobs, run_parallel
from ..posterior import Draws
from ..progress import Tally
from .estimate import Estimate, Samples
from .fpca import principal_components
from .problem import Problem, Task

_MOST_DIVERGENT = 0.01
# Beyond this many coefficients the full model is too costly a start, and the structured fit's model replaces it.
_LARGEST_START = 1500


class Position(NamedTuple):
    """Where a chain is: states (T,), b (n,), B (K, Q), 1/sigma^2, and the slab precisions (G,)."""

    states: Array
    coefficients: Array
    components: Array
    tau: float
    slab_precision: Array


class Chain(NamedTuple):
    number: int
    start: Position
    rng: np.random.Generator


@dataclass
class Trace:
    """One chain's kept draws. `probabilities` sums each draw's estimate of the state probabilities."""

    positions: list[Position]
    stats: list[dict[str, float]]
    probabilities: Array
    seconds: float = 0.0

    @classmethod
    def empty(cls, prior: Prior) -> "Trace":
        return cls([], [], np.zeros(prior.coefficients.log_weight.shape))

    def add(self, position: Position, probabilities: Array, stats: dict[str, float]) -> None:
        self.positions.append(position)
        self.stats.append(stats)
        self.probabilities += probabilities


Runner = Callable[[Summaries, Prior, Sequence[Chain], dict[str, Any], Tally], list[Trace]]


def start_chain(task: Task, prior: Prior, init: str, number: int) -> Chain:
    """Start near the structured fit's components and noise. "dispersed" alternates the empty and the full model."""
    assert task.start is not None and task.start.factors is not None
    factors, slab = task.start.factors, prior.coefficients
    rng = np.random.default_rng([task.problem.settings.seed, number])
    if init == "dispersed":
        init = "empty" if number % 2 == 0 else "full" if len(slab.term) <= _LARGEST_START else "vb"
    states = {"empty": slab.emptiest, "full": slab.fullest, "vb": factors.probabilities.argmax(axis=1)}[init]
    components = factors.components.mean + 2 * factors.components.sd * rng.standard_normal(
        factors.components.mean.shape
    )
    tau = factors.noise.precision * np.exp(0.1 * rng.standard_normal())
    return Chain(number, Position(states, np.zeros(len(slab.term)), components, tau, factors.slab_precision), rng)


def sample(runner: Runner, task: Task, options: dict[str, Any]) -> Estimate:
    """Run the chains, a share in each process. The draws do not depend on how many processes there are."""
    summaries, prior, n_chains = task.problem.summaries, task.problem.prior(task.v0), options["chains"]
    chains = [start_chain(task, prior, options["init"], number) for number in range(n_chains)]
    n_jobs, began = count_jobs(options["n_jobs"], n_chains), time.perf_counter()
    with task.progress.tally("Sampling", n_chains, n_chains * (options["warmup"] + options["draws"])) as tally:
        calls = [(summaries, prior, chains[job::n_jobs], options, tally) for job in range(n_jobs)]
        shares = list(run_parallel(runner, calls, n_jobs))
    setup = time.perf_counter() - began - max(sum(trace.seconds for trace in share) for share in shares)
    estimate = estimate_from([shares[number % n_jobs][number // n_jobs] for number in range(n_chains)])
    assert estimate.samples is not None
    diagnostics = _diagnose(task.problem, estimate.coefficients.support, estimate.samples)
    converged = sampler_status(diagnostics, estimate.samples, options)[0]
    return replace(estimate, diagnostics=diagnostics, converged=converged, setup_seconds=setup)


def estimate_from(traces: list[Trace]) -> Estimate:
    states, coefficients, components, tau = (
        np.array([[position[field] for position in trace.positions] for trace in traces]) for field in range(4)
    )
    stats = {name: np.array([[row[name] for row in trace.stats] for trace in traces]) for name in traces[0].stats[0]}
    posterior = Draws.of(coefficients.reshape(tau.size, -1))
    kept = posterior.values.reshape(*tau.shape, -1)
    models, counts = np.unique(states.reshape(tau.size, -1).astype(np.int8), axis=0, return_counts=True)
    return Estimate(
        posterior,
        np.asarray(sum(trace.probabilities for trace in traces)) / tau.size,
        float(np.mean(1 / tau)),
        (components @ components.mT).mean(axis=(0, 1)),
        components.shape[-1],
        models=(models, counts / tau.size),
        samples=Samples(kept, states.astype(np.int8), components, 1 / tau, stats),
    )


def _diagnose(problem: Problem, support: Array, samples: Samples) -> pd.DataFrame:
    """R-hat and ESS of the spline coefficients, sigma and the leading eigenvalue, which no rotation changes."""
    size, columns = problem.basis.size, problem.design.columns
    names = [f"b[{columns[index // size]}, {index % size}]" for index in support] + ["sigma"]
    draws = [samples.coefficients, np.sqrt(samples.noise_variance)[..., None]]
    if samples.components.shape[-1]:
        names.append("eigenvalue[1]")
        draws.append(principal_components(problem.basis, samples.components @ samples.components.mT, 1)[0])
    r_hat, ess = r_hat_and_ess(np.concatenate(draws, axis=2))
    return pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess}, pd.Index(names, name="quantity"))


def sampler_status(diagnostics: pd.DataFrame, samples: Samples, options: dict[str, Any]) -> tuple[bool, str]:
    """Whether the chains converged, and a sentence that says so or says what to change."""
    chains, draws = samples.noise_variance.shape
    worst = diagnostics.fillna({"r_hat": np.inf, "ess_bulk": 0.0})  # a quantity that never moved is stuck
    r_hat, ess, divergent = (
        worst["r_hat"].max(),
        worst["ess_bulk"].min(),
        int(np.sum(samples.stats.get("diverging", 0))),
    )
    found = f"{chains} chains of {draws:,} draws; largest R-hat {r_hat:.3f}, least bulk ESS {ess:,.0f}"
    found += f", {divergent} divergences" if "diverging" in samples.stats else ""
    remedies = []
    if r_hat > 1.1 and options.get("indicators") == "summed":
        remedies.append("the chains may be stuck in different models, so use indicators='collapsed'")
    elif r_hat >= MOST_R_HAT or ess <= LEAST_ESS:
        remedies.append(f"raise draws to {draws * (2 if ess > LEAST_ESS / 2 else 4):,} or more")
        if r_hat > 1.1:
            remedies.append("if the chains still disagree, raise warmup or lower n_components")
    if divergent > _MOST_DIVERGENT * chains * draws:
        remedies.append("raise target_accept, or use method='gibbs'")
    if not remedies:
        return True, f"converged: {found}"
    return False, (
        f"NOT converged: expected R-hat below {MOST_R_HAT} and ESS above {LEAST_ESS}, but got {found}. The slowest is "
        f"{worst['ess_bulk'].idxmin()}. To mend it, {'; '.join(remedies)}."
    )
