"""The predictor curves in the tables that a command names."""

import pandas as pd

from ..data.scalar.curves import split_table
from ..support.errors import DataError, check_choice
from .flags import Reading, StackedCurves


def curves_of(table: pd.DataFrame, id: str | None, stacked: StackedCurves, reading: Reading) -> dict[str, pd.DataFrame]:
    """The curves in a table, and those in a command's --curves-file."""
    if stacked.curves_file is None:
        return split_table(table)
    return split_table(table) | _stacked_curves(reading.frame(stacked.curves_file, id), table, id, stacked.by)


def _stacked_curves(
    stacked: pd.DataFrame, table: pd.DataFrame, id: str | None, by: str | None
) -> dict[str, pd.DataFrame]:
    """The curves of a second table, in the rows of the first."""
    if id is None:
        raise DataError("--curves-file needs --id, the column that both tables share.")
    for name in filter(None, (id, by)):
        check_choice("column of --curves-file", name, stacked.columns)
    if stacked.duplicated([*filter(None, (id, by))]).any():
        raise DataError(
            f"--curves-file has several rows for one {id}. Name the column that tells them apart with --by."
        )
    parts = stacked.groupby(by) if by else [(None, stacked)]
    return {
        stem if level is None else f"{stem} {level}": frame.reindex(table[id]).set_axis(table.index)
        for level, own in parts
        for stem, frame in split_table(own.set_index(id)).items()
    }
