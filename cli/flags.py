"""The flags that several commands share, each declared once, and their conversion to the library's arguments."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Argument, Option
from typer.models import OptionInfo

from ..support import choices
from .values import one_or_many, parse_value, reading_arguments

if TYPE_CHECKING:
    import pandas as pd

MODEL, ENGINE, READING, TIME, RUNNING = "Model", "Engine", "Reading the table", "Time", "Running and output"


def flag(section: str, help: str, *names: str, **settings: Any) -> OptionInfo:
    """A flag that the help lists under `section`."""
    return Option(*names, help=help, rich_help_panel=section, **settings)


def one_of(words: object) -> str:
    """The words of a `Literal` type, for a flag's help."""
    *others, last = ("none" if word is False else word for word in get_args(words))
    return f"{', '.join(others)} or {last}"


File = Annotated[
    list[Path],
    Argument(help="A table with a row for each subject and time; or its files, folder or pattern.", show_default=False),
]
Formula = Annotated[str, Option(help="'response ~ x1 + x2 | time', in which '.' means all other columns.")]
Id = Annotated[str, Option("--id", help="The column that names the subject.")]
IDS = Option(
    "--id", help="The column that names the subject. A second --id names the day or trial within it.", metavar="TEXT"
)
Ids = Annotated[list[str], IDS]

Family = Annotated[str | None, flag(MODEL, f"The distribution of the response: {one_of(choices.FamilyName)}.")]
Keep = Annotated[list[str] | None, flag(MODEL, "A term that is always in the model; repeatable.", metavar="TERM")]
Residual = Annotated[
    str | None,
    flag(MODEL, "The residual: auto, components, or parts such as components,slopes,serial,spread.", metavar="PARTS"),
]
Register = Annotated[
    list[Path] | None,
    flag(ENGINE, "A Python file to run first, which calls flcm.register_engine; repeatable.", metavar="FILE.py"),
]
Wide = Annotated[str | None, flag(READING, "For a table with a column for each time: the name to give the time.")]

Out = Annotated[Path | None, flag(RUNNING, "A folder for the tables and figures.", file_okay=False)]
OutFile = Annotated[Path | None, flag(RUNNING, "The CSV file to write; by default, standard output.")]
Extra = Annotated[
    list[str] | None,
    flag(RUNNING, "A further argument as NAME=VALUE; repeatable.", "--option", "-o", metavar="NAME=VALUE"),
]
Seed = Annotated[int, flag(RUNNING, "The seed from which every random choice follows.")]
ShowProgress = Annotated[
    bool | None, flag(RUNNING, "Whether long work shows a bar; by default, on a terminal.", "--progress/--no-progress")
]


@dataclass(frozen=True)
class Reading:
    """The flags that settle how a file is read."""

    encoding: Annotated[str | None, flag(READING, "The file's encoding, such as cp1252.")] = None
    delimiter: Annotated[str | None, flag(READING, "The character between cells, or 'tab' or 'space'.")] = None
    decimal: Annotated[str | None, flag(READING, "The decimal mark: a point or a comma.")] = None
    header_row: Annotated[int | None, flag(READING, "The line that holds the column names, from 1.")] = None
    missing: Annotated[
        list[str] | None, flag(READING, "A further spelling of missing, such as -999; repeatable.", metavar="TEXT")
    ] = None
    sheet: Annotated[str | None, flag(READING, "The worksheet's name.")] = None
    extra_headers: Annotated[int | None, flag(READING, "How many rows below the names to skip.")] = None
    names: Annotated[str | None, flag(READING, "The columns' names, separated by commas, for a file without.")] = None
    replace: Annotated[
        list[str] | None, flag(READING, "Read one text as another, such as Low=40; repeatable.", metavar="OLD=NEW")
    ] = None

    def frame(self, path: Path | list[Path], id: Sequence[str] | None) -> "pd.DataFrame":
        """The file or the files, read under these flags."""
        from ..data.tables.read import read_table

        return read_table(
            one_or_many(path), id, **reading_arguments({own.name: getattr(self, own.name) for own in fields(Reading)})
        )


@dataclass(frozen=True)
class Assembling(Reading):
    """The reading flags, with those that give a table its times and join others to it."""

    timestamp: Annotated[
        str | None, flag(READING, "Join these two columns into one called timestamp.", metavar="DATE,TIME")
    ] = None
    start: Annotated[str | None, flag(READING, "When the first row was taken, for a file without times.")] = None
    epoch: Annotated[str | None, flag(READING, "The time between its rows, such as 60s.")] = None
    join: Annotated[
        list[str] | None,
        flag(
            READING,
            "A table to join by id; repeatable. For one with times, add a rule: 'FILE; nearest=10min', 'FILE; "
            "preceding=2h' or 'FILE; mean=30min'. time=, id= and reading options can follow, each after a semicolon.",
            metavar="FILE",
        ),
    ] = None

    def source(
        self, path: Path | list[Path], id: Sequence[str], on: str | None = None, timing: "Timing | None" = None
    ) -> "pd.DataFrame | Path | list[Path]":
        """The table under these flags, or its path if there are none, so that Parquet can be streamed."""
        return self.table(path, id, on, timing) if reading_arguments(asdict(self)) else one_or_many(path)

    def table(
        self, path: Path | list[Path], id: Sequence[str] | None, on: str | None, timing: "Timing | None"
    ) -> "pd.DataFrame":
        """The same as a frame. `on` is its time column, to which those of joined tables are matched."""
        from .tables import assembled

        timing = timing or Timing()
        return assembled(
            one_or_many(path), id, reading_arguments(asdict(self)), on, timing.date_order, timing.time_zone
        )


