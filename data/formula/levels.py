"""Text that may not be meant as levels: numbers with a unit or a limit, and one level in several spellings."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, listing, warn
from ..columns import label_text

_NUMBER = r"[+-]?(?:\d+(?:[.,]\d+)?|\.\d+)"
_UNIT = r"(?!(?:st|nd|rd|th)$)(?:[a-z\u00b5\u03bc\u00b0%][\w\u00b0/%^*. ]{0,14})?"
_MEASURED = re.compile(rf"(?:[<>\u2264\u2265]=? ?)?{_NUMBER}(?: ?{_UNIT})", re.IGNORECASE)
# A factor of doses or grades has no more levels than this.
_MOST_LEVELS = 12


def check_levels(name: str, levels: list[str], declared: bool) -> None:
    """Warn of, or refuse, a factor that looks like numbers. One that is `declared` so is left to its author."""
    warn_of_spellings(f"levels of {name}", levels)
    measured = [level for level in levels if _MEASURED.fullmatch(level.strip())]
    if declared or len(measured) < max(len(levels) / 2, 2) or all(map(str.isdecimal, levels)):
        return
    odd = [level for level in levels if not re.fullmatch(_NUMBER, level)] or levels
    message = (
        f"Column {name!r} looks like numbers, but text such as {odd[0]!r} makes it a factor of {len(levels)} levels. "
        f"For numbers with a unit write number({name}), and give a limit such as '<5' a value with --replace "
        f"'<5=2.5'. If these are levels, write C({name})."
    )
    if len(levels) > _MOST_LEVELS:
        raise DataError(message)
    warn(message)


def warn_of_spellings(what: str, labels: Iterable[object]) -> None:
    """Warn of labels that differ only in case or spacing."""
    alike = defaultdict(list)
    for label in labels:
        alike["".join(str(label).casefold().split())].append(repr(str(label)))
    if twins := [" and ".join(own) for own in alike.values() if len(own) > 1]:
        warn(
            f"Some {what} differ only in case or spacing, and were kept apart: {listing(twins, 5)}. If they are the "
            "same, correct them, or use --replace 'OLD=NEW'."
        )


def number(values: pd.Series | Array) -> Array:
    """The number in each text, such as "72 bpm", "5.3%" or "Week 4". All the texts must have the same other words."""
    if values.dtype.kind == "f":
        return np.asarray(values, dtype=float)
    codes, distinct = pd.factorize(pd.Series(values))
    texts = [label_text(value).strip() for value in distinct]
    found = [re.fullmatch(r"([^\d<>\u2264\u2265]*?)([+-]?\d*\.?\d+)(?![\d.,:]|-\d)(.*)", text) for text in texts]
    units = {}
    for text, match in zip(texts, found, strict=True):
        if match is None:
            raise DataError(f"number() finds no single plain number in {text!r}. Give it one with --replace.")
        if unit := "".join((match[1] + match[3]).casefold().split()).removesuffix("s"):
            units[unit] = text
    if len(units) > 1:
        raise DataError(f"number() met several units: {listing(map(repr, units.values()), 4)}. Convert them to one.")
    return np.array([float(match[2]) for match in found if match])[codes]
