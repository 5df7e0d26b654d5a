"""Predictor curves as users have them: arrays, wide frames or long frames."""

import re
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...support.arrays import Array
from ...support.errors import DataError, listing
from ...support.inputs import CurveTable
from ..columns import as_numbers, label_text, sorted_labels
from ..files.wide import column_families

_ROLES = (("id", "subject", "sample", "row"), ("time", "t", "arg", "argvals", "grid"), ("value", "x", "y"))
_LEAST_UNSEPARATED = 20


@dataclass(frozen=True)
class Curves:
    """n curves, as their observed points in order of row and time.

    Attributes:
        labels: (n,) what the user calls each curve.
        grid: (m,) the distinct times.
        row, place, value: (N,) each point's curve, its position in `grid`, and its value.
        form: how they were given: "array" (with no labels), "wide" or "long" (with no order).
    """

    name: str
    labels: pd.Index
    grid: Array
    row: Array
    place: Array
    value: Array
    form: str = "wide"

    @property
    def is_complete(self) -> bool:
        """Whether every curve has a value at every time of the grid."""
        return len(self.value) == len(self.labels) * len(self.grid)

    @property
    def matrix(self) -> Array:
        """The values (n, m) on the grid, with NaN in the gaps."""
        values = np.full((len(self.labels), len(self.grid)), np.nan)
        values[self.row, self.place] = self.value
        return values

    def take(self, rows: Array) -> "Curves":
        """The curves at these positions, in this order."""
        if np.array_equal(rows, np.arange(len(self.labels))):  # the usual case, which needs no sort
            return replace(self, form="wide")
        code = np.full(len(self.labels), -1)
        code[rows] = np.arange(len(rows))
        kept = np.flatnonzero(code[self.row] >= 0)
        kept = kept[np.argsort(code[self.row[kept]], kind="stable")]
        return Curves(self.name, self.labels[rows], self.grid, code[self.row[kept]], self.place[kept], self.value[kept])

    def check_filled(self) -> None:
        """Refuse a curve that has no observed point."""
        if len(empty := np.flatnonzero(np.bincount(self.row, minlength=len(self.labels)) == 0)):
            raise DataError(
                f"Predictor {self.name!r} has an empty curve in row {listing(self.labels[empty], 5)}. "
                "Drop those rows from every input, or leave the predictor out."
            )


def as_curves(name: str, source: CurveTable, grid: ArrayLike | None = None) -> Curves:
    """A 2-D array (on `grid`, by default even over [0, 1]), a frame whose columns name the grid, or a long frame."""
    if to_pandas := getattr(type(source), "to_pandas", None):
        source = to_pandas(source)
    if not isinstance(source, pd.DataFrame):
        values = np.asarray(source, dtype=None if hasattr(source, "shape") else object)
        if values.ndim != 2:
            raise DataError(
                f"Predictor {name!r} must have one row for each curve, but its shape is {values.shape}. Pass a 2-D "
                "array."
            )
        grid = np.linspace(0, 1, values.shape[1]) if grid is None else grid
        return replace(_from_wide(name, pd.DataFrame(values), grid), form="array")
    if grid is not None:
        return _from_wide(name, source, grid)
    times = [_time_in(column) for column in source.columns]
    if None not in times:
        return _from_wide(name, source, np.array(times))
    if source.shape[1] != 3:
        raise DataError(
            f"Predictor {name!r} has the column {source.columns[times.index(None)]!r}, which names no time. A wide "
            "frame has only columns such as 0.5 or x_0.5; a long one has the three columns id, time and value."
        )
    return _from_long(name, source)


