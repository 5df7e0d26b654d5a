"""The classical estimators that Blake and Lee name, for data on a common grid of times."""

from typing import get_args

import numpy as np
import pandas as pd

from ...data.time.axis import TimeRequest
from ...support.arrays import Array
from ...support.choices import GridMethod
from ...support.errors import DataError, check_choice, check_count, warn
from ...support.inputs import Table
from ..folds import assign_folds
from .series import Series, read_series


def grid_covariance(
    data: Table,
    value: str,
    time: str,
    id: str = "id",
    method: GridMethod = "sample",
    width: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimate a covariance matrix on a common grid of times, by the baselines of Blake and Lee (2017).

    Each entry starts from the subjects seen at both of its times. A warning says if the result is not positive
    definite.

    Args:
        data: A long table with a row for each subject and time, or the path of one.
        value: The column of the measurement. Values at one subject's repeated time are averaged.
        time: The column of the time.
        id: The column that names the subject.
        method: "sample" is the sample covariance. "banded" zeroes its entries more than `width` steps off the diagonal,
            and "tapered" fades them from `width / 2` to `width`. "banded-cholesky" regresses each time on the `width`
            before it.
        width: The band's width in steps of the grid. By default it has the least Frobenius error over five folds of
            subjects. "sample" ignores it.
        seed: The seed from which the folds are drawn.

    Returns:
        A square frame, labelled by the distinct times. Its `attrs["width"]` holds the width.

    Raises:
        DataError: The data or an argument cannot be used, or too few subjects share some pair of times.
    """
    check_choice("method", method, get_args(GridMethod))
    check_count("seed", seed, 0)
    _, rows, _ = read_series(data, value, time, id, None, TimeRequest())
    series = Series.of(rows.subject, rows.time)
    series.warn_of_merged()
    times, place = np.unique(series.time, return_inverse=True)
    too_sparse = DataError(
        "Some pairs of times are seen together in too few subjects. For irregular times, use cholesky_covariance."
    )
    if len(series.time) < 0.2 * len(times) * len(rows.labels):
        raise too_sparse
    table = np.full((len(rows.labels), len(times)), np.nan)
    table[series.subject, place] = series.averaging @ rows.y
    if np.isnan(sample := _sample(table)).any():
        raise too_sparse
    if method != "sample" and width is None:
        fold_of = assign_folds(len(table), 5, seed)
        splits = [(np.nan_to_num(_sample(table[fold_of != k])), _sample(table[fold_of == k])) for k in range(5)]
        errors = [
            sum(np.nansum((_regularised(own, method, k) - held) ** 2) for own, held in splits)
            for k in range(len(times))
        ]
        width = int(np.argmin(errors))
    matrix = sample if method == "sample" else _regularised(sample, method, check_count("width", width, 0))
    if np.linalg.eigvalsh(matrix)[0] <= 1e-12 * matrix.diagonal().max():
        warn(f"The {method} estimate is not positive definite. cholesky_covariance always is.")
    result = pd.DataFrame(matrix, times, times)
    result.attrs["width"] = width
    return result


def _sample(table: Array) -> Array:
    return pd.DataFrame(table).cov(min_periods=2).to_numpy()


def _regularised(sample: Array, method: GridMethod, width: int) -> Array:
    distance = np.abs(np.subtract.outer(*[np.arange(len(sample))] * 2))
    if method == "banded":
        return sample * (distance <= width)
    if method == "tapered":
        return sample * np.clip(2 - 2 * distance / max(width, 1), 0, 1)
    lower = np.eye(len(sample))
    for row in range(1, len(sample) if width else 0):
        past = slice(max(row - width, 0), row)
        lower[row, past] = -np.linalg.lstsq(sample[past, past], sample[past, row])[0]
    inverse = np.linalg.inv(lower)
    return inverse * (lower @ sample * lower).sum(axis=1) @ inverse.T
