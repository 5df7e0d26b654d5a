"""The command that predicts from a saved fit."""

from functools import partial
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Option

from ..support.choices import PredictionScale
from ..support.errors import DataError, check_choice
from . import flags
from .declaring import example
from .values import time_in


@example(
    "flcm simulate --out visits.csv",
    'flcm fit visits.csv --formula "y ~ . | t" --id id --out results',
    "flcm predict results/fit.nc visits.csv --out predictions.csv",
)
def predict(
    saved: Annotated[Path, Argument(help="A fit.nc from `flcm fit` or `flcm scalar`.", show_default=False)],
    file: Annotated[Path, Argument(help="A table laid out like the one that was fitted.", show_default=False)],
    *,
    history: Annotated[Path | None, Option(help="Other rows of the same subjects, with their responses.")] = None,
    level: Annotated[float, Option(help="The level of the prediction intervals.")] = 0.95,
    scale: Annotated[str, Option(help="response, or link for the linear predictor.")] = "response",
    noise: Annotated[bool, Option(help="--no-noise gives limits for each row's probability, rate or mean.")] = True,
    id: Annotated[str | None, Option("--id", help="For a scalar response: a column to copy to the output.")] = None,
    reading: flags.LongReading,
    date_order: Annotated[str | None, flags.flag(flags.TIME, "For --timestamp and --join: dmy, mdy or ymd.")] = None,
    stacked: flags.StackedCurves,
    out: flags.OutFile = None,
) -> None:
    """Predict the rows of a table from a saved fit."""
    import pandas as pd

    from .. import api
    from ..data.formula.expressions import columns_in
    from .curves import curves_of
    from .output import write_table

    result = api.load(saved)
    if isinstance(result, api.CovarianceFit):
        raise DataError(f"{saved} holds a covariance, which predicts nothing. Give a file from `fit` or `scalar`.")
    if isinstance(result, api.ScalarFit):
        if history is not None or scale != "response":
            raise DataError("--history and --scale are for the concurrent model. Leave them out.")
        table = reading.table(file, [id] if id else None, None, None)
        if id is not None:
            check_choice("column", id, table.columns)
        estimate = result.predict(curves_of(table, id, stacked, reading), table)
        write_table(table[[id] if id else []].assign(estimate=estimate), out)
        return
    encoder = result.model.design.encoder
    timing = flags.Timing(date_order=date_order or encoder.axis.date_order, time_zone=encoder.axis.zone)
    read = partial(reading.table, id=encoder.ids, on=time_in(encoder.formula.text), timing=timing)
    table = read(file)
    earlier = None if history is None else read(history)
    interval = result.predict_interval(table, earlier, level, cast(PredictionScale, scale), noise)
    copied = table.filter(list(dict.fromkeys([*encoder.ids, *columns_in(encoder.formula.time)])))
    write_table(pd.concat([copied, interval], axis=1), out)
