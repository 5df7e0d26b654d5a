"""What the commands print and write."""

from pathlib import Path
from typing import Any

import pandas as pd
import typer

from ..comparisons.comparison import Comparison
from ..figures.plot import plot, plot_kinds
from ..figures.report.charts import DRAWN
from ..figures.report.render import Reportable, report
from ..inference.concurrent.results.effects import split_effects
from ..inference.concurrent.results.predictors import leading_predictors
from ..inference.concurrent.results.result import Fit
from ..support.progress import Progress
from ..support.text import with_error
from ..support.write import as_text, atomic, write_csv


def write_result(
    result: Reportable, tables: dict[str, pd.DataFrame], out: Path, suffix: str = "png", dpi: float | None = None
) -> None:
    """Write tables, the summary, every figure that the result can draw, and the report."""
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
    with atomic(out / "summary.txt") as temporary:
        temporary.write_text(f"{result.summary()}\n", encoding="utf-8")
    kinds = Progress.of(None).track(plot_kinds(result), "Drawing")
    token = DRAWN.set({(id(result), kind): plot(result, kind, out / f"{kind}.{suffix}", dpi=dpi) for kind in kinds})
    try:
        page = report(result, out / "report.html")
    finally:
        DRAWN.reset(token)
    typer.echo(f"\nWrote the tables and figures to {out}. Open {page}")


def write_table(table: pd.DataFrame, out: Path | None) -> None:
    """Write CSV to a file, or to standard output."""
    if out is None:
        typer.echo(as_text(table).to_csv(index=False), nl=False)
    else:
        write_csv(table, out)
        typer.echo(f"Wrote {len(table):,} rows to {out}")


def write_fit(
    fit: Fit,
    out: Path,
    data: bool = True,
    fdr: float = 0.1,
    contrasts: dict[str, dict[str, float]] | None = None,
    **images: Any,
) -> None:
    """Write a concurrent fit's file, tables and figures. Without `data`, none holds the participants' rows."""
    fit.save(out / "fit.nc", data)
    inclusion = fit.inclusion.to_frame().assign(selected=fit.inclusion.index.isin(fit.selected))
    if fit.weighs_shapes:
        inclusion["varies_bayes_factor"] = fit.time_varying()["bayes_factor"]
    tables = {"coefficients": fit.coef(), "inclusion": inclusion.reset_index(), "residual_parts": fit.residual_parts}
    tables |= {"effects": fit.effects().reset_index(), "when": fit.when(), "derivatives": fit.coef(derivative=1)}
    if splits := list(split_effects(fit)):
        tables["within_and_between"] = fit.coef(terms=splits)
    tables["predictors"] = fit.predictors().reset_index()
    for name, effect, named in (
        ("partial_effects", fit.partial_effect, leading_predictors(fit)),
        ("lag_effects", fit.lag_effect, leading_predictors(fit, "past")),
    ):
        if named:
            tables[name] = pd.concat({x: effect(x) for x in named}, names=["predictor"]).reset_index("predictor")
    if fit.settings.select and fit.model.estimate.additions is not None:
        tables |= {
            "effects_given_in": fit.effects(given_in=True).reset_index(),
            "when_given_in": fit.when(given_in=True),
        }
    if contrasts:
        curves = {name: fit.contrast(weights) for name, weights in contrasts.items()}
        tables["contrasts"] = pd.concat(curves, names=["contrast"]).reset_index("contrast")
    if fit.settings.select:
        sets, chosen = fit.credible_sets(), fit.select(fdr)
        tables["credible_sets"] = sets.assign(terms=sets["terms"].map("; ".join))
        tables["selection"] = fit.inclusion[chosen].reset_index().assign(fdr=fdr)
    shown = fit if data else fit.without_participants()
    write_result(shown, tables | ({"checks": shown.check()} if shown.checks else {}), out, **images)


def write_comparison(comparison: Comparison, out: Path) -> None:
    """Write a comparison's tables, each engine's inclusion probabilities, and the figures."""
    inclusion = pd.DataFrame({name: fit.inclusion for name, fit in comparison.fits.items()})
    tables = {"comparison": comparison.table.reset_index(), "inclusion": inclusion.reset_index()}
    write_result(comparison, tables | {"terms": comparison.by_term}, out)


def print_table(table: pd.DataFrame) -> None:
    """Print four significant digits, with each `<name>_se` column in brackets after its estimate."""
    text = table.map(lambda cell: "" if pd.isna(cell) else f"{cell:.4g}" if isinstance(cell, float) else str(cell))
    for name in [name for name in table.columns if f"{name}_se" in table.columns]:
        text[name] = list(map(with_error, table[name], table[f"{name}_se"]))
        del text[f"{name}_se"]
    typer.echo(text.to_string(index=False))
