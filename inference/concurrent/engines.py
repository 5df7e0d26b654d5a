"""Run the engine that a method names."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...data.limits import require_memory
from ..linalg import one_thread
from . import cavi, gibbs, least_squares, vb
from .estimate import Estimate
from .problem import Task
from .sampling import sample
from .settings import OPTIONS

# With fewer columns than this, the products that build X*'X* are too narrow for a second BLAS thread to pay.
WIDE = 150


def run(method: str, task: Task) -> Estimate:
    problem = task.problem
    size = len(problem.design.columns) * problem.basis.size
    options = OPTIONS[method] | task.options
    # Only a point-mass spike lets an engine avoid matrices over all the coefficients.
    whole = task.v0 > 0 or not problem.settings.select
    require_memory(
        8.0 * size * (8 * size * whole + 4 * options.get("draws", 0) * options.get("chains", 1)),
        f"method={method!r} with {size:,} spline coefficients",
        "Use the default prior and method, or fewer predictors, basis functions or draws.",
    )
    with one_thread(len(problem.design.columns) < WIDE):
        problem.summaries  # noqa: B018  (built once, with threads if they help)
    with one_thread():
        return ENGINES[method](task, options)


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


def _nuts(task: Task, options: dict[str, Any]) -> Estimate:
    from .nuts import run_chains  # JAX loads on first use

    return sample(run_chains, task, options)


def _svi(task: Task, options: dict[str, Any]) -> Estimate:
    from . import svi

    return svi.run(task, options)


Engine = Callable[[Task, dict[str, Any]], Estimate]
ENGINES: dict[str, Engine] = {
    "vb": _vb,
    "supplement": _mean_field(cavi.SUPPLEMENT),
    "cavi": _mean_field(cavi.CAVI),
    "gibbs": partial(sample, gibbs.run_chains),
    "nuts": _nuts,
    "svi": _svi,
    "ols": least_squares.run,
    "pspline": least_squares.run,
}
