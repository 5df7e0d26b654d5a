"""Commands that simulate and measure."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..support.choices import DesignName, SuiteName
from ..support.errors import check_count, check_names
from . import flags
from .declaring import example
from .flags import RUNNING, flag, one_of
from .values import parse_extras


@example("flcm simulate hard --n-subjects 100 --out visits.csv --truth truth.csv")
def simulate(
    design: Annotated[str, Argument(help=f"{one_of(DesignName)}.")] = "goldsmith-schwartz",
    n_subjects: Annotated[int | None, Option(help="The number of subjects.")] = None,
    family: flags.Family = None,
    out: flags.OutFile = None,
    truth: Annotated[Path | None, flag(RUNNING, "A CSV file for the true functions or covariance.")] = None,
    option: flags.Extra = None,
    seed: flags.Seed = 0,
) -> None:
    """Draw a data set with known truth."""
    from .. import api
    from ..support.write import write_csv
    from .output import write_table

    arguments = parse_extras(option, taken=("design", "n_subjects", "seed")) | {"design": design}
    arguments |= {} if family is None else {"family": family}
    sim = api.simulate(n_subjects=n_subjects, seed=seed, **arguments)
    write_table(sim.data, out)
    if truth is not None:
        write_csv(sim.truth.coef() if isinstance(sim.truth, api.Truth) else sim.truth.reset_index(names="time"), truth)


@example("flcm benchmark accuracy --quick")
def benchmark(
    suites: Annotated[list[str] | None, Argument(help=f"Any of {one_of(SuiteName)}; by default all.")] = None,
    replicates: Annotated[int, Option(help="Data sets for each simulation.")] = 200,
    data: Annotated[Path | None, Option(help="The folder of the real data sets.")] = None,
    quick: Annotated[bool, Option("--quick", help="A smoke test whose figures mean nothing.")] = False,
    out: Annotated[Path | None, flag(RUNNING, "A folder for one CSV file a suite.")] = None,
    seed: flags.Seed = 0,
    progress: flags.ShowProgress = None,
) -> None:
    """Measure accuracy, speed and memory. Brackets hold Monte Carlo standard errors."""
    from ..comparisons.benchmarks.plan import Plan
    from ..comparisons.benchmarks.suites import SUITES
    from ..support.progress import Progress
    from ..support.write import write_csv
    from .output import print_table

    plan = Plan(
        replicates=check_count("replicates", replicates, 2),
        data=data,
        seed=check_count("seed", seed, 0),
        quick=quick,
        progress=Progress.of(progress),
    )
    check_names("suite", suites or (), SUITES)
    for name in suites or SUITES:
        table = SUITES[name](plan)
        if not table.empty:
            typer.echo(f"\n{name}")
            print_table(table)
            if out is not None:
                write_csv(table, out / f"{name}.csv")