def split_table(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The curves in a table with columns such as `cca_1`, `cca_2`. A few columns `s1`, `s2` are not one."""
    return {
        stem or "curve": table[list(members)]
        for stem, members in column_families(table.columns).items()
        if len(members) >= _LEAST_UNSEPARATED or all(column[len(stem)] in "-_. " or not stem for column in members)
    }


def _time_in(column: object) -> float | None:
    if isinstance(column, Real):
        return float(column)
    match = re.search(r"(?:(?<![^_ ])-)?\d+(?:\.\d+)?(?:e-?\d+)?$", str(column))
    return float(match[0]) if match else None


def _numbers(name: str, frame: pd.DataFrame) -> Array:
    """With NaN for missing cells."""
    if (
        all(dtype.kind in "fiub" for dtype in set(frame.dtypes))
        and not np.isinf(values := frame.to_numpy(float, na_value=np.nan)).any()
    ):
        return values
    values = np.full(frame.shape, np.nan)
    for place, (_, column) in enumerate(frame.items()):
        values[column.notna().to_numpy(), place] = as_numbers(column.dropna().rename(f"{name}[{column.name}]"))
    return values


def _from_wide(name: str, frame: pd.DataFrame, times: ArrayLike) -> Curves:
    grid = _numbers(f"the grid of {name}", pd.DataFrame({"time": np.ravel(times)}))[:, 0]
    if len(grid) != frame.shape[1]:
        raise DataError(
            f"Predictor {name!r} has {frame.shape[1]} columns but a grid of {len(grid)} times. Give one time for each."
        )
    if len(bad := np.flatnonzero(~(np.diff(grid) > 0))):
        raise DataError(
            f"The grid of predictor {name!r} is not in increasing order: {grid[bad[0] + 1]:g} follows "
            f"{grid[bad[0]]:g}. Sort its columns by time, and remove repeats."
        )
    values = _numbers(name, frame)
    row, place = np.nonzero(~np.isnan(values))
    return Curves(name, frame.index, grid, row, place, values[row, place])


def _from_long(name: str, frame: pd.DataFrame) -> Curves:
    known = [next((column for column in frame.columns if str(column).lower() in names), None) for names in _ROLES]
    rest = (column for column in frame.columns if column not in known)
    id, time, value = (next(rest) if column is None else column for column in known)
    t, values = _numbers(name, frame[[time, value]]).T
    if len(bad := np.flatnonzero(frame[id].isna().to_numpy() | (np.isnan(t) & ~np.isnan(values)))):
        raise DataError(
            f"Predictor {name!r} has no {id!r} or no {time!r} in row {frame.index[bad[0]]}. Fill it in or drop it."
        )
    row, labels = sorted_labels(frame[id])
    order = np.lexsort((t, row))
    order = order[~np.isnan(values[order])]
    row, (grid, place) = row[order], np.unique(t[order], return_inverse=True)
    if len(twice := np.flatnonzero((np.diff(row) == 0) & (np.diff(place) == 0))):
        raise DataError(
            f"Predictor {name!r} has two values for {id} {labels[row[twice[0]]]!r} at {time} "
            f"{grid[place[twice[0]]]:g}. Keep one, or average them."
        )
    return Curves(name, labels, grid, row, place, values[order], "long")


def row_order(labels: pd.Index, index: pd.Index, name: str) -> Array:
    """Which of an input's rows belongs to each row of `index`: by label if they share them all, else by position."""
    if len(labels) != len(index):
        raise DataError(
            f"{name} has {len(labels)} rows where the other inputs have {len(index)}. Give every input one row for "
            "each observation."
        )
    if labels.equals(index) or not (labels.is_unique and index.is_unique):
        return np.arange(len(index))
    order = labels.map(label_text).get_indexer(index.map(label_text))
    counted = isinstance(labels, pd.RangeIndex) or isinstance(index, pd.RangeIndex)
    if (order < 0).any() and (order >= 0).any() and not counted:
        raise DataError(
            f"{name} shares only some row labels with the other inputs: it lacks {listing(index[order < 0], 5)}. "
            "Give them the same labels, or pass plain arrays to match by position."
        )
    return order if (order >= 0).all() else np.arange(len(index))
