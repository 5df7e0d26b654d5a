"""`flcm.join`: add a table of subjects, or a second stream of measurements, to the rows of a table."""

import os
import re
from collections import Counter
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import DateOrder
from ...support.errors import DataError, check_choice, check_number, listing, warn
from ...support.inputs import Id, Table, Time
from ...support.progress import shows_wait
from ..columns import holds_labels, id_columns, id_texts
from ..time.codes import with_gaps
from ..time.stamps import holds_times, in_hours
from ..time.zones import check_zone, in_zone
from .read import read_table
from .stamping import stamps_of

# Times are compared to this many decimals of an hour or of their own unit, so that rounding does not decide a match.
_DIGITS = 8


@shows_wait("Joining")
def join(
    table: Table,
    other: Table,
    id: Id = "id",
    *,
    on: str | None = None,
    time: str | None = None,
    nearest: Time | None = None,
    preceding: Time | None = None,
    mean: Time | None = None,
    other_id: Id | None = None,
    date_order: DateOrder | None = None,
    time_zone: str | None = None,
) -> pd.DataFrame:
    """Give each row of a table the columns of another: its subject's, or those measured at about its time.

    Whatever finds no match is missing, and a warning counts it. docs/joining.md has a worked example.

    Args:
        table: The rows to keep, in any form that `read` takes.
        other: A table with a row for each subject; or, with `nearest`, `preceding` or `mean`, one of times.
        id: The column that names the subject, or that and the day's. The day counts where both tables have it.
        on: The time column of `table`.
        time: That of `other`: by default the same name, or else its only column of dates or times.
        nearest: Take each column's nearest value within this time, such as "10min". For times that are plain numbers,
            this and the next two are numbers.
        preceding: Take the latest value that is not later than the row, and at most this much earlier.
        mean: Take the mean of the values in this much time up to the row, its own instant included.
        other_id: What `other` calls the id, if that differs.
        date_order: The order of day, month and year, where the dates do not show it.
        time_zone: The zone of the times that name none, where the other table's do.

    Returns:
        The rows of `table` in their order, with the further columns.

    Raises:
        DataError: No id matches, a subject has several rows but no rule for times is given, or the two tables' times
            cannot be compared.

    Examples:
        >>> diary = pd.DataFrame({"id": ["a", "a"], "at": ["09:00", "12:00"], "mood": [3, 5]})
        >>> steps = pd.DataFrame({"id": "a", "at": ["08:40", "08:50", "11:55"], "steps": [10, 30, 70]})
        >>> join(diary, steps, on="at", mean="30min")["steps"].tolist()
        [20.0, 70.0]
    """
    ids, theirs = id_columns(id), id_columns(id if other_id is None else other_id)
    name = (
        str(other)
        if isinstance(other, str | os.PathLike)
        else getattr(other, "attrs", {}).get("name", "the joined table")
    )
    left, right = read_table(table, ids), read_table(other, theirs, date_order=date_order)
    check_choice("column", ids[0], left.columns)
    check_choice(f"id column of {name}:", theirs[0], right.columns)
    keys = [pair for pair in zip(ids, theirs, strict=False) if pair[0] in left.columns and pair[1] in right.columns]
    ours, others = _groups(left, right, keys, name)
    right = right.drop(columns=[own for _, own in keys])
    rules = {
        rule: span
        for rule, span in {"nearest": nearest, "preceding": preceding, "mean": mean}.items()
        if span is not None
    }
    if len(rules) > 1:
        raise DataError(f"Give one of nearest, preceding and mean, not {' and '.join(rules)}.")
    if not rules:
        added = _by_subject(right, ours, others, name)
    else:
        if on is None and time not in left.columns:
            raise DataError("To match times, name the table's time column with `on`.")
        check_choice("column", on := on or str(time), left.columns)
        time = _time_name(right, time, on, name)
        ((rule, span),) = rules.items()
        here, there, width = _on_one_line(left[on], right[time], rule, span, date_order, time_zone)
        added = _by_time(right.drop(columns=time), _Points(ours, here), _Points(others, there), rule, width, name)
        if unmatched := int((added.isna().all(axis=1) & ~np.isnan(here)).sum()):
            where = "within" if rule == "nearest" else "in the preceding"
            warn(f"{unmatched:,} of {len(left):,} rows have no value from {name} {where} {span}.")
    renamed = {
        own: next(f"{own}_{k}" for k in range(2, 999) if f"{own}_{k}" not in {*left, *added})
        for own in added
        if own in left
    }
    if renamed:
        warn(f"Both tables have {listing(renamed)}. Those from {name} are called {listing(renamed.values())}.")
    return left.assign(**{renamed.get(own, own): column.array for own, column in added.items()})


