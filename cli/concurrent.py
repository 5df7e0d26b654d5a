"""Commands for the concurrent model."""

from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Argument, Option

from ..comparisons.compare import compare as compare_engines
from ..data.errors import DataError, check_choice
from ..data.examples import pbcseq
from ..data.expressions import columns_in
from ..data.read import read_table
from ..inference.concurrent.fit import fit as fit_model
from ..inference.concurrent.settings import OPTIONS
from ..inference.covariance.result import CovarianceFit
from ..inference.saving import load
from ..inference.scalar.result import ScalarFit
from . import options as o
from .output import write_fit, write_result, write_table
from .scalar import curves_of

DEMO_FORMULA = (
    "log(bili) ~ trt + age + sex + ascites + hepato + spiders + edema + albumin + log(alk_phos) + log(ast) + platelet"
    " + protime + C(stage) | years"
)


def fit(
    file: o.File,
    formula: o.Formula,
    id: o.Id,
    out: o.Out = None,
    method: Annotated[str, Option(help=f"One of {', '.join(OPTIONS)}.")] = "vb",
    prior: o.Prior = None,
    select: o.Select = True,
    keep: o.Keep = None,
    between: o.Between = None,
    n_basis: o.NBasis = None,
    n_components: o.NComponents = None,
    v0: o.V0 = None,
    v1: o.V1 = None,
    standardize: o.Standardize = None,
    domain: o.Domain = None,
    max_iter: Annotated[int | None, Option(help="The most iterations of a variational method.")] = None,
    tol: Annotated[float | None, Option(help="Its convergence tolerance.")] = None,
    draws: o.Draws = None,
    warmup: o.Warmup = None,
    chains: o.Chains = None,
    option: o.Extra = None,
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
    chunk_rows: Annotated[int | None, Option(help="Read a Parquet file this many rows at a time.")] = None,
    data: Annotated[bool, Option(help="--no-data keeps participants' rows and ids out of all that is written.")] = True,
    seed: o.Seed = 0,
    progress: o.ShowProgress = None,
) -> None:
    """Select among time-varying predictors of a time-varying response."""
    given = dict(locals())
    result = fit_model(formula, o.table(file, id, given), id, method=method, **o.model_arguments(given))
    typer.echo(result.summary())
    if out is not None:
        write_fit(result, out, data)


def compare(
    file: o.File,
    formula: o.Formula,
    id: o.Id,
    out: o.Out = None,
    methods: Annotated[
        str, Option(help="Separated by commas; also svi:diagonal, svi:supplement, nuts:summed.")
    ] = "cavi,vb,svi,nuts",
    reference: Annotated[str, Option(help="The engine that the others are measured against.")] = "gibbs",
    prior: o.Prior = None,
    select: o.Select = True,
    keep: o.Keep = None,
    between: o.Between = None,
    n_basis: o.NBasis = None,
    n_components: o.NComponents = None,
    v0: o.V0 = None,
    v1: o.V1 = None,
    standardize: o.Standardize = None,
    domain: o.Domain = None,
    draws: o.Draws = None,
    warmup: o.Warmup = None,
    chains: o.Chains = None,
    option: o.Extra = None,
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
    """Measure variational engines and samplers against an exact posterior."""
    given = dict(locals())
    table, arguments = o.table(file, id, given), o.model_arguments(given)
    result = compare_engines(formula, table, id, [name.strip() for name in methods.split(",")], reference, **arguments)
    typer.echo(result.summary())
    if out is not None:
        inclusion = pd.DataFrame({name: fit.inclusion for name, fit in result.fits.items()})
        write_result(result, {"comparison": result.table.reset_index(), "inclusion": inclusion.reset_index()}, out)


def predict(
    saved: Annotated[Path, Argument(help="A fit.nc from `flcm fit` or `flcm scalar`.", show_default=False)],
    file: Annotated[Path, Argument(help="A table laid out like the one that was fitted.", show_default=False)],
    out: Annotated[Path | None, Option(help="The CSV file to write; by default, standard output.")] = None,
    history: Annotated[Path | None, Option(help="Other rows of the same subjects, with their responses.")] = None,
    level: Annotated[float, Option(help="The level of the prediction intervals.")] = 0.95,
    id: Annotated[str | None, Option("--id", help="For a scalar response: a column to copy to the output.")] = None,
    curves_file: o.CurvesFile = None,
    by: o.By = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    header_row: o.HeaderRow = None,
    missing: o.Missing = None,
    sheet: o.Sheet = None,
    wide: o.Wide = None,
    value: o.Value = None,
) -> None:
    """Predict the rows of a table from a saved fit."""
    given, result = dict(locals()), load(saved)
    if isinstance(result, ScalarFit):
        if history is not None:
            raise DataError("--history is for the concurrent model. Leave it out.")
        table = read_table(o.table(file, id, given), id)
        if id is not None:
            check_choice("column", id, table.columns)
        write_table(table[[id] if id else []].assign(estimate=result.predict(curves_of(table, given), table)), out)
        return
    if isinstance(result, CovarianceFit):
        raise DataError(f"{saved} holds a covariance, which predicts nothing. Give a file from `fit` or `scalar`.")
    encoder = result.model.design.encoder
    table = read_table(o.table(file, encoder.id, given), encoder.id)
    interval = result.predict_interval(table, history and o.table(history, encoder.id, given), level)
    write_table(pd.concat([table.filter([encoder.id, *columns_in(encoder.formula.time)]), interval], axis=1), out)


def demo(out: Annotated[Path, Option(help="A folder for the tables and figures.")] = Path("flcm-demo")) -> None:
    """Analyse real data: which clinical signs track bilirubin in primary biliary cirrhosis?"""
    data = pbcseq()
    typer.echo(
        "Which signs track serum bilirubin as primary biliary cirrhosis runs its course?\n"
        "Data: clinic visits in the Mayo Clinic trial (Therneau and Grambsch 2000; survival::pbcseq).\n"
    )
    result = fit_model(DEMO_FORMULA, data, "id")
    typer.echo(result.summary())
    write_fit(result, out)
