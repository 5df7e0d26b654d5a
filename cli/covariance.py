"""The command for a covariance."""

from inspect import signature
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Argument, Option

from ..comparisons.covariances import compare_covariances
from ..data.errors import check_names
from ..inference.covariance.fit import cholesky_covariance
from ..inference.saving import load
from . import options as o
from .output import write_result


def covariance(
    file: Annotated[Path, Argument(help="A long table; or a fit.nc, to study its residuals.", show_default=False)],
    value: Annotated[str | None, Option("--value", help="The measurement's column.")] = None,
    time: Annotated[str | None, Option(help="The time's column.")] = None,
    id: o.Id = "id",
    group: Annotated[str | None, Option(help="A column whose levels each have a mean curve.")] = None,
    basis: Annotated[str, Option(help="spline, truncated or polynomial.")] = "spline",
    banding: Annotated[str | None, Option(help="l1 or l2: shrink to zero beyond a lag.")] = None,
    monotone: Annotated[bool, Option("--monotone", help="Penalise rises with the lag.")] = False,
    out: o.Out = None,
    option: o.Extra = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    header_row: o.HeaderRow = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    wide: o.Wide = None,
    time_rule: o.TimeRule = "auto",
    day_start: o.DayStart = None,
    date_order: o.DateOrder = None,
    seed: o.Seed = 0,
) -> None:
    """Estimate a positive-definite covariance from irregular longitudinal data."""
    given = dict(locals()) | {"value": value if wide else None}
    arguments = {name: given[name] for name in ("basis", "banding", "monotone", "seed")}
    arguments |= o.extras(option, taken={*given, "data"})
    check_names("option", arguments, signature(cholesky_covariance).parameters)
    if file.suffix == ".nc":
        comparison = compare_covariances(load(file), **arguments)
        typer.echo(comparison.summary())
        if out is not None:
            write_result(comparison, {"held_out": comparison.table.reset_index()}, out)
        return
    timing = {"time_rule": time_rule, "day_start": o.value(day_start), "date_order": date_order}
    result = cholesky_covariance(o.table(file, id, given), value, time or wide, id, group=group, **timing, **arguments)
    typer.echo(result.summary())
    if out is not None:
        result.save(out / "covariance.nc")
        ticks = [result.encoder.axis.text(t) for t in result.times]
        matrix = pd.DataFrame(result.covariance(result.times), pd.Index(ticks, name="time"), ticks)
        write_result(result, {"covariance": matrix.reset_index(), "phi": result.anova()}, out)
