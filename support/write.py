"""Write files so that a failure never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from .errors import DataError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces `path` once the block has succeeded."""
    target = Path(path).expanduser()
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror or error}. Choose another location.") from error


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table without its index."""
    with atomic(path) as temporary:
        as_text(frame).to_csv(temporary, index=False)


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    return frame.rename(columns=_as_text).apply(
        lambda column: column.map(_as_text) if column.dtype.kind == "O" else column
    )


def _as_text(value: object) -> object:
    if not (isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))):
        return value
    return value if pd.notna(pd.to_numeric(value, errors="coerce")) else f"'{value}"
