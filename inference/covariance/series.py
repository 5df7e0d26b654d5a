"""Longitudinal values in order of subject and time, and the pairs of an observation with its predecessors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...data.formula.encoding import Encoder, Omissions
from ...data.formula.expressions import quote
from ...data.formula.learning import learn_encoder
from ...data.formula.parsing import Formula
from ...data.rows import Rows
from ...data.tables.read import read_table
from ...data.time.axis import TimeRequest
from ...support.arrays import Array
from ...support.errors import DataError, check_choice, warn
from ...support.inputs import Table


class Series(NamedTuple):
    """The subjects and times of longitudinal values, in the order of the autoregression.

    Attributes:
        subject, time: (N,) sorted, with no time twice in a subject.
        averaging: (N, rows) takes the original rows to these, averaging those that share a subject and a time.
    """

    subject: Array
    time: Array
    averaging: sparse.csr_array

    @classmethod
    def of(cls, subject: Array, time: Array) -> "Series":
        """Sort rows by subject and time, and merge those that share both."""
        order = np.lexsort((time, subject))
        fresh = np.append(True, (np.diff(subject[order]) != 0) | (np.diff(time[order]) != 0))
        place = np.cumsum(fresh) - 1
        return cls(
            subject[order][fresh], time[order][fresh], sparse.csr_array((1 / np.bincount(place)[place], (place, order)))
        )

    @property
    def n_merged(self) -> int:
        """How many rows were merged into another of the same subject and time."""
        return self.averaging.shape[1] - len(self.time)

    def warn_of_merged(self) -> None:
        """Tell the user if any rows were averaged."""
        if self.n_merged:
            warn(f"{self.n_merged} rows repeat a subject's time, and were averaged with the others at that time.")

    def pairs(self) -> Iterator[tuple[Array, Array]]:
        """Later and earlier positions: first each row with the one before it, then with the one before that."""
        rank = np.arange(len(self.subject)) - np.searchsorted(self.subject, self.subject)
        for offset in range(1, rank.max() + 1):
            later = np.flatnonzero(rank >= offset)
            yield later, later - offset


def read_series(
    data: Table, value: str, time: str, id: str, group: str | None, request: TimeRequest
) -> tuple[Encoder, Rows, Omissions]:
    """Read and encode a table's values, warn of what is left out, and check that some subject is seen twice."""
    frame = read_table(data, id)
    for name in (value, time, id, *filter(None, [group])):
        check_choice("column", name, frame.columns)
    terms = ((f"C({quote(group)})",),) if group else ()
    encoder, rows, omissions = learn_encoder(Formula(value, quote(value), terms, quote(time), True), frame, id, request)
    for message in omissions.messages():
        warn(message)
    if (pd.DataFrame({"subject": rows.subject, "time": rows.time}).groupby("subject")["time"].nunique() < 2).all():
        raise DataError(
            f"No subject is seen at two times, so nothing shows a covariance. Check that {id!r} names the subject."
        )
    return encoder, rows, omissions


def group_codes(rows: Rows) -> Array:
    """Each row's group as a code from 0, recovered from the group's dummy columns."""
    return (rows.values[:, 1:] @ np.arange(1, rows.values.shape[1])).astype(int)
