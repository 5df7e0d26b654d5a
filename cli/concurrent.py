"""Commands for the concurrent model."""

from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Option

from ..comparisons.compare import compare as compare_engines
from ..data.examples import pbcseq
from ..inference.concurrent.fit import fit as fit_model
from ..inference.concurrent.settings import OPTIONS
from . import options as o
from .output import fit_tables, write_result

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
    seed: o.Seed = 0,
    progress: o.ShowProgress = None,
) -> None:
    """Select among time-varying predictors of a time-varying response."""
    result = fit_model(formula, file, id, method=method, **o.model_arguments(locals()))
    typer.echo(result.summary())
    if out is not None:
        write_result(result, fit_tables(result), out)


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
    seed: o.Seed = 0,
    progress: o.ShowProgress = None,
) -> None:
    """Measure variational engines and samplers against an exact posterior."""
    arguments = o.model_arguments(locals())
    result = compare_engines(formula, file, id, [name.strip() for name in methods.split(",")], reference, **arguments)
    typer.echo(result.summary())
    if out is not None:
        inclusion = pd.DataFrame({name: fit.inclusion for name, fit in result.fits.items()})
        write_result(result, {"comparison": result.table.reset_index(), "inclusion": inclusion.reset_index()}, out)


def demo(out: Annotated[Path, Option(help="A folder for the tables and figures.")] = Path("flcm-demo")) -> None:
    """Analyse real data: which clinical signs track bilirubin in primary biliary cirrhosis?"""
    data = pbcseq()
    typer.echo(
        "Which signs track serum bilirubin as primary biliary cirrhosis runs its course?\n"
        "Data: clinic visits in the Mayo Clinic trial (Therneau and Grambsch 2000; survival::pbcseq).\n"
    )
    result = fit_model(DEMO_FORMULA, data, "id")
    typer.echo(result.summary())
    write_result(result, fit_tables(result), out)
