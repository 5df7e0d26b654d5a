"""The typical value and the usual range of each predictor, against which its whole effect is shown."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import as_numbers, holds_labels, label_text, sorted_labels
from .levels import number

_FEW_VALUES, _GRID = 12, 41
_MOST_ROWS = 50_000


class Typical(NamedTuple):
    """A column's median or commonest level, and its `values`: all of a few, or else its 2.5% and 97.5% quantiles."""

    middle: float | str
    values: list[Any]
    continuous: bool

    @classmethod
    def of(cls, column: pd.Series, labelled: bool | None, reader: str | None) -> "Typical":
        """Where the fit has not settled whether it is `labelled`, its reader in `label_readers` or its cells do."""
        column = column.dropna() if column.hasnans else column
        if labelled is None and reader == "number":
            column, labelled = pd.Series(number(column)), False
        if reader == "==" and column.dtype.kind not in "fiub":  # yes and no can serve as numbers in another term
            labelled = True
        if (reader is not None or holds_labels(column)) if labelled is None else labelled:
            codes, labels = sorted_labels(column)
            return cls(label_text(labels[np.bincount(codes).argmax()]), list(map(label_text, labels)), False)
        x = np.sort(as_numbers(column)[:: len(column) // _MOST_ROWS + 1])
        low, middle, high = x[np.round(np.array([0.025, 0.5, 0.975]) * (len(x) - 1)).astype(int)].tolist()
        if np.count_nonzero(np.diff(x)) < _FEW_VALUES or reader == "C":
            return cls(middle, np.unique(x).tolist(), False)
        return cls(middle, [low, high] if low < high else x[[0, -1]].tolist(), True)

    @property
    def has_many_levels(self) -> bool:
        """Whether it is a factor with more than two."""
        return isinstance(self.middle, str) and len(self.values) > 2

    @property
    def grid(self) -> list[Any]:
        """The values at which to show an effect."""
        return np.linspace(self.values[0], self.values[1], _GRID).tolist() if self.continuous else self.values
