"""The command for a scalar response."""

from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer
from typer import Argument, Option

from ..data.errors import DataError, check_choice, check_names
from ..data.read import read_table
from ..data.scalar.curves import split_table
from ..inference.scalar.flars import flars
from ..inference.scalar.group_lasso import group_lasso
from ..inference.scalar.pfr import pfr
from ..inference.scalar.result import ScalarFit
from ..inference.scalar.spike_slab import spike_slab
from . import options as o
from .output import write_result

METHODS: dict[str, Callable[..., ScalarFit]] = {
    function.__name__: function for function in (group_lasso, flars, spike_slab, pfr)
}


def scalar(
    file: Annotated[Path, Argument(help="One row for each observation; curves are columns such as cca_1, cca_2.")],
    response: Annotated[str, Option(help="The response's column.")],
    curve: Annotated[
        list[str] | None, Option(help="The stem of a curve's columns; repeatable. By default all.")
    ] = None,
    scalars: Annotated[list[str] | None, Option("--scalar", help="A scalar predictor's column; repeatable.")] = None,
    curves_file: o.CurvesFile = None,
    by: o.By = None,
    id: Annotated[str | None, Option("--id", help="The subject column; folds keep subjects whole.")] = None,
    method: Annotated[str, Option(help=f"One of {', '.join(METHODS)}.")] = "group_lasso",
    family: Annotated[str | None, Option(help="gaussian (default), binomial or poisson.")] = None,
    adaptive: Annotated[str | None, Option(help="The group lasso's adaptive weights: norm or both.")] = None,
    one_se: Annotated[bool, Option("--one-se", help="Take the sparsest lambda within one standard error.")] = False,
    keep: o.Keep = None,
    out: o.Out = None,
    option: o.Extra = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    header_row: o.HeaderRow = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    seed: o.Seed = 0,
    progress: o.ShowProgress = None,
) -> None:
    """Select among curves and scalars that predict one number."""
    given, method = dict(locals()), method.replace("-", "_")
    check_choice("method", method, METHODS)
    table = read_table(o.table(file, id, given), id)
    for name in (response, *(scalars or ()), *filter(None, [id])):
        check_choice("column", name, table.columns)
    curves = curves_of(table.drop(columns=[response, *(scalars or ())]), given)
    for name in curve or ():
        check_choice("curve", name, curves)

    accepted = list(signature(METHODS[method]).parameters)[3:]
    flags = {"family": family, "adaptive": adaptive, "one_se": one_se, "keep": keep}
    arguments: dict[str, Any] = {
        name: value for name, value in flags.items() if value and (name, value) != ("family", "gaussian")
    }
    arguments |= o.extras(option, taken={*flags, "seed", "progress"})
    check_names(f"option for {method}:", arguments, accepted)
    if method == "group_lasso":
        arguments |= {"seed": seed, "progress": progress, "groups": table[id] if id else None}
    result = METHODS[method](
        table[response],
        {name: curves[name] for name in curve or curves},
        table[scalars] if scalars else None,
        **arguments,
    )
    typer.echo(result.summary())
    if out is not None:
        result.save(out / "fit.nc")
        tables = {"coefficients": result.coef(), "inclusion": result.inclusion.reset_index(), "path": result.path}
        write_result(result, tables, out)


def curves_of(table: pd.DataFrame, given: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """The curves in a table, and those in a command's --curves-file."""
    id, path = given["id"], given["curves_file"]
    if path is None:
        return split_table(table)
    return split_table(table) | _stacked_curves(read_table(o.table(path, id, given), id), table, id, given["by"])


def _stacked_curves(
    stacked: pd.DataFrame, table: pd.DataFrame, id: str | None, by: str | None
) -> dict[str, pd.DataFrame]:
    """The curves of a second table, in the rows of the first."""
    if id is None:
        raise DataError("--curves-file needs --id, the column that both tables share.")
    for name in filter(None, (id, by)):
        check_choice("column of --curves-file", name, stacked.columns)
    if stacked.duplicated([*filter(None, (id, by))]).any():
        raise DataError(
            f"--curves-file has several rows for one {id}. Name the column that tells them apart with --by."
        )
    parts = stacked.groupby(by) if by else [(None, stacked)]
    return {
        stem if level is None else f"{stem} {level}": frame.reindex(table[id]).set_axis(table.index)
        for level, own in parts
        for stem, frame in split_table(own.set_index(id)).items()
    }
