"""Wide tables, with a column for each time."""

import re
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from ...support.errors import DataError, listing

_TIME = r"\d{1,2}:\d{2}(?::\d{2})?|\d{4}-\d\d-\d\d|-?\d+(?:[.,]\d+)?"
_PATTERNS = (rf"()({_TIME})", rf"(.+?)[-_. ]t?({_TIME})", rf"(\D+?)({_TIME})")


def column_families(columns: Iterable[str]) -> dict[str, dict[str, float | str]]:
    """Columns named by a stem and a time, such as `bp_0.5`, `bp.08:00`, `bp3` or just `3`: stem, column, time."""
    families: dict[str, dict[str, float | str]] = defaultdict(dict)
    for column in columns:
        if match := next(filter(None, (re.fullmatch(pattern, column) for pattern in _PATTERNS)), None):
            stem, time = match.groups()
            families[stem][column] = time if re.search(r":|\d-", time) else float(time.replace(",", "."))
    return {stem: members for stem, members in families.items() if len(members) > 2}


def to_long(frame: pd.DataFrame, time: str, value: str) -> pd.DataFrame:
    """One row for each original row and time. Columns named by a bare time become `value`."""
    families = {stem or value: members for stem, members in column_families(frame.columns).items()}
    if not families:
        raise DataError(
            "No three columns share a name and differ in a time, as in y_1, y_2, y_3. Found: "
            f"{listing(frame.columns)}. Rename them, or leave --wide out if the table is already long."
        )
    names = [column for members in families.values() for column in members]
    if all(re.search(r"(?<!\d)([01]\d|2[0-3])[0-5]\d$", name) for name in names) and any(
        name[-4] == "0" for name in names
    ):
        raise DataError(
            f"Columns such as {names[0]!r} may be clock times or numbers. Rename them like bp_08:00, or like bp_800."
        )
    fixed = frame.drop(columns=[column for members in families.values() for column in members])
    clashes = [name for name in (time, *families) if name in fixed.columns]
    if time in families:
        clashes.append(time)
    if clashes:
        raise DataError(
            f"The long table would have two columns named {listing(clashes)}. Rename one, or change --wide."
        )
    by_time: dict[float | str, dict[str, pd.Series]] = defaultdict(dict)
    for stem, members in families.items():
        for column, when in members.items():
            if stem in by_time[when]:
                raise DataError(f"Columns {by_time[when][stem].name!r} and {column!r} name the same time. Rename one.")
            by_time[when][stem] = frame[column]
    # A time at which a subject has no value at all is a visit that did not happen.
    visits = [pd.DataFrame(columns).dropna(how="all").assign(**{time: when}) for when, columns in by_time.items()]
    long = fixed.join(pd.concat(visits), how="inner").sort_index(kind="stable").reset_index(drop=True)
    long.attrs = {}
    return long[[*fixed.columns, time, *families]]
