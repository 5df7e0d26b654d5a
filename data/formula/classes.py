"""A binary response that is given as two labels."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import DataError, listing, warn
from ..columns import as_numbers, holds_labels, label_text, locate, sorted_labels
from .expressions import plain_column
from .parsing import Formula


class Classes(NamedTuple):
    """The label of the `event`, and that of the `other` class unless the column reads as 0 and 1 by itself."""

    event: str
    other: str | None = None

    def coded(self, column: pd.Series) -> Array:
        """1 for the event and 0 for the other class."""
        if self.other is None:
            return as_numbers(column)
        codes, labels = pd.factorize(column)
        values = pd.Index([self.other, self.event]).get_indexer([label_text(label) for label in labels])[codes]
        if (values < 0).any():
            row = int(values.argmin())
            raise DataError(
                f"{column.name!r} is {label_text(column.iloc[row])!r} in {locate(column, row)}, but its classes are "
                f"{self.other!r} and {self.event!r}. Recode it as one of those."
            )
        return values.astype(float)


def binary_column(formula: Formula) -> str | None:
    """The response's column, where it may hold two labels."""
    outcome = formula.outcome
    return plain_column(formula.response) if outcome.events and outcome.trials is None else None


def learn_classes(column: pd.Series) -> Classes | None:
    """The event is 1 or yes, and otherwise the second label in order. None if no row has an event."""
    codes, labels = sorted_labels(column)
    texts = [label_text(label) for label in labels]
    if not holds_labels(column):
        values = as_numbers(column)
        if len(texts) != 2 or np.isin(values, (0, 1)).all() or (values % 1).any():
            return Classes(texts[codes[np.argmax(values == 1)]]) if (values == 1).any() else None
        warn(
            f"{column.name!r} is {texts[0]} or {texts[1]}, and {texts[1]} is taken as the event. To say which it is, "
            f"write the response as {column.name} == {texts[1]}. If these are counts, give trials."
        )
    if len(texts) > 2:
        rarest = int(np.bincount(codes).argmin())
        raise DataError(
            f"A binomial response has two classes, but {column.name!r} has {len(texts)}: {listing(texts)}. One is "
            f"{texts[rarest]!r}, in {locate(column, int(np.argmax(codes == rarest)))}. Recode it, or name the event, "
            f"as in {column.name} == {texts[-1]!r}."
        )
    return Classes(texts[-1], texts[0] if len(texts) == 2 else "")
