"""The package's error and warnings, and the checks on arguments that raise them."""

import difflib
import math
import warnings
from collections.abc import Collection, Iterable
from importlib import import_module
from inspect import currentframe
from numbers import Integral, Real
from types import ModuleType
from typing import Any


class DataError(ValueError):
    """The data, formula or arguments cannot be used. The message names the cause and the remedy."""


class FlcmWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(FlcmWarning):
    """Some of the input was left out or could not be used as given."""


class ConvergenceWarning(FlcmWarning):
    """An engine stopped before it converged."""


class AssumptionWarning(FlcmWarning):
    """A check of the fit failed, so its bands or its selection may not hold. See `Fit.check`."""


class SelectionWarning(FlcmWarning):
    """Correlated terms can stand in for each other."""


def warn(message: str, category: type[FlcmWarning] = DataWarning) -> None:
    """Warn, pointing at the caller's first line outside the package."""
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("flcm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    """A number with its noun, as in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def unknown(kind: str, name: object, known: Iterable[object]) -> DataError:
    """The error for a wrong name, with the nearest right one."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return DataError(f"Unknown {kind} {name!r}.{hint} Choose from: {listing(names, 20) or 'none'}.")


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that only an extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DataError(
            f'This needs {module}, from the `{extra}` extra. In the clone, run: pip install ".[{extra}]"'
        ) from error


def check_names(kind: str, given: Iterable[object], known: Collection[object]) -> None:
    """Raise a `DataError` for the first of the `given` names that is not `known`."""
    for name in given:
        check_choice(kind, name, known)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise a `DataError`, with the nearest right word, unless `value` is one of `choices`."""
    if not any(value == choice for choice in choices):
        raise unknown(name, value, choices)


def check_count(name: str, value: object, least: int) -> int:
    """Return `value` as an int, or raise a `DataError` unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(name: str, value: object, high: float = math.inf, *, closed: bool = False) -> float:
    """A number strictly between zero and `high`; `closed` also allows zero."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < high or (closed and number == 0)):
        bounds = ("of at least 0" if closed else "above 0") + (f" and below {high:g}" if high < math.inf else "")
        raise DataError(f"{name} must be a number {bounds}, not {value!r}.")
    return number


def check_grid(name: str, value: object) -> list[Any]:
    """One value or several, as a list."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise DataError(f"The grid for {name} is empty. Give at least one value.")
    return values


def describe_error(error: BaseException) -> str:
    """An error's kind and message, in one line of text."""
    return f"{type(error).__name__}: {error}"
