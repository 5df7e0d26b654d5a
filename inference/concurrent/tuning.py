"""Choose the basis size, the spike variance and the number of components."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from ...data.errors import ConvergenceWarning, DataError, warn
from ..folds import assign_folds, pooled_error
from ..progress import Progress
from .engines import run
from .estimate import Estimate
from .fpca import principal_components
from .problem import Problem, Task
from .settings import FREQUENTIST, Settings

BASIS_LADDER = (10, 16, 24)
_P_SPLINES = 15
_MOST_COMPONENTS = 10
_FOLD_TOL = 1e-2


@dataclass(frozen=True)
class Tuning:
    """The record of a cross-validation.

    Attributes:
        scores: a row for each `n_basis` and `v0`, with the held-out mean squared `error` and its `standard_error`.
        path: inclusion probabilities on all the data, with a row for each v0 and a column for each term.
    """

    scores: pd.DataFrame
    path: pd.DataFrame


def first_basis_size(settings: Settings, n_times: int) -> int:
    if settings.n_basis:
        return settings.n_basis[0]
    if settings.method == "pspline":
        return min(_P_SPLINES, n_times)
    return min(max(BASIS_LADDER[0], settings.n_components or 0), n_times)


def tuned_estimate(problem: Problem, n_times: int, progress: Progress) -> tuple[Task, Estimate, Tuning | None]:
    """Settle whatever the settings leave open, and run their method."""
    settings = problem.settings
    # Samplers and SVI are too slow to tune with, so the structured fit stands in for them.
    pilot = settings.method if settings.method in ("supplement", "cavi", *FREQUENTIST) else "vb"
    if settings.adaptive and pilot == "cavi":
        pilot = "vb"
    options = settings.options if pilot == settings.method else {}
    spikes = settings.v0 or (0.0,)
    task = Task(problem, spikes[len(spikes) // 2], settings.n_components, options, progress=progress)
    sizes = [size for size in settings.n_basis or () if size <= n_times]
    if (settings.n_components or 0) > problem.basis.size:
        raise DataError(
            f"n_components={settings.n_components} exceeds the {problem.basis.size} basis functions. "
            "Lower it, or raise n_basis."
        )

    estimate, tuning = None, None
    if not sizes:
        if settings.bayesian:
            task, estimate = _enlarge_basis(task, n_times)
        sizes = [task.problem.basis.size]
    elif task.n_components is None and not settings.adaptive:
        task = replace(task, n_components=min(_explaining_components(pilot, task, sizes[-1]), sizes[0]))
    if len(sizes) * len(spikes) > 1:
        scores = _cross_validate(pilot, task, sizes, spikes)
        best = scores.loc[scores["error"].idxmin()]
        task = replace(task, problem=task.problem.with_basis(int(best["n_basis"])), v0=float(best["v0"]))
        estimate = None
        tuning = Tuning(scores, _inclusion_path(pilot, task, spikes))
    if pilot != settings.method:
        start = estimate or run(pilot, task)
        # Some engines need a density for the spike, so a point mass is widened to a tenth of a standard error.
        v0 = task.v0 or (0.01 / len(problem.rows.time) if settings.needs_density else 0.0)
        task = replace(task, v0=v0, n_components=start.n_components, options=settings.options, start=start)
        estimate = None
    return task, estimate or run(settings.method, task), tuning


def _enlarge_basis(task: Task, n_times: int) -> tuple[Task, Estimate]:
    """Move up `BASIS_LADDER` while the roughest functions are in use and the bound rises."""
    estimate = run("vb", task)
    for size in sorted({min(size, n_times) for size in BASIS_LADDER}):
        if size <= task.problem.basis.size or not (estimate.converged and _saturated(task.problem, estimate)):
            continue
        larger = replace(task, problem=task.problem.with_basis(size))
        candidate = run("vb", replace(larger, start=estimate))
        assert candidate.elbo is not None and estimate.elbo is not None
        if candidate.elbo[-1] <= estimate.elbo[-1]:
            break
        task, estimate = larger, candidate
    return task, estimate


def _saturated(problem: Problem, estimate: Estimate) -> bool:
    """Whether the roughest third of the basis explains a share of the data that is both real and material."""
    summaries, size = problem.summaries, problem.basis.size
    rough = np.arange(size) >= size - size // 3
    squares = (estimate.coefficients.mean.reshape(-1, size)[:, rough] ** 2).sum() / estimate.noise_variance
    residual = estimate.residual_cov.diagonal()[rough].sum() / estimate.noise_variance
    return bool(squares > max(10 / summaries.n_rows, 0.002) or residual > 0.25)


def _explaining_components(method: str, task: Task, n_basis: int) -> int:
    """Fit many components, and count those that explain the wanted share (Goldsmith and Schwartz, section 5.2)."""
    problem = task.problem.with_basis(n_basis)
    estimate = run(method, replace(task, problem=problem, n_components=min(n_basis, _MOST_COMPONENTS), trace=False))
    eigenvalues, _ = principal_components(problem.basis, estimate.residual_cov, estimate.n_components)
    if eigenvalues.sum() < 1e-6 * estimate.noise_variance * problem.basis.length:
        return 0
    return 1 + int(np.searchsorted(np.cumsum(eigenvalues) / eigenvalues.sum(), problem.settings.options["explained"]))


def _cross_validate(method: str, task: Task, sizes: list[int], spikes: tuple[float, ...]) -> pd.DataFrame:
    """Hold out whole subjects. Standardising and knots are learnt on the training folds alone."""
    problem, settings = task.problem, task.problem.settings
    rows, n_folds = problem.rows, settings.options["folds"]
    if len(rows.labels) < max(n_folds, 4):
        raise DataError(
            f"Too few subjects for {n_folds}-fold cross-validation: there are {len(rows.labels)}. "
            "Give one value each for v0 and n_basis, or lower folds."
        )
    fold_of = assign_folds(len(rows.labels), n_folds, settings.seed)
    totals, failures = np.empty((n_folds, len(sizes), len(spikes))), 0
    for fold, index in task.progress.track(list(product(range(n_folds), range(len(sizes)))), "Cross-validating"):
        training = rows.of_subjects(fold_of != fold)
        if len(np.unique(training.time)) < 2:
            raise DataError(
                "Nearly all distinct times come from a few subjects, so folds fail. Give one v0 and n_basis."
            )
        trained = Problem.of(settings, problem.design.encoder, training, problem.basis.domain, sizes[index])
        estimates = [run(method, _quick(task, trained, v0)) for v0 in spikes]
        failures += sum(not estimate.converged for estimate in estimates)
        means = np.array([estimate.coefficients.mean for estimate in estimates])
        totals[fold, index] = trained.squared_errors(rows.of_subjects(fold_of == fold), means)
    if failures:
        message = f"{failures} of {totals.size} cross-validation fits did not converge. Raise max_iter."
        warn(message, ConvergenceWarning)
    error, standard_error = pooled_error(totals, np.bincount(fold_of[rows.subject]))
    scores = pd.DataFrame(product(sizes, spikes), columns=["n_basis", "v0"])
    return scores.assign(error=error.ravel(), standard_error=standard_error.ravel())


def _inclusion_path(method: str, task: Task, spikes: tuple[float, ...]) -> pd.DataFrame:
    estimates = (run(method, _quick(task, task.problem, v0)) for v0 in task.progress.track(spikes, "Inclusion path"))
    design = task.problem.design
    path = [estimate.inclusion for estimate in estimates]
    return pd.DataFrame(path, pd.Index(spikes, name="v0"), list(design.terms)).iloc[:, int(design.intercept) :]


def _quick(task: Task, problem: Problem, v0: float) -> Task:
    """A run whose result is only compared, so a hundredth of a standard deviation is close enough."""
    options = task.options | {"tol": max(task.options.get("tol", 0.0), _FOLD_TOL)}
    return Task(problem, v0, task.n_components, options, trace=False)
