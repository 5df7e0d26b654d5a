"""The one table that a command's file and its --join flags describe."""

import re
from collections.abc import Sequence
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.tables.joining import join
from ..data.tables.read import read_table
from ..support.errors import DataError, check_names
from .values import parse_value, reading_arguments

_SPANS = "nearest", "preceding", "mean"


def assembled(
    path: Path | list[Path],
    id: Sequence[str] | None,
    arguments: dict[str, Any],
    on: str | None,
    date_order: Any,
    time_zone: str | None,
) -> pd.DataFrame:
    """Read the table, and join the others in turn. Its words for missing and its replacements hold for them too."""
    joins = arguments.pop("join", ())
    table = read_table(path, id, date_order=date_order, **arguments)
    for text in joins:
        if id is None:
            raise DataError("--join needs --id, the column that the tables share.")
        source, given = _parsed(text)
        theirs = given.pop("id").split(",") if "id" in given else id
        rule = {name: parse_value(given.pop(name)) for name in _SPANS if name in given}
        matching: dict[str, Any] = {"on": given.pop("on", on), "time": given.pop("time", None), **rule}
        given |= {name: parse_value(given[name]) for name in {"header_row", "extra_headers"} & set(given)}
        reading = {name: arguments[name] for name in {"missing", "replace"} & set(arguments)} | {
            "date_order": date_order
        }
        reading |= reading_arguments(given)
        other = read_table(source, theirs, **reading)
        other.attrs["name"] = source
        table = join(
            table, other, id, other_id=theirs, date_order=reading["date_order"], time_zone=time_zone, **matching
        )
    return table


def _parsed(text: str) -> tuple[str, dict[str, Any]]:
    """The file of one --join, and the settings after it."""
    source, *pairs = re.split(r";\s*(?=[\w-]+\s*=)", text)
    given: dict[str, Any] = {}
    for name, _, value in (pair.partition("=") for pair in pairs):
        name = name.strip().replace("-", "_")
        given[name] = [*given.get(name, ()), value.strip()] if name in ("missing", "replace") else value.strip()
    check_names("setting of --join:", given, [*_SPANS, "on", "time", *list(signature(read_table).parameters)[1:]])
    if ";" in source and not Path(source).exists():
        raise DataError(f"Cannot read --join {text!r}. Write each setting as NAME=VALUE, as in 'FILE; mean=30min'.")
    return source.strip(), given
