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
from ..columns import as_numbers, sorted_labels
from ..files.wide import column_families
from ..time.stamps import parse_stamps
from .pairing import long_roles

_LEAST_UNSEPARATED = 20


@dataclass(frozen=True)
class Curves:
    """n curves, as their observed points in order of row and time.

    Attributes:
        labels: (n,) what the user calls each curve.
        grid: (m,) the distinct times.
        row, place, value: (N,) each point's curve, its position in `grid`, and its value.
        form: how they were given: "array" (with no labels), "wide" or "long" (with no order).
        falling: whether their columns ran from the last time to the first.
        appearance: for a long table that lists them in a plain order, each curve's place in that order.
    """

    name: str
    labels: pd.Index
    grid: Array
    row: Array
    place: Array
    value: Array
    form: str = "wide"
    falling: bool = False
    appearance: Array | None = None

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
        points = code[self.row[kept]], self.place[kept], self.value[kept]
        return Curves(self.name, self.labels[rows], self.grid, *points, falling=self.falling)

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
    if (stamped := _stamped_grid(name, source.columns)) is not None:
        return _from_wide(name, source, stamped)
    times = [_time_in(column) for column in source.columns]
    if None not in times:
        return _from_wide(name, source, np.array(times))
    if source.shape[1] == 2 and source.index.name is not None:  # the id is the index
        source = source.reset_index()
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


def _stamped_grid(name: str, columns: pd.Index) -> Array | None:
    """The hours of columns named by clock times or durations, or the days since the first of those named by dates."""
    found = [re.search(r"(\d{4}-\d\d-\d\d|\d+ days?|\d+:\d\d).*", str(column)) for column in columns]
    if not found or not all(found):
        return None
    stamps = parse_stamps(pd.Series([match[0] for match in found if match], name=f"the columns of {name}"), None)
    if stamps.day is not None:
        return (stamps.hours - stamps.hours.min()) / 24
    past_midnight = np.cumsum(np.diff(stamps.hour, prepend=stamps.hour[0]) < -12)
    return stamps.hour + 24 * past_midnight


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
    if len(grid) > 1 and (np.diff(grid) < 0).all():
        return replace(_from_wide(name, frame.iloc[:, ::-1], grid[::-1]), falling=True)
    if len(bad := np.flatnonzero(~(np.diff(grid) > 0))):
        raise DataError(
            f"The grid of predictor {name!r} is not in increasing order: {grid[bad[0] + 1]:g} follows "
            f"{grid[bad[0]]:g}. Sort its columns by time, and remove repeats."
        )
    values = _numbers(name, frame)
    row, place = np.nonzero(~np.isnan(values))
    return Curves(name, frame.index, grid, row, place, values[row, place])


def _from_long(name: str, frame: pd.DataFrame) -> Curves:
    id, time, value = long_roles(name, frame)
    t, values = _numbers(name, frame[[time, value]]).T
    if len(bad := np.flatnonzero(frame[id].isna().to_numpy() | (np.isnan(t) & ~np.isnan(values)))):
        raise DataError(
            f"Predictor {name!r} has no {id!r} or no {time!r} in row {frame.index[bad[0]]}. Fill it in or drop it."
        )
    row, labels = sorted_labels(frame[id])
    in_order = np.count_nonzero(np.diff(row)) < len(labels) or bool((np.diff(t) >= 0).all())  # by curve, or by time
    appearance = np.argsort(pd.unique(row)) if in_order else None
    order = np.lexsort((t, row))
    order = order[~np.isnan(values[order])]
    row, (grid, place) = row[order], np.unique(t[order], return_inverse=True)
    if len(twice := np.flatnonzero((np.diff(row) == 0) & (np.diff(place) == 0))):
        raise DataError(
            f"Predictor {name!r} has two values for {id} {labels[row[twice[0]]]!r} at {time} "
            f"{grid[place[twice[0]]]:g}. Keep one, or average them."
        )
    return Curves(name, labels, grid, row, place, values[order], "long", appearance=appearance)
