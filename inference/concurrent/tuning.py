"""Choose the basis size, the spike variance and the number of components."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from ...data.formula.encoding import Encoder
from ...data.rows import Source
from ...models.basis import Basis
from ...support.errors import ConvergenceWarning, DataError, warn
from ...support.progress import Progress
from ..folds import assign_folds, pooled_error
from .engines.catalogue import BUILT_IN, find_engine
from .engines.record import Engine
from .engines.running import run
from .engines.vb import ENGINE as VB
from .estimate import Estimate, finished
from .fpca import principal_components
from .problem import Problem
from .results.core import Tuning
from .specification import Settings
from .task import Task


def first_problem(
    settings: Settings, encoder: Encoder, rows: Source, domain: tuple[float, float], n_times: int
) -> Problem:
    """The problem on the smallest basis that the tuning will try."""
    usual = find_engine(settings.method).n_basis or max(settings.policy.basis_sizes[0], settings.n_components or 0)
    size = settings.n_basis[0] if settings.n_basis else min(usual, n_times)
    return Problem.of(settings, encoder, rows, _basis(settings, rows, domain, size))


def piloted(
    problem: Problem, n_times: int, progress: Progress, earlier: Estimate | None = None
) -> tuple[Task, Estimate, Tuning | None]:
    """Settle whatever the settings leave open, and fit by their method or the one that starts it.

    That fit is provisional. `vb` goes on from any `earlier` one.
    """
    settings = problem.settings
    engine = find_engine(settings.method)
    # Samplers and SVI are too slow to tune with, so the engine that starts them stands in.
    pilot = find_engine(engine.start.get(settings.prior, engine.name))
    options = settings.options if pilot is engine else {}
    spikes = settings.v0 or (0.0,)
    task = Task(problem, spikes[len(spikes) // 2], settings.n_components, options, start=earlier, progress=progress)
    sizes = [size for size in settings.n_basis or () if size <= n_times]
    if (settings.n_components or 0) > problem.basis.size:
        raise DataError(
            f"n_components={settings.n_components} exceeds the {problem.basis.size} basis functions. "
            "Lower it, or raise n_basis."
        )

    estimate, tuning = None, None
    if not sizes:
        if settings.bayesian:
            trial = replace(task, options=options if pilot is VB else {}, provisional=True)
            problem, structured = _enlarge_basis(trial, n_times)
            task, estimate = replace(task, problem=problem), structured if pilot is VB else None
        sizes = [task.problem.basis.size]
    elif task.n_components is None and not settings.adaptive:
        task = replace(task, n_components=min(_explaining_components(pilot, task, sizes[-1]), sizes[0]))
    if len(sizes) * len(spikes) > 1:
        scores = _cross_validate(pilot, task, sizes, spikes)
        best = scores.loc[scores["error"].idxmin()]
        task = replace(task, problem=_with_basis(task.problem, int(best["n_basis"])), v0=float(best["v0"]))
        estimate = None
        tuning = Tuning(scores, _inclusion_path(pilot, task, spikes))
    task = _with_density(engine, task) if pilot is engine else task
    return task, estimate or run(pilot, replace(task, provisional=True)), tuning


def completed(task: Task, start: Estimate) -> tuple[Task, Estimate]:
    """Go on from what `piloted` gave to the estimate of the settings' own method."""
    settings = task.problem.settings
    engine = find_engine(settings.method)
    if engine.start.get(settings.prior, engine.name) == engine.name:
        return task, finished(start)
    start = start if engine.name in BUILT_IN else finished(start)  # the package's own read no uncertainty
    task = _with_density(engine, replace(task, n_components=start.n_components, options=settings.options, start=start))
    return task, replace(finished(run(engine, task)), additions=start.additions)


def _with_density(engine: Engine, task: Task) -> Task:
    """For an engine that needs a density, widen a point-mass spike."""
    needed = engine.needs_density(task.options) if callable(engine.needs_density) else engine.needs_density
    return replace(task, v0=task.problem.narrow_spike) if needed and not task.v0 and engine.bayesian else task


def _basis(settings: Settings, rows: Source, domain: tuple[float, float], size: int) -> Basis:
    if settings.period is not None:
        basis = Basis.cyclic(rows.time, size, domain)
        return basis.ordered_by_roughness() if settings.adaptive and settings.bayesian else basis
    if own := find_engine(settings.method).basis:
        return own(rows.time, size, domain)
    if not (settings.adaptive and settings.bayesian):
        return Basis.bsplines(rows.time, size, domain)
    return Basis.on_times(np.unique(rows.time), size, domain).ordered_by_roughness()


