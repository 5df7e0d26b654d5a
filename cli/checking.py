"""Commands that put saved fits to the test."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ..support.errors import DataError
from . import flags
from .declaring import example
from .flags import ENGINE, MODEL, flag
from .values import parse_value, run_files

Saved = Annotated[Path, Argument(help="A fit.nc from `flcm fit`.", show_default=False)]
_FIRST = (
    "flcm simulate -o n_predictors=5 --out visits.csv",
    'flcm fit visits.csv --formula "y ~ . | t" --id id --out results',
)


def _values(what: str) -> Any:
    return flag(MODEL, f"The values of {what} to try, separated by commas.", metavar="VALUES")


@example(*_FIRST, "flcm sensitivity results/fit.nc --slab-scale 0.5,2")
def sensitivity(
    saved: Saved,
    *,
    expected_terms: Annotated[str | None, _values("the expected number of terms")] = None,
    slab_scale: Annotated[str | None, _values("the slab's scale")] = None,
    shape_chances: Annotated[
        list[str] | None,
        flag(MODEL, "Chances of the three shapes to try, such as 0.6,0.3,0.1; repeatable.", metavar="VALUES"),
    ] = None,
    v0: Annotated[str | None, _values("the spike variance")] = None,
    v1: Annotated[str | None, _values("the published prior's slab variance")] = None,
    n_basis: Annotated[str | None, _values("the number of basis functions")] = None,
    n_components: Annotated[str | None, _values("the number of residual components")] = None,
    without: Annotated[
        str | None, flag(MODEL, "Parts of the residual to leave out in turn, such as slopes,serial.")
    ] = None,
    method: Annotated[str | None, flag(ENGINE, "The engine for all the fits; by default the fit's own.")] = None,
    register: flags.Register = None,
    out: flags.Out = None,
    progress: flags.ShowProgress = None,
) -> None:
    """Show how a fit's selection and effects move under other priors, bases and residuals."""
    from .. import api
    from .output import write_result

    run_files(register)
    texts = {"expected_terms": expected_terms, "slab_scale": slab_scale, "v0": v0, "v1": v1}
    texts |= {"n_basis": n_basis, "n_components": n_components}
    values: dict[str, Any] = {name: parse_value(text) for name, text in texts.items() if text is not None}
    if shape_chances:
        values["shape_chances"] = list(map(parse_value, shape_chances))
    if without:
        values["without"] = [name.strip() for name in without.split(",")]
    result = api.sensitivity(_load(saved), method=method, progress=progress, **values)
    typer.echo(result.summary())
    if out is not None:
        write_result(result, {"inclusion": result.inclusion.reset_index(), "effects": result.effects}, out)


@example(*_FIRST, "flcm calibrate results/fit.nc --replicates 4 --out calibration")
def calibrate(
    saved: Saved,
    *,
    replicates: Annotated[int, Option(help="The number of simulated data sets.")] = 100,
    truth: Annotated[
        str, Option(help="posterior draws the truth afresh; estimate holds it at the fit's.")
    ] = "posterior",
    engine: Annotated[
        list[str] | None, flag(ENGINE, "A method to score; repeatable. By default the fit's own.", metavar="NAME")
    ] = None,
    register: flags.Register = None,
    out: flags.Out = None,
    replicating: flags.Replicating,
) -> None:
    """Simulate from a fit on its own design, and score the bands and the selection."""
    from .. import api
    from .output import write_result

    run_files(register)
    arguments: dict[str, Any] = asdict(replicating) | {"truth": truth, "out": out}
    result = api.calibrate(_load(saved), replicates, engine or None, **arguments)
    typer.echo(result.summary())
    if out is not None:
        write_result(result, {}, out)


@example(
    *_FIRST,
    'flcm fit visits.csv --formula "y ~ x1 + x2 | t" --id id --out smaller',
    "flcm compare-models results/fit.nc smaller/fit.nc",
)
def compare_models(
    saved: Annotated[list[Path], Argument(help="Two or more files from `flcm fit`.", show_default=False)],
    *,
    common_rows: Annotated[bool, Option("--common-rows", help="Fit again on the rows that all the fits kept.")] = False,
    register: flags.Register = None,
    out: Annotated[Path | None, flag(flags.RUNNING, "A CSV file for the table.", dir_okay=False)] = None,
) -> None:
    """Rank fits of different models by how well they predict a new subject."""
    from .. import api
    from .output import print_table, write_table

    run_files(register)
    if len(set(saved)) < len(saved):
        raise DataError("A file is named twice. Give each once.")
    table = api.compare_models({str(path): _load(path) for path in saved}, common_rows=common_rows).reset_index()
    print_table(table.rename(columns={"se": "elpd_se"}))
    if out is not None:
        write_table(table, out)


def _load(path: Path) -> Any:
    """Whatever the file holds; the library says if it is not a concurrent fit."""
    from .. import api

    return api.load(path)
