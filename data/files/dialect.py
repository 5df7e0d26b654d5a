"""What a user may say about how a file is written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import get_args

from ...support.choices import DecimalMark
from ...support.errors import DataError, check_choice, check_count, check_grid
from .cells import Spelling


@dataclass(frozen=True)
class Dialect:
    """The reading options of `flcm.read`, checked. None leaves a matter to be detected."""

    ids: tuple[str, ...]
    encoding: str | None
    delimiter: str | None
    header_row: int | None
    extra_headers: int | None
    names: tuple[str, ...] | None
    sheet: str | None
    spelling: Spelling

    @classmethod
    def checked(
        cls,
        ids: tuple[str, ...],
        *,
        encoding: str | None,
        delimiter: str | None,
        decimal: DecimalMark | None,
        header_row: int | None,
        extra_headers: int | None,
        names: Iterable[str] | None,
        missing: str | float | Iterable[str | float],
        replace: Mapping[str, object] | None,
        sheet: str | None,
    ) -> "Dialect":
        """From a user's arguments."""
        check_choice("decimal mark", decimal, (None, *get_args(DecimalMark)))
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise DataError(f"The delimiter must be one character, or 'tab' or 'space', not {delimiter!r}.")
        if not isinstance(replace or {}, Mapping):
            raise DataError(f"replace must map texts to what stands for them, as in {{'Low': 40}}, not {replace!r}.")
        words = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
        return cls(
            ids=ids,
            encoding=encoding,
            delimiter=delimiter,
            header_row=None if header_row is None else check_count("header_row", header_row, 1),
            extra_headers=None if extra_headers is None else check_count("extra_headers", extra_headers, 0),
            names=None if names is None else tuple(map(str, check_grid("names", names))),
            sheet=sheet,
            spelling=Spelling(
                decimal, tuple(map(str, words)), {str(old): str(new) for old, new in (replace or {}).items()}
            ),
        )
