"""Which row of one input belongs to which of another, and which column of a long table is which."""

from collections.abc import Hashable
from itertools import permutations

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, listing, warn
from ..columns import holds_words, label_text

_ROLES = (("id", "subject", "sample", "row"), ("time", "t", "arg", "argvals", "grid"), ("value", "x", "y"))
_SETTLE = "Give all the inputs the same row labels, such as the id, or pass plain arrays in one order."


def long_roles(name: str, frame: pd.DataFrame) -> tuple[Hashable, Hashable, Hashable]:
    """The columns of the id, the time and the value: by their names, or else by their order if the data agree."""
    lower = {str(column).lower(): column for column in frame.columns}
    known = [next((lower[own] for own in names if own in lower), None) for names in _ROLES]
    if {"x", "y"} <= lower.keys() and known[1] is None:
        known[1:] = lower["x"], lower["y"]
    options = [
        own
        for own in permutations(frame.columns)
        if all(one in (None, other) for one, other in zip(known, own, strict=True))
    ]
    if len(options) > 1:
        scores = [_plausibility(frame, *own) for own in options]
        id, time, value = options[int(np.argmax(scores))]
        warn(
            f"In predictor {name!r}, {id!r} was taken as the id, {time!r} as the time and {value!r} as the value. To "
            "settle it, name the columns id, time and value."
        )
        return id, time, value
    return options[0]


def _plausibility(frame: pd.DataFrame, id: Hashable, time: Hashable, value: Hashable) -> int:
    """0 for roles that cannot be. Ids are whole, and times rise within a curve and recur more than values do."""
    ids, times = frame[id], frame[time]
    if (
        holds_words(times)
        or holds_words(frame[value])
        or 2 * ids.nunique() > len(ids)
        or frame.duplicated([id, time]).any()
    ):
        return 0
    steps = pd.to_numeric(times, errors="coerce").groupby(ids.to_numpy()).diff().dropna()
    whole = ids.dtype.kind != "f" or not (ids % 1).any()
    return (
        1 + 4 * whole + 2 * bool((steps > 0).all() or (steps < 0).all()) + (times.nunique() <= frame[value].nunique())
    )


def is_counted(labels: pd.Index) -> bool:
    """Whether labels are 0, 1, 2 and so on, which pandas gives any new table, so that they may mean nothing."""
    return labels.name is None and labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def row_order(labels: pd.Index, index: pd.Index, name: str) -> Array | None:
    """Which of an input's rows belongs to each row of `index`, by label. None where only their positions can say."""
    if len(labels) != len(index):
        raise DataError(
            f"{name} has {len(labels)} rows where the other inputs have {len(index)}. Give every input one row for "
            "each observation."
        )
    if labels.equals(index):
        return None if is_counted(labels) or is_counted(index) else np.arange(len(index))
    counted = is_counted(labels) or is_counted(index)
    order = _matched(*(own.to_flat_index().map(label_text) for own in (labels, index)))
    if (order < 0).any():  # as 7 against "0007"
        unpadded = [
            own.to_flat_index().map(label_text).str.replace(r"^0+(?=\d)", "", regex=True) for own in (labels, index)
        ]
        order = found if ((found := _matched(*unpadded)) >= 0).all() else order
    if (order >= 0).all():
        if (order != np.arange(len(order))).any() and (counted or not labels.is_unique):
            doubt = (
                "one of the two has only row numbers" if counted else "rows with the same label were paired in order"
            )
            warn(
                f"{name} has its rows in another order than the other inputs. They were matched by label, but "
                f"{doubt}. {_SETTLE}"
            )
        return order
    if (order >= 0).any() and not counted and labels.is_unique and index.is_unique:
        raise DataError(
            f"{name} shares only some row labels with the other inputs: it lacks {listing(index[order < 0], 5)}. "
            "Give them the same labels, or pass plain arrays to match by position."
        )
    if not counted:
        warn(f"{name} has other row labels than the other inputs, so the rows were paired by position. {_SETTLE}")
    return None


def _matched(labels: pd.Index, index: pd.Index) -> Array:
    """Positions among `labels`, or -1. The second row with a label matches the second."""
    ours, theirs = (
        pd.MultiIndex.from_arrays([own, own.to_series().groupby(level=0).cumcount()]) for own in (labels, index)
    )
    return ours.get_indexer(theirs)
