"""Commands that simulate and measure."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..comparisons.benchmarks.plan import Plan
from ..comparisons.benchmarks.suites import SUITES
from ..comparisons.designs.truth import Truth
from ..comparisons.simulate import DESIGNS
from ..comparisons.simulate import simulate as draw
from ..data.errors import check_choice, check_count
from ..data.write import write_csv
from ..inference.progress import Progress
from . import options as o
from .output import print_table, write_table


def simulate(
    design: Annotated[str, Argument(help=f"One of {', '.join(DESIGNS)}.")] = "goldsmith-schwartz",
    out: Annotated[Path | None, Option(help="The CSV file to write; by default, standard output.")] = None,
    truth: Annotated[Path | None, Option(help="A CSV file for the true functions or covariance.")] = None,
    n_subjects: Annotated[int | None, Option(help="The number of subjects.")] = None,
    option: o.Extra = None,
    seed: o.Seed = 0,
) -> None:
    """Draw a data set with known truth."""
    sim = draw(design, n_subjects, seed, **o.extras(option, taken=("design", "n_subjects", "seed")))
    write_table(sim.data, out)
    if truth is not None:
        write_csv(sim.truth.coef() if isinstance(sim.truth, Truth) else sim.truth.reset_index(names="time"), truth)


def benchmark(
    suites: Annotated[list[str] | None, Argument(help=f"Any of {', '.join(SUITES)}; by default all.")] = None,
    replicates: Annotated[int, Option(help="Data sets for each simulation.")] = 200,
    data: Annotated[Path | None, Option(help="The folder of the real data sets.")] = None,
    out: Annotated[Path | None, Option(help="A folder for one CSV file a suite.")] = None,
    quick: Annotated[bool, Option("--quick", help="A smoke test whose figures mean nothing.")] = False,
    seed: o.Seed = 0,
    progress: o.ShowProgress = None,
) -> None:
    """Measure accuracy, speed and memory. Brackets hold Monte Carlo standard errors."""
    plan = Plan(
        check_count("replicates", replicates, 2), data, check_count("seed", seed, 0), quick, Progress.of(progress)
    )
    for name in suites or ():
        check_choice("suite", name, SUITES)
    for name in suites or SUITES:
        table = SUITES[name](plan)
        if not table.empty:
            typer.echo(f"\n{name}")
            print_table(table)
            if out is not None:
                write_csv(table, out / f"{name}.csv")
