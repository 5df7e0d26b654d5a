"""Refuse at once what cannot fit in memory. docs/limits.md states the limits."""

import os
import sys
from pathlib import Path

from .errors import DataError

MOST_TERM_COLUMNS = 200
MOST_TERMS = 50_000
# A term's block is factorised with about this many copies alive, at the default ten basis functions.
_BYTES_PER_SQUARED_COLUMN = 6 * 8 * 10**2


def total_memory() -> float:
    """The machine's memory in bytes, or any lower limit of its container or the process; infinite if none is known."""
    sizes = [float("inf")]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    if sys.platform != "win32":
        import resource

        sizes += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(sizes)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise a `DataError` if `what` needs more bytes than the machine has."""
    if needed > 1e9 and needed > (total := total_memory()):
        raise DataError(
            f"{what} would need about {_size(needed)} of memory, and this machine has {_size(total)}. {remedy}"
        )


def check_term_width(name: str, n_columns: int, n_rows: int) -> None:
    """Refuse a term with so many columns that it is probably an id or free text."""
    if n_columns > MOST_TERM_COLUMNS:
        needed = 8.0 * n_rows * n_columns + _BYTES_PER_SQUARED_COLUMN * float(n_columns) ** 2
        raise DataError(
            f"The term {name!r} has {n_columns:,} columns, above the limit of {MOST_TERM_COLUMNS}, and would need "
            f"about {_size(needed)} of memory. If it is an id, a date or free text, take it out of the formula (with "
            f"'.', write '. - {name}'); otherwise merge its rare levels."
        )


def check_term_count(formula: str, n_terms: int) -> None:
    """Refuse a formula whose products expand to more terms than can be fitted."""
    if n_terms > MOST_TERMS:
        raise DataError(
            f"The predictors {formula[:60]!r} expand to about {n_terms:,} terms, above the limit of {MOST_TERMS:,}. "
            "Name the interactions that you need."
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB"
