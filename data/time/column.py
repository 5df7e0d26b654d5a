"""A column of times, which is parsed once however often it is read."""

from functools import cached_property

import pandas as pd

from ...support.arrays import Array
from ...support.choices import DateOrder, TimeCode
from .codes import decode, with_gaps
from .stamps import Stamps, holds_times, parse_stamps
from .zones import with_standard_zone


class TimeColumn:
    """It serves one axis, so the first reading stands."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column
        self._stamps: Stamps | None = None

    @classmethod
    def of(cls, column: "pd.Series | TimeColumn") -> "TimeColumn":
        """Wrap a column, unless it is wrapped."""
        return column if isinstance(column, TimeColumn) else cls(column)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds plain numbers."""
        return not holds_times(self.column)

    @cached_property
    def numbers(self) -> Array:
        """Those numbers, with NaN in the gaps."""
        return with_gaps(self.column)

    def stamps(self, date_order: DateOrder | None, code: TimeCode | None = None) -> Stamps:
        """The times that it holds, or that its numbers spell under a `code`."""
        if self._stamps is None:
            self._stamps = (
                decode(self.column, self.numbers, code)
                if code and self.is_numeric
                else parse_stamps(with_standard_zone(self.column), date_order)
            )
        return self._stamps