class _Points(NamedTuple):
    """Each row's group, which is -1 where it has none, and its time."""

    group: Array
    time: Array


def _groups(left: pd.DataFrame, right: pd.DataFrame, keys: list[tuple[str, str]], name: str) -> tuple[Array, Array]:
    """One code for the rows of both tables that belong together. Warns of the subjects that only one of them has."""
    codes, absent = np.zeros(len(left) + len(right), dtype=int), np.zeros(len(left) + len(right), bool)
    for level, (own, other) in enumerate(keys):
        ours, theirs = (pd.Series(id_texts(column), dtype=object) for column in (left[own], right[other]))
        here, there = (dict.fromkeys(texts.dropna().unique()) for texts in (ours, theirs))
        respelt = _respellings(here, there)
        if respelt:
            shown = listing((f"{old!r} as {new!r}" for old, new in respelt.items()), 3)
            warn(f"Some values of {other!r} in {name} were matched in another spelling: {shown}.")
            theirs, there = theirs.replace(respelt), dict.fromkeys(respelt.get(text, text) for text in there)
        lone = [text for text in here if text not in there], [text for text in there if text not in here]
        if len(lone[0]) == len(here):
            raise DataError(
                f"No {own!r} is in both tables: one has {listing(here, 3)}, and {name} has {listing(there, 3)}. If ids "
                "come from file names, mark them in a pattern, as in 'steps/{id}_week1.csv'."
            )
        for texts, fault in zip(lone, (f"are not in {name}", f"are only in {name}"), strict=True):
            if texts and not level:
                warn(f"These values of {own!r} {fault}: {listing(texts, 8)}.")
        own_codes, labels = pd.factorize(pd.concat([ours, theirs]))
        codes, absent = codes * len(labels) + own_codes, absent | (own_codes < 0)
    codes[absent] = -1
    return codes[: len(left)], codes[len(left) :]


def _respellings(here: dict[str, None], there: dict[str, None]) -> dict[str, str]:
    """Ids without a match that have one, and only one, once case, spaces and leading zeros are ignored."""

    def plain(text: str) -> str:
        return re.sub(r"(?<![\d.])0+(?=\d)|\s", "", text.casefold()).removesuffix("00:00:00").removesuffix("0:0:0")

    ours, counts = {plain(text): text for text in here}, [Counter(map(plain, own)) for own in (here, there)]
    return {
        text: ours[plain(text)]
        for text in there
        if text not in here and counts[0][plain(text)] == counts[1][plain(text)] == 1
    }


def _by_subject(right: pd.DataFrame, ours: Array, others: Array, name: str) -> pd.DataFrame:
    grouped = right[others >= 0].groupby(others[others >= 0])
    if varying := [column for column, counts in grouped.nunique().items() if (counts > 1).any()]:
        raise DataError(
            f"A subject has several values of {listing(varying, 5)} in {name}. To match them by time, give nearest, "
            "preceding or mean, as in --join 'FILE; nearest=15min'. Otherwise keep one row a subject."
        )
    return grouped.first().reindex(ours)


