"""The command that runs a replicated study."""

import runpy
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..comparisons.studies import run
from ..comparisons.studies.catalogue import STUDIES
from ..comparisons.studies.protocol import describe_error
from ..data.errors import DataError, check_choice, check_grid, check_names, unknown
from . import options as o
from .output import write_result

_PREDICTION_OPTIONS = ("sizes", "n_validation", "single", "contrast")


def study(
    name: Annotated[
        str,
        Argument(help=f"One of {', '.join(STUDIES)}; prediction, for your data; or your design, as FILE.py:FUNCTION."),
    ],
    out: Annotated[
        Path | None, Option(help="A folder for the results, to resume from. By default flcm-NAME.", file_okay=False)
    ] = None,
    replicates: Annotated[int | None, Option(help="Data sets for each case; by default the study's own.")] = None,
    engine: Annotated[
        list[str] | None, Option(help="One of the study's engines, a method, or FILE.py:FUNCTION; repeatable.")
    ] = None,
    score: Annotated[str | None, Option(help="Your own scores, as FILE.py:FUNCTION.")] = None,
    option: Annotated[
        list[str] | None, Option("--option", "-o", help="A setting of the design, as NAME=VALUE,VALUE; repeatable.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="A small version, in about a minute.")] = False,
    fresh: Annotated[bool, Option("--fresh", help="Discard the stored replicates first.")] = False,
    jobs: Annotated[int | None, Option("--jobs", "--n-jobs", help="Processes; by default one for each core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    data: Annotated[Path | None, Option(help="For prediction, the table; for sugar, the folder.")] = None,
    formula: Annotated[str | None, Option(help="For prediction: 'response ~ x1 + x2 | time'.")] = None,
    id: o.Id = "id",
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    header_row: o.HeaderRow = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    wide: o.Wide = None,
    value: o.Value = None,
    time_rule: o.TimeRule = "auto",
    day_start: o.DayStart = None,
    date_order: o.DateOrder = None,
    seed: o.Seed = 0,
    progress: o.ShowProgress = None,
) -> None:
    """Reproduce a paper's study, or run your own. Run it again to resume."""
    given, settings = dict(locals()), o.extras(option)
    out = out or Path(f"flcm-{name.rpartition(':')[2]}{'-quick' * quick}")
    engines = [_function(item) if ":" in item else item for item in engine] if engine else None
    shared = {key: given[key] for key in ("replicates", "fresh", "quick", "seed", "scheduler", "progress")}
    shared |= {"engines": engines, "out": out, "n_jobs": jobs}
    if name == "prediction":
        if data is None or formula is None or score is not None:
            raise DataError("The prediction study needs --data FILE and --formula, and takes no --score.")
        check_names("option for the prediction study:", settings, _PREDICTION_OPTIONS)
        timing = {"time_rule": time_rule, "day_start": o.value(day_start), "date_order": date_order}
        result = run.prediction_study(formula, o.table(data, id, given), id, **shared, **settings, **timing)
    else:
        if formula is not None:
            raise DataError(f"The {name} study has its own formula. For yours, use `flcm study prediction`.")
        if ":" not in name:
            check_choice("study", name, [*STUDIES, "prediction"])
        design = _function(name) if ":" in name else name
        cases = {key: check_grid(key, values) for key, values in settings.items()} or None
        result = run.study(design, cases=cases, score=_function(score) if score else None, data=data, **shared)
    typer.echo(result.summary())
    write_result(result, {}, out)


def _function(address: str) -> Callable[..., Any]:
    """From FILE.py:FUNCTION or MODULE:FUNCTION. A file's functions travel to the workers by value."""
    source, _, name = address.rpartition(":")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        raise DataError(
            f"Cannot load {address!r}, which should be FILE.py:FUNCTION. {describe_error(error)}"
        ) from error
    if not callable(names.get(name)):
        raise unknown(f"function in {source}:", name, [key for key, item in names.items() if callable(item)])
    return names[name]
