"""The command for a covariance."""

from dataclasses import asdict
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..support.choices import Banding, SurfaceBasis
from ..support.errors import DataError, check_names
from . import flags
from .declaring import example
from .flags import MODEL, flag, one_of
from .values import parse_extras


@example("flcm simulate covariance --out series.csv", "flcm covariance series.csv --value y --time t --id id")
def covariance(
    file: Annotated[Path, Argument(help="A long table; or a fit.nc, to study its residuals.", show_default=False)],
    *,
    value: Annotated[str | None, Option("--value", help="The measurement's column.")] = None,
    time: Annotated[str | None, Option(help="The time's column.")] = None,
    id: flags.Id = "id",
    group: Annotated[str | None, flag(MODEL, "A column whose levels each have a mean curve.")] = None,
    basis: Annotated[str, flag(MODEL, f"The basis of the autoregressive function: {one_of(SurfaceBasis)}.")] = "spline",
    banding: Annotated[str | None, flag(MODEL, f"Shrink to zero beyond a lag, by {one_of(Banding)}.")] = None,
    monotone: Annotated[bool, flag(MODEL, "Penalise rises with the lag.", "--monotone")] = False,
    reading: flags.Assembling,
    wide: flags.Wide = None,
    timing: flags.Timing,
    out: flags.Out = None,
    option: flags.Extra = None,
    seed: flags.Seed = 0,
) -> None:
    """Estimate a positive-definite covariance from irregular longitudinal data."""
    import pandas as pd

    from .. import api
    from .output import write_result

    arguments: dict[str, Any] = {"basis": basis, "banding": banding, "monotone": monotone, "seed": seed}
    arguments |= parse_extras(
        option,
        taken={*arguments, *asdict(reading), *asdict(timing), "data", "value", "time", "id", "group", "wide", "out"},
    )
    check_names("option", arguments, signature(api.cholesky_covariance).parameters)
    if file.suffix == ".nc":
        if not isinstance(saved := api.load(file), api.Fit):
            raise DataError(
                f"{file} holds a {type(saved).__name__}, which has no residual curves. Give a file from `fit`."
            )
        comparison = api.compare_covariances(saved, **arguments)
        typer.echo(comparison.summary())
        if out is not None:
            write_result(comparison, {"held_out": comparison.table.reset_index()}, out)
        return
    # Here --value names the measurement, so it is also the name that a wide table's columns get.
    table = flags.LongReading(**asdict(reading), wide=wide, value=value if wide else None).source(
        file, [id], time or wide, timing
    )
    result = api.cholesky_covariance(table, value, time or wide, id, group=group, **timing.arguments(), **arguments)
    typer.echo(result.summary())
    if out is not None:
        result.save(out / "covariance.nc")
        ticks = [result.encoder.axis.text(t) for t in result.times]
        matrix = pd.DataFrame(result.covariance(result.times), pd.Index(ticks, name="time"), ticks)
        write_result(result, {"covariance": matrix.reset_index(), "phi": result.anova()}, out)
