"""From the text of a flag to a value, or to a user's function."""

import runpy
from collections.abc import Callable, Collection
from importlib import import_module
from pathlib import Path
from typing import Any

from ..support.errors import DataError, describe_error, unknown

Value = bool | int | float | str | tuple["Value", ...] | None


def parse_value(text: str | None) -> Value:
    """A number, a boolean, a tuple of values separated by commas, or the text itself."""
    if text is None:
        return None
    if "," in text:
        return tuple(parse_value(part.strip()) for part in text.split(","))
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": False}.get(text.lower(), text)


def parse_extras(pairs: list[str] | None, taken: Collection[str] = ()) -> dict[str, Any]:
    """NAME=VALUE pairs as keyword arguments. Names in `taken` have flags of their own."""
    options = {}
    for pair in pairs or ():
        name, equals, text = pair.partition("=")
        name = name.strip().replace("-", "_")
        if not equals:
            raise DataError(f"--option needs NAME=VALUE, not {pair!r}.")
        if name in taken:
            raise DataError(f"{name} has a flag of its own. Use --{name.replace('_', '-')}.")
        options[name] = parse_value(text)
    return options


def one_or_many(paths: Path | list[Path]) -> Path | list[Path]:
    """A lone path by itself."""
    return paths[0] if isinstance(paths, list) and len(paths) == 1 else paths


def reading_arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """The reading flags that are given, as the arguments of `flcm.read`."""
    given = {name: value for name, value in flags.items() if value not in (None, [], ())}
    given |= {name: [part.strip() for part in given[name].split(",")] for name in {"names", "timestamp"} & set(given)}
    if "replace" in given:
        if bad := [pair for pair in given["replace"] if "=" not in pair]:
            raise DataError(f"--replace needs OLD=NEW, not {bad[0]!r}.")
        given["replace"] = dict(pair.rsplit("=", 1) for pair in given["replace"])
    return given


def time_in(formula: str) -> str:
    """What follows a formula's last bar, which names the time's column if anything does."""
    return formula.rpartition("|")[2].strip().strip("`")


def load_function(address: str) -> Callable[..., Any]:
    """From FILE.py:FUNCTION or MODULE:FUNCTION. A file's functions travel to the workers by value."""
    source, _, name = address.rpartition(":")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(import_module(source))
    except Exception as error:
        raise DataError(
            f"Cannot load {address!r}, which should be FILE.py:FUNCTION. {describe_error(error)}"
        ) from error
    if not callable(names.get(name)):
        raise unknown(f"function in {source}:", name, [key for key, item in names.items() if callable(item)])
    return names[name]


def run_files(paths: list[Path] | None) -> None:
    """Run the files of --register."""
    for path in paths or ():
        try:
            runpy.run_path(str(path))
        except Exception as error:
            raise DataError(f"Cannot run {path}, which --register names. {describe_error(error)}") from error
