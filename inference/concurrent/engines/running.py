"""Run an engine within the machine's limits, and check what a user's engine hands back."""

import numpy as np

from ....support.errors import DataError
from ....support.limits import require_memory
from ...linalg import one_thread
from ...posterior import Posterior
from ..estimate import Estimate
from ..task import Task
from .catalogue import BUILT_IN
from .record import Engine

# With fewer columns than this, the products that build X*'X* are too narrow for a second BLAS thread to pay.
WIDE = 150


def run(engine: Engine, task: Task) -> Estimate:
    """Run with the task's options, and the engine's defaults for the rest."""
    problem = task.problem
    size = len(problem.design.columns) * problem.basis.size
    options = {name: option.default for name, option in engine.options.items()} | task.options
    # Only a point-mass spike lets an engine avoid matrices over all the coefficients.
    whole = task.v0 > 0 or not problem.settings.select
    draws, chains = (count if isinstance(count := options.get(name), int) else 0 for name in ("draws", "chains"))
    draws = max(draws, most) if isinstance(most := options.get("max_draws"), int) else draws
    matrices = 8 * size if whole else 0
    require_memory(
        8.0 * size * (matrices + 4 * draws * max(chains, 1)),
        f"method={engine.name!r} with {size:,} spline coefficients",
        "Use the default prior and method, or fewer predictors, basis functions or draws.",
    )
    wide = len(problem.design.columns) >= WIDE
    if wide and problem.sample is None and problem.likelihood.exact and not task.first_parts[0]:
        problem.summaries  # noqa: B018  (built once, with threads, since they help)
    with one_thread():
        estimate = engine.run(task, options)
    if engine.name not in BUILT_IN and (fault := _fault(estimate, task)):
        raise DataError(f"The engine {engine.name!r} returned {fault}. See help(flcm.Task.estimate).")
    return estimate


def _fault(estimate: object, task: Task) -> str | None:
    if not isinstance(estimate, Estimate):
        return f"a {type(estimate).__name__}, not an Estimate"
    posterior, size, slab = estimate.coefficients, task.problem.basis.size, task.prior.coefficients
    if not isinstance(posterior, Posterior):
        return f"coefficients as a {type(posterior).__name__}, not as a Gaussian or Draws"
    if posterior.size != len(slab.term):
        return f"{posterior.size} coefficients, where the model has {len(slab.term)}"
    if not (np.isfinite(posterior.mean).all() and np.isfinite(posterior.covariance).all()):
        return "coefficients that are infinite or undefined"
    if not 0 < estimate.noise_variance < np.inf:
        return f"the noise variance {estimate.noise_variance}, which must be positive and finite"
    chances = np.asarray(estimate.probabilities)
    if chances.shape not in ((slab.n_terms, 2), (slab.n_terms, slab.n_states)):
        return f"probabilities of shape {chances.shape} for {slab.n_terms} terms, any intercept among them"
    if not ((chances >= 0).all() and np.allclose(chances.sum(axis=1), 1)):
        return "probabilities that are not between 0 and 1, or do not sum to 1 for each term"
    if np.shape(estimate.residual_cov) != (size, size) or not np.isfinite(estimate.residual_cov).all():
        return f"components that are not finite, or not on the {size} basis functions"
    return None
