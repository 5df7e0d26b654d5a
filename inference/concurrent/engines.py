"""Run the engine that a method names."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..linalg import one_thread
from ..progress import SILENT, Progress
from . import cavi, ols, vb
from .estimate import Estimate
from .problem import Problem
from .settings import OPTIONS

# Above this many multiplications in building X*'X*, a second BLAS thread pays.
_LARGE = 2e9


@dataclass(frozen=True)
class Task:
    """One run of an engine.

    Attributes:
        n_components: None lets `vb` choose.
        start: a structured fit of the same terms to start from.
        trace: whether the bound is wanted at every iteration.
    """

    problem: Problem
    v0: float
    n_components: int | None
    options: dict[str, Any] = field(default_factory=dict)
    start: Estimate | None = None
    progress: Progress = SILENT
    trace: bool = True


def run(method: str, task: Task) -> Estimate:
    problem = task.problem
    size = len(problem.design.columns) * problem.basis.size
    small = len(problem.rows.time) * size**2 / 4 < _LARGE
    with one_thread(small):
        problem.summaries  # noqa: B018  (built once, with threads if they help)
    with one_thread():
        return ENGINES[method](task, OPTIONS[method] | task.options)


def _vb(task: Task, options: dict[str, Any]) -> Estimate:
    start = None if task.start is None else task.start.probabilities.argmax(axis=1)
    summaries, prior = task.problem.summaries, task.problem.prior(task.v0)
    return vb.run(summaries, prior, task.n_components, options["max_iter"], options["tol"], start, task.progress)


def _mean_field(cycle: tuple[cavi.Update, ...]) -> "Engine":
    def engine(task: Task, options: dict[str, Any]) -> Estimate:
        summaries, prior = task.problem.summaries, task.problem.prior(task.v0)
        if task.start is None:
            rng = np.random.default_rng(task.problem.settings.seed)
            state = cavi.init(summaries, prior, rng.standard_normal((summaries.n_subjects, task.n_components or 0)))
        else:
            state = cavi.init_from(summaries, prior, task.start)
        limits = options["max_iter"], options["tol"]
        return cavi.run(
            summaries, prior, state, cycle, *limits, task.progress, task.trace, options.get("accelerate", True)
        )

    return engine


Engine = Callable[[Task, dict[str, Any]], Estimate]
ENGINES: dict[str, Engine] = {
    "vb": _vb,
    "supplement": _mean_field(cavi.SUPPLEMENT),
    "cavi": _mean_field(cavi.CAVI),
    "ols": lambda task, options: ols.run(task.problem),
}
