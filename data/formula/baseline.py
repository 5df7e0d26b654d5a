"""Covariates that are recorded on one row a subject, as in an export with a row for each event."""

from collections.abc import Mapping

import pandas as pd

from ..columns import id_texts


def subject_values(pairs: pd.DataFrame) -> pd.Series:
    """From two columns, of ids and values: each subject's first value, by the id's text."""
    pairs = pairs.dropna()
    values = pairs.iloc[:, 1].set_axis(id_texts(pairs.iloc[:, 0]))
    return values[~values.index.duplicated()]


def recorded_once(columns: Mapping[str, pd.DataFrame], ids: pd.Series) -> dict[str, pd.Series]:
    """`subject_values` of the columns in which no subject has two values, though they have two rows each on average."""
    found = {}
    for name, pairs in columns.items():
        if 0 < 2 * len(pairs := pairs.dropna()) <= len(ids) and pairs.iloc[:, 0].is_unique:
            found[name] = subject_values(pairs) if ids.isin(pairs.iloc[:, 0]).sum() >= 2 * len(pairs) else None
    return {name: values for name, values in found.items() if values is not None}


def filled(frame: pd.DataFrame, id: str, known: Mapping[str, pd.Series]) -> pd.DataFrame:
    """The frame with the gaps of some columns filled from their subjects' values."""
    if not (names := [name for name in known if name in frame.columns and frame[name].hasnans]):
        return frame
    subjects, columns = id_texts(frame[id]), {}
    for name in names:
        own, theirs = frame[name], known[name].reindex(subjects).set_axis(frame.index)
        columns[name] = (
            own.where(own.notna(), theirs)
            if own.dtype == theirs.dtype
            else own.astype(object).where(own.notna(), theirs)
        )
    return frame.assign(**columns)