@dataclass(frozen=True)
class LongReading(Assembling):
    """The same, with the flags that turn a wide table into a long one."""

    wide: Wide = None
    value: Annotated[
        str | None, flag(READING, "With --wide: the name for columns headed by a bare time.", "--value")
    ] = None


@dataclass(frozen=True)
class StackedCurves:
    """The flags that name a second table of curves, for a scalar response."""

    curves_file: Annotated[
        Path | None, flag(READING, "A second table of curves, with a row for each --id and --by.")
    ] = None
    by: Annotated[str | None, flag(READING, "The column of --curves-file that names the curve.")] = None


@dataclass(frozen=True)
class Timing:
    """The flags that settle how clock times and dates are read."""

    time_rule: Annotated[str, flag(TIME, f"For clock times and dates: {one_of(choices.TimeRule)}.")] = "auto"
    day_start: Annotated[
        str | None, flag(TIME, "When the day begins, such as 18:00, for recordings that cross midnight.")
    ] = None
    date_order: Annotated[str | None, flag(TIME, f"{one_of(choices.DateOrder)}, where the dates do not show it.")] = (
        None
    )
    time_zone: Annotated[
        str | None, flag(TIME, "The study's zone, such as Europe/Berlin, for Unix and zoned times.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        """These flags as the library's keyword arguments."""
        return asdict(self) | {"day_start": parse_value(self.day_start)}


Nonlinear = Annotated[
    bool | None, flag(MODEL, "Whether to offer nonlinear(x) where a test calls for it.", "--nonlinear/--no-nonlinear")
]
Past = Annotated[bool | None, flag(MODEL, "Whether to offer past(x) where a test calls for it.", "--past/--no-past")]
Period = Annotated[str | None, flag(MODEL, "The length of a cycle, such as 24 or 7d, over which curves join up.")]


@dataclass(frozen=True)
class Response:
    """The flags that describe the response of a concurrent model."""

    family: Family = None
    weights: Annotated[str | None, flag(MODEL, "A column of precision weights.", metavar="COLUMN")] = None
    trials: Annotated[str | None, flag(MODEL, "For binomial counts: the column of trials.", metavar="COLUMN")] = None

    def arguments(self) -> dict[str, Any]:
        """These flags as the library's keyword arguments."""
        return asdict(self) | {"family": self.family or "gaussian"}


@dataclass(frozen=True)
class Model(Response):
    """The flags that describe a concurrent model."""

    prior: Annotated[str | None, flag(MODEL, f"{one_of(choices.PriorName)}; by default the first.")] = None
    select: Annotated[bool, flag(MODEL, "--no-select puts every term in the slab.")] = True
    keep: Keep = None
    between: Annotated[
        bool | None, flag(MODEL, "Whether to offer subjects' means as terms.", "--between/--no-between")
    ] = None
    nonlinear: Nonlinear = None
    past: Past = None
    n_basis: Annotated[str | None, flag(MODEL, "Basis functions: a number, 'auto', or a grid such as 6,9,12.")] = None
    n_components: Annotated[str | None, flag(MODEL, "Residual components: a number, which may be 0, or 'auto'.")] = None
    residual: Residual = None
    v0: Annotated[str | None, flag(MODEL, "The spike variance, 'cv', or a grid such as 0.01,0.1.")] = None
    v1: Annotated[float | None, flag(MODEL, "The published prior's slab variance.")] = None
    expected_terms: Annotated[float | None, flag(MODEL, "How many predictors the adaptive prior expects to be in.")] = (
        None
    )
    slab_scale: Annotated[float | None, flag(MODEL, "A factor on the size of the effects that it expects.")] = None
    shape_chances: Annotated[
        str | None, flag(MODEL, "Its chances of a constant, a smooth and a rough effect, such as 0.25,0.65,0.1.")
    ] = None
    standardize: Annotated[
        str | None, flag(MODEL, f"How to scale the predictors: {one_of(choices.Standardizing)}.")
    ] = None
    domain: Annotated[str | None, flag(MODEL, "The range of times, as FIRST,LAST.")] = None
    period: Period = None

    def arguments(self) -> dict[str, Any]:
        """These flags as the library's keyword arguments."""
        given = super().arguments()
        parsed = "n_basis", "n_components", "residual", "v0", "shape_chances", "standardize", "domain", "period"
        return given | {name: parse_value(given[name]) for name in parsed}


@dataclass(frozen=True)
class Replicating:
    """The flags that say where and how replicates run."""

    fresh: Annotated[bool, flag(RUNNING, "Discard the stored replicates first.", "--fresh")] = False
    n_jobs: Annotated[int | None, flag(RUNNING, "Processes; by default one for each core.", "--jobs", "--n-jobs")] = (
        None
    )
    scheduler: Annotated[str | None, flag(RUNNING, "The address of a Dask scheduler.")] = None
    seed: Seed = 0
    progress: ShowProgress = None


@dataclass(frozen=True)
class Sampling:
    """The flags of the samplers."""

    draws: Annotated[int | None, flag(ENGINE, "Draws kept from each chain of a sampler.")] = None
    max_draws: Annotated[int | None, flag(ENGINE, "Run on until the chains converge, to at most this many.")] = None
    warmup: Annotated[int | None, flag(ENGINE, "Draws discarded from the start of each chain.")] = None
    chains: Annotated[int | None, flag(ENGINE, "The number of chains.")] = None
