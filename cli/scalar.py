"""The command for a scalar response."""

from inspect import signature
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer import Argument, Option

from ..support.choices import AdaptiveWeights, ScalarMethod
from ..support.errors import check_choice, check_names
from . import flags
from .declaring import example
from .flags import MODEL, flag, one_of
from .values import parse_extras


@example("flcm simulate gertheiss-toy --out curves.csv", "flcm scalar curves.csv --response y --method spike_slab")
def scalar(
    file: Annotated[Path, Argument(help="One row for each observation; curves are columns such as cca_1, cca_2.")],
    response: Annotated[str, Option(help="The response's column.")],
    *,
    curve: Annotated[
        list[str] | None, Option(help="The stem of a curve's columns; repeatable. By default all.", metavar="STEM")
    ] = None,
    scalars: Annotated[
        list[str] | None, Option("--scalar", help="A scalar predictor's column; repeatable.", metavar="COLUMN")
    ] = None,
    id: Annotated[str | None, Option("--id", help="The subject column; folds keep subjects whole.")] = None,
    method: Annotated[str, flag(MODEL, f"{one_of(ScalarMethod)}.")] = "group_lasso",
    family: Annotated[str | None, flag(MODEL, "gaussian, binomial or poisson; by default the first.")] = None,
    adaptive: Annotated[
        str | None, flag(MODEL, f"The group lasso's adaptive weights: {one_of(AdaptiveWeights)}.")
    ] = None,
    one_se: Annotated[bool, flag(MODEL, "Take the sparsest lambda within one standard error.", "--one-se")] = False,
    keep: flags.Keep = None,
    reading: flags.Reading,
    stacked: flags.StackedCurves,
    out: flags.Out = None,
    option: flags.Extra = None,
    seed: flags.Seed = 0,
    progress: flags.ShowProgress = None,
) -> None:
    """Select among curves and scalars that predict one number."""
    from .. import api
    from .curves import curves_of
    from .output import write_result

    method = method.replace("-", "_")
    check_choice("method", method, get_args(ScalarMethod))
    table = reading.frame(file, id)
    for name in (response, *(scalars or ()), *filter(None, [id])):
        check_choice("column", name, table.columns)
    curves = curves_of(table.drop(columns=[response, *(scalars or ())]), id, stacked, reading)
    check_names("curve", curve or (), curves)

    function = getattr(api, method)
    given = {"family": family, "adaptive": adaptive, "one_se": one_se, "keep": keep}
    arguments: dict[str, Any] = {
        name: value for name, value in given.items() if value and (name, value) != ("family", "gaussian")
    }
    arguments |= parse_extras(option, taken={*given, "seed", "progress"})
    check_names(f"option for {method}:", arguments, list(signature(function).parameters)[3:])
    if method == "group_lasso":
        arguments |= {"seed": seed, "progress": progress, "groups": table[id] if id else None}
    chosen = {name: curves[name] for name in curve or curves}
    result = function(table[response], chosen, table[scalars] if scalars else None, **arguments)
    typer.echo(result.summary())
    if out is not None:
        result.save(out / "fit.nc")
        tables = {"coefficients": result.coef(), "inclusion": result.inclusion.reset_index(), "path": result.path}
        write_result(result, tables, out)