def _with_basis(problem: Problem, size: int) -> Problem:
    if size == problem.basis.size:
        return problem
    return replace(problem, basis=_basis(problem.settings, problem.rows, problem.basis.domain, size))


def _enlarge_basis(task: Task, n_times: int) -> tuple[Problem, Estimate]:
    """Move up the policy's sizes while the roughest functions are in use and the ELBO rises."""
    if (sample := task.problem.sample) is not None:
        tried, start = _enlarge_basis(replace(task, problem=sample, rough=True), n_times)
        task = replace(task, problem=replace(task.problem, basis=tried.basis), start=start)
    estimate = run(VB, task)
    for size in sorted({min(size, n_times) for size in task.problem.settings.policy.basis_sizes}):
        if size <= task.problem.basis.size or not (estimate.converged and _saturated(task.problem, estimate)):
            continue
        larger = replace(task, problem=_with_basis(task.problem, size))
        candidate = run(VB, replace(larger, start=estimate))
        assert candidate.elbo is not None and estimate.elbo is not None
        if candidate.elbo[-1] <= estimate.elbo[-1]:
            break
        task, estimate = larger, candidate
    return task.problem, estimate


def _saturated(problem: Problem, estimate: Estimate) -> bool:
    """Whether the roughest functions of the basis explain a share of the data that is both real and material."""
    size, policy = problem.basis.size, problem.settings.policy
    rough = np.arange(size) >= size - size // policy.rough_one_in
    squares = (estimate.coefficients.mean.reshape(-1, size)[:, rough] ** 2).sum() / estimate.noise_variance
    residual = estimate.residual_cov.diagonal()[rough].sum() / estimate.noise_variance
    least = max(policy.rough_rows / len(problem.rows.time), policy.rough_share)
    return bool(squares > least or residual > policy.rough_component_share)


def _explaining_components(engine: Engine, task: Task, n_basis: int) -> int:
    """Fit many components, and count those that explain the wanted share (Goldsmith and Schwartz, section 5.2)."""
    problem = _with_basis(task.problem, n_basis)
    most = min(n_basis, problem.settings.policy.most_components)
    estimate = run(engine, replace(task, problem=problem, n_components=most, trace=False))
    eigenvalues, _ = principal_components(problem.basis, estimate.residual_cov, estimate.n_components)
    if eigenvalues.sum() < 1e-6 * estimate.noise_variance * problem.basis.length:
        return 0
    return 1 + int(np.searchsorted(np.cumsum(eigenvalues) / eigenvalues.sum(), problem.settings.options["explained"]))


def _cross_validate(engine: Engine, task: Task, sizes: list[int], spikes: tuple[float, ...]) -> pd.DataFrame:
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
        basis = _basis(settings, training, problem.basis.domain, sizes[index])
        trained = Problem.of(settings, problem.design.encoder, training, basis)
        estimates = [run(engine, replace(_quick(engine, task, trained, v0), provisional=True)) for v0 in spikes]
        failures += sum(not estimate.converged for estimate in estimates)
        means = np.array([estimate.coefficients.mean for estimate in estimates])
        totals[fold, index] = trained.squared_errors(rows.of_subjects(fold_of == fold), means)
    if failures:
        message = f"{failures} of {totals.size} cross-validation fits did not converge. Raise max_iter."
        warn(message, ConvergenceWarning)
    error, standard_error = pooled_error(totals, np.bincount(fold_of[rows.subject]))
    scores = pd.DataFrame(product(sizes, spikes), columns=["n_basis", "v0"])
    return scores.assign(error=error.ravel(), standard_error=standard_error.ravel())


def _inclusion_path(engine: Engine, task: Task, spikes: tuple[float, ...]) -> pd.DataFrame:
    design, tracked = task.problem.design, task.progress.track(spikes, "Inclusion path")
    path = [run(engine, _quick(engine, task, task.problem, v0)).inclusion for v0 in tracked]
    return pd.DataFrame(path, pd.Index(spikes, name="v0"), list(design.terms)).iloc[:, int(design.intercept) :]


def _quick(engine: Engine, task: Task, problem: Problem, v0: float) -> Task:
    """A run whose result is only compared with others."""
    options = task.options
    if engine.name in BUILT_IN:  # in a user's engine, `tol` may mean anything
        options = options | {"tol": max(options.get("tol", 0.0), problem.settings.policy.fold_tol)}
    return _with_density(engine, Task(problem, v0, task.n_components, options, trace=False))
