"""The command that runs a replicated study."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer import Argument, Option

from ..support.choices import StudyName
from ..support.errors import DataError, check_choice, check_grid, check_names
from . import flags
from .declaring import example
from .flags import ENGINE, RUNNING, flag, one_of
from .values import load_function, parse_extras, parse_value, run_files, time_in

_PREDICTION_OPTIONS = ("sizes", "n_validation", "single", "contrast")


@example("flcm study hard --replicates 2 -o n_subjects=30,60 -o n_predictors=5")
def study(
    name: Annotated[
        str, Argument(help=f"{one_of(StudyName)}; prediction, for your data; or your design, as FILE.py:FUNCTION.")
    ],
    *,
    replicates: Annotated[int | None, Option(help="Data sets for each case; by default the study's own.")] = None,
    option: Annotated[
        list[str] | None,
        Option(
            "--option", "-o", help="A setting of the design, as NAME=VALUE,VALUE; repeatable.", metavar="NAME=VALUE"
        ),
    ] = None,
    score: Annotated[str | None, Option(help="Your own scores, as FILE.py:FUNCTION.")] = None,
    quick: Annotated[bool, Option("--quick", help="A small version, in about a minute.")] = False,
    data: Annotated[Path | None, Option(help="For prediction, the table; for sugar, the folder.")] = None,
    formula: Annotated[str | None, Option(help="For prediction: 'response ~ x1 + x2 | time'.")] = None,
    id: Annotated[list[str] | None, flags.IDS] = None,
    response: flags.Response,
    residual: flags.Residual = None,
    nonlinear: flags.Nonlinear = None,
    past: flags.Past = None,
    period: flags.Period = None,
    engine: Annotated[
        list[str] | None,
        flag(ENGINE, "One of the study's engines, a method, or FILE.py:FUNCTION; repeatable.", metavar="NAME"),
    ] = None,
    register: flags.Register = None,
    reading: flags.LongReading,
    timing: flags.Timing,
    out: Annotated[
        Path | None, flag(RUNNING, "A folder for the results, to resume from. By default flcm-NAME.", file_okay=False)
    ] = None,
    replicating: flags.Replicating,
) -> None:
    """Reproduce a paper's study, or run your own. Run it again to resume."""
    from .. import api
    from .output import write_result

    run_files(register)
    settings, stem = parse_extras(option), f"flcm-{name.rpartition(':')[2]}"
    out = out or Path(f"{stem}-quick" if quick else stem)
    shared: dict[str, Any] = {
        "engines": [load_function(item) if ":" in item else item for item in engine] if engine else None,
        "replicates": replicates,
        "out": out,
        "quick": quick,
        **asdict(replicating),
    }
    if name == "prediction":
        if data is None or formula is None or score is not None:
            raise DataError("The prediction study needs --data FILE and --formula, and takes no --score.")
        check_names("option for the prediction study:", settings, _PREDICTION_OPTIONS)
        ids, settings = (
            id or ["id"],
            settings
            | timing.arguments()
            | response.arguments()
            | {"residual": parse_value(residual), "period": parse_value(period), "nonlinear": nonlinear, "past": past},
        )
        result = api.prediction_study(
            formula, reading.source(data, ids, time_in(formula), timing), ids, **shared, **settings
        )
    else:
        if formula is not None:
            raise DataError(f"The {name} study has its own formula. For yours, use `flcm study prediction`.")
        for own, value in {
            "residual": residual,
            "nonlinear": nonlinear,
            "past": past,
            "period": period,
            "weights": response.weights,
            "trials": response.trials,
        }.items():
            if value is not None:
                raise DataError(
                    f"--{own} is for `flcm study prediction`. Leave it out, or give an --engine of your own."
                )
        settings |= {} if response.family is None else {"family": response.family}
        if ":" not in name:
            check_choice("study", name, [*get_args(StudyName), "prediction"])
        shared["design"] = load_function(name) if ":" in name else name
        cases = {key: check_grid(key, values) for key, values in settings.items()} or None
        result = api.study(cases=cases, score=load_function(score) if score else None, data=data, **shared)
    typer.echo(result.summary())
    write_result(result, {}, out)
