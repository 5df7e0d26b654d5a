"""Options that several commands share, and their conversion to the library's arguments."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..data.errors import DataError
from ..data.read import read_table

File = Annotated[Path, Argument(help="A table with one row for each subject and time.", show_default=False)]
Formula = Annotated[str, Option(help="'response ~ x1 + x2 | time'; '.' means all other columns.")]
Id = Annotated[str, Option("--id", help="The column that names the subject.")]
Out = Annotated[Path | None, Option(help="A folder for the tables and figures.", file_okay=False)]
Seed = Annotated[int, Option(help="The seed of every random choice.")]
ShowProgress = Annotated[bool | None, Option("--progress/--no-progress", help="Default: a bar on a terminal.")]
Extra = Annotated[list[str] | None, Option("--option", "-o", help="A further option as NAME=VALUE; repeatable.")]

Prior = Annotated[str | None, Option(help="adaptive (default) or published.")]
Select = Annotated[bool, Option(help="--no-select puts every term in the slab.")]
Keep = Annotated[list[str] | None, Option(help="A term that is always in the model; repeatable.")]
Between = Annotated[bool | None, Option("--between/--no-between", help="Offer subjects' means as terms.")]
NBasis = Annotated[str | None, Option(help="A number, 'auto', or a grid such as 6,9,12.")]
NComponents = Annotated[str | None, Option(help="A number, which may be 0, or 'auto'.")]
V0 = Annotated[str | None, Option(help="The spike variance, 'cv', or a grid such as 0.01,0.1.")]
V1 = Annotated[float | None, Option(help="The published prior's slab variance.")]
Standardize = Annotated[str | None, Option(help="global, local, subject or none.")]
Domain = Annotated[str | None, Option(help="The range of times, as FIRST,LAST.")]
Draws = Annotated[int | None, Option(help="Draws kept from each chain of a sampler.")]
Warmup = Annotated[int | None, Option(help="Draws discarded from the start of each chain.")]
Chains = Annotated[int | None, Option(help="The number of chains.")]

Encoding = Annotated[str | None, Option(help="The file's encoding, such as cp1252.")]
Delimiter = Annotated[str | None, Option(help="The character between cells, or 'tab' or 'space'.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
HeaderRow = Annotated[int | None, Option(help="The line that holds the column names, from 1.")]
Missing = Annotated[list[str] | None, Option(help="A further spelling of missing, such as -999; repeatable.")]
Sheet = Annotated[str | None, Option(help="The worksheet's name.")]
Wide = Annotated[str | None, Option(help="For a table with a column for each time: the name to give the time.")]
Value = Annotated[str | None, Option("--value", help="With --wide: the name for columns headed by a bare time.")]
CurvesFile = Annotated[Path | None, Option(help="A second table of curves, with a row for each --id and --by.")]
By = Annotated[str | None, Option(help="The column of --curves-file that names the curve.")]
TimeRule = Annotated[str, Option(help="For clock times and dates: auto, clock, elapsed or calendar.")]
DayStart = Annotated[str | None, Option(help="When the day begins, such as 18:00, for recordings that cross midnight.")]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd, where the dates do not show it.")]


def table(path: Path, id: str | None, given: dict[str, Any]) -> Any:
    """The file read under a command's reading flags; without any, its path, so that large Parquet can be streamed."""
    names = "encoding", "delimiter", "decimal", "header_row", "missing", "sheet", "wide", "value"
    options = {name: given[name] for name in names if given.get(name) not in (None, [])}
    return read_table(path, id, **options) if options else path


def value(text: str | None) -> Any:
    """A number, a boolean, a tuple of values separated by commas, or the text itself."""
    if text is None:
        return None
    if "," in text:
        return tuple(value(part.strip()) for part in text.split(","))
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": False}.get(text.lower(), text)


def extras(pairs: list[str] | None, taken: Any = ()) -> dict[str, Any]:
    """NAME=VALUE pairs as keyword arguments. Names in `taken` have flags of their own."""
    options = {}
    for pair in pairs or ():
        name, equals, text = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not equals:
            raise DataError(f"--option needs NAME=VALUE, not {pair!r}.")
        if name in taken:
            raise DataError(f"{name} has a flag of its own. Use --{name.replace('_', '-')}.")
        options[name] = value(text)
    return options


def model_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `flcm.fit` among a command's parameters."""
    arguments = {
        name: given[name]
        for name in ("prior", "select", "keep", "between", "v1", "seed", "progress", "time_rule", "date_order")
    }
    arguments |= {
        name: value(given[name]) for name in ("n_basis", "n_components", "v0", "standardize", "domain", "day_start")
    }
    arguments |= {
        name: given[name]
        for name in ("max_iter", "tol", "draws", "warmup", "chains", "chunk_rows")
        if given.get(name) is not None
    }
    return arguments | extras(
        given["option"], taken={*arguments, "method", "formula", "data", "id", "methods", "reference"}
    )
