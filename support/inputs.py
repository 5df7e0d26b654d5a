"""The kinds of input that users may pass. The readers check them at run time."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class ForeignFrame(Protocol):
    """A polars, Arrow or Dask table. Those libraries are optional, so their own types cannot be named here."""

    @property
    def columns(self) -> object:
        """The columns, in the library's own form."""


Table: TypeAlias = pd.DataFrame | ForeignFrame | str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# The subject's column, or that and then the column of the day, session or trial within the subject.
Id: TypeAlias = str | Sequence[str]
# A number, or where the fit's times had them, a clock time, a date or a duration.
Time: TypeAlias = float | str | datetime.date | datetime.time | datetime.timedelta | np.generic
Times: TypeAlias = Time | Iterable[Time]

# A value for each observation: numbers or labels, in a sequence, an array, a series or a frame of one column.
Column: TypeAlias = ArrayLike | pd.Series | pd.DataFrame
# One predictor's curves: a 2-D array, a wide frame whose columns name the times, or a long frame of id, time and value.
CurveTable: TypeAlias = ArrayLike | pd.DataFrame | ForeignFrame
NamedCurves: TypeAlias = Mapping[str, CurveTable]
# The times of the columns of each named predictor.
Grids: TypeAlias = Mapping[str, ArrayLike]
ScalarTable: TypeAlias = pd.DataFrame | pd.Series | ForeignFrame | Mapping[str, ArrayLike] | ArrayLike
