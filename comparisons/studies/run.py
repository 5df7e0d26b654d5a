"""`flcm.study` and `flcm.prediction_study`: check what was asked, run what is missing, and gather the records."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

from ...inference.concurrent.engines.catalogue import registered_engines
from ...models.families.catalogue import outcome_of
from ...support.choices import FamilyName, StudyName
from ...support.errors import DataError, check_choice, check_count, check_grid, warn
from ...support.inputs import Id, Table
from ...support.parallel import check_jobs
from ...support.progress import Progress
from ...support.write import PathLike, write_csv
from .catalogue import STUDIES, named
from .engines import Engines, resolve_engines
from .papers.prediction import prediction_protocol
from .protocol import Case, Protocol, Scores, replicate_seed
from .result import COLUMNS, COLUMNS_OF_ESTIMATES, Study, case_label
from .scoring import score_functions
from .store import Store
from .workers import on_dask, on_joblib

Cases = Mapping[str, object] | Sequence[Mapping[str, object]]


def study(
    design: StudyName | Callable[..., object],
    engines: Engines | None = None,
    replicates: int | None = None,
    *,
    cases: Cases | None = None,
    family: FamilyName | None = None,
    score: Callable[[Any, Any], Mapping[str, float]] | None = None,
    data: PathLike | None = None,
    out: PathLike | None = None,
    fresh: bool = False,
    quick: bool = False,
    seed: int = 0,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Study:
    """Run engines on replicated data sets, and score them. docs/studies.md lists the named studies.

    Args:
        design: A study's name, or a function `design(seed, **case)` that returns a data set.
        engines: Names of the study's engines or of `fit`'s methods, or functions `engine(data set, seed)`. A mapping
            gives each a name of your own, and may also hold arguments of `fit`. By default they are the study's own, or
            the default fit.
        replicates: The number of data sets for each case, by default the study's own number, or 100.
        cases: The design's settings. A mapping from a setting to its values is crossed, and in a named study replaces
            only those settings. A list of mappings gives each case whole.
        family: The family of the design's response, as a setting of every case. The engines fit with it.
        score: A function of the data set and an engine's result that returns numbers by name.
        data: The folder of real data, for the study that needs it.
        out: A folder for the tables and the finished replicates. A second call resumes from it.
        fresh: Whether to discard the replicates in `out` first.
        quick: Whether to run a smaller study, to try things out.
        seed: The seed that, with a replicate's number, fixes that replicate's data and fits.
        n_jobs: The number of processes on this machine, by default one for each core.
        scheduler: The address of a Dask scheduler, whose workers then run the replicates.
        progress: Whether to show a bar. By default there is one on a terminal.

    Returns:
        Every replicate's scores, with their means and any failures.

    Raises:
        DataError: An argument cannot be used, `out` holds another study, or no replicate gave a score.

    Examples:
        >>> result = study("hard", ["vb"], 2, cases={"n_subjects": 30, "n_predictors": 3}, n_jobs=1)
        >>> result.table.query("metric == 'size'")["replicate"].tolist()
        [0, 1]
    """
    if callable(design):
        name = getattr(design, "__name__", "design")
        default = resolve_engines({"default": {}}, {})
        protocol = Protocol(
            name=name,
            title=f"A study of {name}",
            design=design,
            cases=[{}],
            engines=default,
            score=score_functions,
            replicates=4 if quick else 100,
        )
    else:
        check_choice("study", design, STUDIES)
        protocol = named(design, quick, None if data is None else Path(data).expanduser())
    if cases is not None:
        protocol = replace(protocol, cases=_cases(cases, list(protocol.cases)))
    if family is not None:
        check_choice("family", family, get_args(FamilyName))
        protocol = replace(protocol, cases=_cases({"family": family}, list(protocol.cases)))
    if score is not None:
        protocol = replace(protocol, score=partial(_own_score, score), figures="scores", headline=())
    return run_protocol(
        _adapted(protocol, engines, replicates, quick),
        out=out,
        fresh=fresh,
        seed=seed,
        n_jobs=n_jobs,
        scheduler=scheduler,
        progress=progress,
    )


def prediction_study(
    formula: str,
    data: Table,
    id: Id = "id",
    engines: Engines | None = None,
    replicates: int | None = None,
    *,
    sizes: int | Iterable[int] | None = None,
    n_validation: int | None = None,
    single: str | None = None,
    contrast: str | None = None,
    residual: str | Iterable[str] | None = None,
    nonlinear: Literal["auto"] | bool | None = None,
    past: Literal["auto"] | bool | None = None,
    family: FamilyName = "gaussian",
    weights: str | None = None,
    trials: str | None = None,
    out: PathLike | None = None,
    fresh: bool = False,
    quick: bool = False,
    seed: int = 0,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    **timing: Any,
) -> Study:
    """Study selection and prediction over random splits of any data (Goldsmith and Schwartz 2017, section 5).

    Args:
        formula: "response ~ terms | time", as for `fit`.
        data: A long table with a row for each subject and time, or the path of one.
        id: The column that names the subject, or that and the day's. A split keeps a subject's days together.
        engines: The engines, as for `study`. By default they are the paper's models and the default fit.
        replicates: The number of splits for each training size, by default 250.
        sizes: The numbers of training subjects. By default they are 25, 50, 100 and 200, as far as the data allow.
        n_validation: The number of subjects to predict: by default 350, or all that the largest training set leaves.
        single: The term of the one-predictor model, by default the one with the largest effect in all the data.
        contrast: A second term whose estimates are kept, by default the one with the smallest effect.
        residual: The residual of the "default" engine, as for `fit`.
        nonlinear: Whether that engine offers `nonlinear(x)`, as for `fit`.
        past: The same for `past(x)`.
        family: The distribution of the response. The paper's prior is for a Gaussian one, so under another the
            slab-only and the one-predictor models have the adaptive prior.
        weights: A column of weights for the fits. The errors of prediction are not weighted.
        trials: The binomial's column of trials.
        out: A folder for the tables and the finished replicates. A second call resumes from it.
        fresh: Whether to discard the replicates in `out` first.
        quick: Whether to run a smaller study, to try things out.
        seed: The seed that, with a replicate's number, fixes that replicate's split and fits.
        n_jobs: The number of processes on this machine, by default one for each core.
        scheduler: The address of a Dask scheduler, whose workers then run the replicates.
        progress: Whether to show a bar. By default there is one on a terminal.
        **timing: `time_rule`, `day_start`, `date_order`, `time_zone` and `period`, as for `fit`.

    Returns:
        Every split's scores, with the analysis of all the data as `whole`.

    Raises:
        DataError: The data or an argument cannot be used, or there are too few subjects for the sizes.
    """
    protocol = prediction_protocol(
        formula,
        data,
        id,
        quick,
        sizes=sizes,
        n_validation=n_validation,
        single=single,
        contrast=contrast,
        default={"residual": residual, "nonlinear": nonlinear, "past": past},
        outcome=outcome_of(family, weights, trials),
        **timing,
    )
    return run_protocol(
        _adapted(protocol, engines, replicates, quick),
        out=out,
        fresh=fresh,
        seed=seed,
        n_jobs=n_jobs,
        scheduler=scheduler,
        progress=progress,
    )


def _adapted(protocol: Protocol, engines: Engines | None, replicates: int | None, quick: bool) -> Protocol:
    if quick:
        warning = "This was a quick run, with fewer or smaller cases. Use it to try things out, and do not quote it."
        protocol = replace(protocol, facts={"Quick run": warning, **protocol.facts})
    protocol = replace(protocol, methods=registered_engines())
    if engines is not None:
        chosen = resolve_engines(engines, protocol.engines)
        # A reference runs before the engines that are measured against it.
        needed = [protocol.references[name] for name in chosen if name in protocol.references]
        protocol = replace(protocol, engines={name: protocol.engines[name] for name in needed} | chosen)
    return protocol if replicates is None else replace(protocol, replicates=check_count("replicates", replicates, 1))


def _cases(given: Cases, own: list[Case]) -> list[Case]:
    if isinstance(given, Mapping):
        grids = [check_grid(name, values) for name, values in given.items()]
        given = [case | dict(zip(given, values, strict=True)) for case in own for values in product(*grids)]
    elif not isinstance(given, list | tuple) or not given or not all(isinstance(case, Mapping) for case in given):
        raise DataError("cases must map settings to their values, or list a mapping for each case: {'signal': [1, 2]}.")
    for name in {name for case in given for name in case} & {*COLUMNS, *COLUMNS_OF_ESTIMATES}:
        raise DataError(f"A case cannot have a setting named {name!r}, which is a column of the results. Rename it.")
    cases: dict[str, Case] = {}
    for case in given:
        first = cases.setdefault(case_label(case), dict(case))
        if any(not (value is case[name] or str(value) == str(case[name])) for name, value in first.items()):
            raise DataError(
                f"Two different cases are both labelled {case_label(case)!r}. Add a setting that names each."
            )
    return list(cases.values())


def _own_score(score: Callable[[Any, Any], Mapping[str, float]], data: object, result: object) -> Scores:
    if not isinstance(values := score(data, result), Mapping):
        raise DataError(f"score returned a {type(values).__name__}. Return numbers by name, as in {{'error': 0.1}}.")
    return Scores().add(values)


def run_protocol(
    protocol: Protocol,
    *,
    out: PathLike | None,
    fresh: bool,
    seed: int,
    n_jobs: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> Study:
    """Run the replicates that `out` does not hold yet, and gather them all."""
    seed, jobs = check_count("seed", seed, 0), check_jobs(n_jobs)
    if scheduler is not None and n_jobs is not None:
        raise DataError("n_jobs counts this machine's processes, and a scheduler has its own. Give one or the other.")

    def gathered(own: Protocol, folder: str, whole: Study | None) -> Study:
        store = None if out is None else Store(Path(out).expanduser() / folder, own, seed, fresh)
        # Replicate by replicate, so that a study stopped early has begun every case.
        keys = [(case, replicate) for replicate in range(own.replicates) for case in range(len(own.cases))]
        records = {key: found for key in keys if store and (found := store.load(own.cases[key[0]], key[1]))}
        calls = {key: (own.cases[key[0]], replicate_seed(seed, key[1])) for key in keys if key not in records}
        running = on_dask(own, calls, scheduler) if calls and scheduler is not None else on_joblib(own, calls, jobs)
        label = f"Replicates ({len(records)} stored)" if records else "Replicates"
        for key, record in Progress.of(progress).track(running, label, len(calls)):
            records[key] = record
            if store:
                store.save(own.cases[key[0]], key[1], record)
        return Study.of(own, seed, records, whole)

    whole = gathered(protocol.whole, "replicates/whole", None) if protocol.whole else None
    result = gathered(protocol, "replicates", whole)
    if out is not None:
        for name, table in result.tables().items():
            write_csv(table, Path(out) / f"{name}.csv")
    if result.table.empty:
        cause = result.failures["message"].iloc[0] if len(result.failures) else "No engine applies to these cases."
        raise DataError(f"No replicate gave a score. {cause}")
    for message in result.problems():
        warn(message)
    return result
