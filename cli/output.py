"""What the commands print and write."""

from pathlib import Path
from typing import Any

import pandas as pd
import typer

from ..data.write import as_text, atomic, write_csv
from ..figures.plot import plot, plot_kinds
from ..figures.report import report
from ..inference.concurrent.result import Fit
from ..inference.text import with_error


def write_result(result: Any, tables: dict[str, pd.DataFrame], out: Path) -> None:
    """Write tables, the summary, every figure that the result can draw, and the report."""
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
    with atomic(out / "summary.txt") as temporary:
        temporary.write_text(f"{result.summary()}\n", encoding="utf-8")
    for kind in plot_kinds(result):
        plot(result, kind, out / f"{kind}.png")
    typer.echo(f"\nWrote the tables and figures to {out}. Open {report(result, out / 'report.html')}")


def write_table(table: pd.DataFrame, out: Path | None) -> None:
    """Write CSV to a file, or to standard output."""
    if out is None:
        typer.echo(as_text(table).to_csv(index=False), nl=False)
    else:
        write_csv(table, out)
        typer.echo(f"Wrote {len(table):,} rows to {out}")


def write_fit(fit: Fit, out: Path, data: bool = True) -> None:
    fit.save(out / "fit.nc", data)
    inclusion = fit.inclusion.to_frame().assign(selected=fit.inclusion.index.isin(fit.selected))
    if fit.settings.adaptive and fit.settings.bayesian:
        inclusion["varies_bayes_factor"] = fit.time_varying()["bayes_factor"]
    tables = {"coefficients": fit.coef(), "inclusion": inclusion.reset_index()}
    write_result(fit if data else fit.without_participants(), tables, out)


def print_table(table: pd.DataFrame) -> None:
    """Print four significant digits, with each `<name>_se` column in brackets after its estimate."""
    text = table.map(lambda cell: "" if pd.isna(cell) else f"{cell:.4g}" if isinstance(cell, float) else str(cell))
    for name in [name for name in table.columns if f"{name}_se" in table.columns]:
        text[name] = list(map(with_error, table[name], table[f"{name}_se"]))
        del text[f"{name}_se"]
    typer.echo(text.to_string(index=False))