def _time_name(right: pd.DataFrame, given: str | None, on: str, name: str) -> str:
    if given is not None or on in right.columns:
        check_choice(f"column of {name}:", given or on, right.columns)
        return given or on
    found = []
    for own, column in right.items():
        try:
            found += [str(own)] * bool(holds_times(head := column.dropna().head(200)) and stamps_of(head, None))
        except DataError as error:
            found += [str(own)] * ("can be read as" in str(error))
    if len(found) != 1:
        raise DataError(f"Name the time column of {name} with `time`. It has {listing(found or right.columns)}.")
    return found[0]


def _on_one_line(
    ours: pd.Series, theirs: pd.Series, rule: str, span: Time, date_order: DateOrder | None, time_zone: str | None
) -> tuple[Array, Array, float]:
    """Both columns and the span in one unit."""
    here, there = stamps_of(ours, date_order), stamps_of(theirs, date_order)
    if here is None and there is None:
        if not isinstance(span, Real):
            raise DataError(
                f"{ours.name!r} holds plain numbers, so {rule} must be a number in their unit, not {span!r}."
            )
        return with_gaps(ours), with_gaps(theirs), check_number(rule, span, closed=True)
    if here is None or there is None or (here.day is None) != (there.day is None):
        raise DataError(
            f"The times in {ours.name!r} and {theirs.name!r} are of different kinds, such as {ours.dropna().iloc[0]} "
            f"and {theirs.dropna().iloc[0]}. Give both their dates, if need be with --timestamp."
        )
    zoned = [own for own in (here, there) if not np.isnan(own.offset).all()]
    if len(zoned) == 2:
        return here.hours, there.hours, in_hours(rule, span)
    if zoned and time_zone is None and not np.nanmax(np.abs(zoned[0].offset)):
        raise DataError("One table's times are in UTC, and the other's name no zone. Name theirs with --time-zone.")
    zone = None if time_zone is None else check_zone(time_zone)
    return in_zone(here, zone).local, in_zone(there, zone).local, in_hours(rule, span)


def _by_time(right: pd.DataFrame, ours: _Points, others: _Points, rule: str, width: float, name: str) -> pd.DataFrame:
    """Each column is matched among the rows that have a value in it."""

    def keys(points: _Points, shift: float = 0.0) -> Array:  # complex numbers sort by group, and then by time
        return points.group + 1j * np.nan_to_num(points.time + shift).round(_DIGITS)

    order = np.argsort(keys(others), kind="stable")
    order = order[(others.group[order] >= 0) & ~np.isnan(others.time[order])]
    sorted_keys, timed, columns, words = keys(others)[order], ~np.isnan(ours.time), {}, []
    for own, column in right.items():
        present = column.notna().to_numpy()[order]
        rows, known = order[present], sorted_keys[present]
        after = np.searchsorted(known, keys(ours), "right")
        if rule != "mean":
            padded = np.concatenate([[-2], known, [-2]])
            gaps = [
                np.where(near.real == ours.group, np.abs(near.imag - ours.time), np.inf)
                for near in (padded[after], padded[after + 1])
            ]
            later = (rule == "nearest") & (gaps[1] < gaps[0] - 10.0**-_DIGITS)
            close = np.where(later, gaps[1], gaps[0]) <= width + 10.0**-_DIGITS
            columns[own] = column.array.take(
                np.append(rows, -1)[np.where(close, after - 1 + later, -1)], allow_fill=True
            )
        elif holds_labels(column) or column.dtype.kind in "mM":
            words.append(own)
        else:
            totals, first = (
                np.append(0.0, np.cumsum(with_gaps(column)[rows])),
                np.searchsorted(known, keys(ours, -width), "right"),
            )
            columns[own] = (totals[after] - totals[first]) / np.where(timed & (after > first), after - first, np.nan)
    if words:
        warn(f"These columns of {name} have no mean, and were left out: {listing(words)}.")
    return pd.DataFrame(columns, pd.RangeIndex(len(timed)))
