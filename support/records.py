"""The records that a saved file may hold."""

from typing import TypeVar

T = TypeVar("T", bound=type)
RECORDS: dict[str, type] = {}


def saved(record: T) -> T:
    """Let files hold this dataclass or named tuple, whose name and fields thereby become part of the format."""
    RECORDS[record.__name__] = record
    return record
