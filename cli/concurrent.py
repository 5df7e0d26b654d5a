"""Commands for the concurrent model."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ..support.choices import Method
from ..support.errors import DataError, check_choice
from . import flags
from .declaring import example
from .flags import ENGINE, READING, RUNNING, flag, one_of
from .values import parse_extras, run_files, time_in

_FORMATS = "png", "pdf", "svg", "tiff"
DEMO_FORMULA = (
    "log(bili) ~ trt + age + sex + ascites + hepato + spiders + edema + albumin + log(alk_phos) + log(ast) + platelet"
    " + protime + C(stage) | years"
)


@example("flcm simulate --out visits.csv", 'flcm fit visits.csv --formula "y ~ . | t" --id id --out results')
def fit(
    file: flags.File,
    formula: flags.Formula,
    id: flags.Ids,
    *,
    model: flags.Model,
    method: Annotated[str, flag(ENGINE, f"{one_of(Method)}; or one from --register.")] = "vb",
    max_iter: Annotated[int | None, flag(ENGINE, "The most iterations of a variational method.")] = None,
    tol: Annotated[float | None, flag(ENGINE, "Its convergence tolerance.")] = None,
    sampling: flags.Sampling,
    register: flags.Register = None,
    reading: flags.LongReading,
    chunk_rows: Annotated[int | None, flag(READING, "Read a Parquet file this many rows at a time.")] = None,
    timing: flags.Timing,
    out: flags.Out = None,
    data: Annotated[
        bool, flag(RUNNING, "--no-data keeps participants' rows and ids out of all that is written.")
    ] = True,
    fdr: Annotated[float, flag(RUNNING, "The share of false terms that selection.csv allows.", min=0, max=0.99)] = 0.1,
    contrast: Annotated[
        list[str] | None,
        flag(RUNNING, "A sum of functions for contrasts.csv, as 'x=1; mean(x)=1'; repeatable.", metavar="WEIGHTS"),
    ] = None,
    figure_format: Annotated[str, flag(RUNNING, f"That of the figures: {', '.join(_FORMATS)}.")] = "png",
    dpi: Annotated[int | None, flag(RUNNING, "The figures' dots an inch.", min=20, max=1200)] = None,
    option: flags.Extra = None,
    seed: flags.Seed = 0,
    progress: flags.ShowProgress = None,
) -> None:
    """Select among time-varying predictors of a time-varying response."""
    from .. import api
    from .output import write_fit

    run_files(register)
    check_choice("figure format", figure_format, _FORMATS)
    contrasts = {text: _weights(text) for text in contrast or ()}
    if contrasts and out is None:
        raise DataError("--contrast writes a file, so it needs a folder. Add --out.")
    arguments = _arguments(
        model.arguments() | timing.arguments() | {"seed": seed, "progress": progress},
        asdict(sampling) | {"max_iter": max_iter, "tol": tol, "chunk_rows": chunk_rows},
        option,
    )
    result = api.fit(formula, reading.source(file, id, time_in(formula), timing), id, method=method, **arguments)
    typer.echo(result.summary())
    if out is not None:
        write_fit(result, out, data, fdr, contrasts, suffix=figure_format, dpi=dpi)


@example(
    "flcm simulate -o n_predictors=5 --out visits.csv",
    'flcm compare visits.csv --formula "y ~ . | t" --id id --methods vb,cavi',
)
def compare(
    file: flags.File,
    formula: flags.Formula,
    id: flags.Ids,
    *,
    model: flags.Model,
    methods: Annotated[
        str | None,
        flag(
            ENGINE,
            "The engines to measure, by default those of cavi,vb,svi,nuts that take the family. Variants are "
            "svi:diagonal, svi:supplement and nuts:summed.",
        ),
    ] = None,
    reference: Annotated[str | None, flag(ENGINE, "The engine taken as exact: gibbs, or nuts for poisson.")] = None,
    sampling: flags.Sampling,
    register: flags.Register = None,
    reading: flags.LongReading,
    timing: flags.Timing,
    out: flags.Out = None,
    option: flags.Extra = None,
    seed: flags.Seed = 0,
    progress: flags.ShowProgress = None,
) -> None:
    """Measure variational engines and samplers against an exact posterior."""
    from .. import api
    from .output import write_comparison

    run_files(register)
    arguments = _arguments(
        model.arguments() | timing.arguments() | {"seed": seed, "progress": progress}, asdict(sampling), option
    )
    names = None if methods is None else [name.strip() for name in methods.split(",")]
    result = api.compare(formula, reading.source(file, id, time_in(formula), timing), id, names, reference, **arguments)
    typer.echo(result.summary())
    if out is not None:
        write_comparison(result, out)


@example("flcm demo --out flcm-demo")
def demo(out: Annotated[Path, flag(RUNNING, "A folder for the tables and figures.")] = Path("flcm-demo")) -> None:
    """Analyse real data: which clinical signs track bilirubin in primary biliary cirrhosis?"""
    from .. import api
    from .output import write_fit

    data = api.examples.pbcseq()
    typer.echo(
        "Which signs track serum bilirubin as primary biliary cirrhosis runs its course?\n"
        "Data: clinic visits in the Mayo Clinic trial (Therneau and Grambsch 2000; survival::pbcseq).\n"
    )
    result = api.fit(DEMO_FORMULA, data, "id")
    typer.echo(result.summary())
    write_fit(result, out)


def _weights(text: str) -> dict[str, float]:
    try:
        return {name.strip(): float(weight) for name, weight in (pair.rsplit("=", 1) for pair in text.split(";"))}
    except ValueError as error:
        raise DataError(f"Cannot read --contrast {text!r}. Write it like 'x=1; mean(x)=1'.") from error


def _arguments(always: dict[str, Any], if_given: dict[str, Any], extras: list[str] | None) -> dict[str, Any]:
    arguments = always | {name: value for name, value in if_given.items() if value is not None}
    return arguments | parse_extras(
        extras, taken={*arguments, "method", "formula", "data", "id", "methods", "reference"}
    )
