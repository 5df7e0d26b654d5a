"""The engines by name: the package's own, and those that users register."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import get_args

from ....support.choices import Method
from ....support.errors import DataError, check_choice
from .record import Engine

BUILT_IN: dict[str, Engine] = {name: import_module(f".{name}", __package__).ENGINE for name in get_args(Method)}
_registered: dict[str, Engine] = {}


def list_engines() -> dict[str, Engine]:
    """List the methods that `fit`, `compare` and `study` know.

    Returns:
        Each method's record by name: the package's own, then those that were registered.

    Examples:
        >>> list_engines()["gibbs"].options["draws"].accepted
        'a whole number of at least 8'
    """
    return BUILT_IN | _registered


def find_engine(method: str) -> Engine:
    """The record of a method, or an error that names the nearest one."""
    check_choice("method", method, engines := list_engines())
    return engines[method]


def add_engine(engine: Engine) -> None:
    """Add a user's engine, in place of any earlier one of theirs with that name."""
    if engine.name in BUILT_IN:
        raise DataError(f"{engine.name!r} is one of the package's own methods. Give your engine another name.")
    _registered[engine.name] = engine


def unregister_engine(name: str) -> None:
    """Remove an engine that `register_engine` added. Fits that it made stay usable.

    Args:
        name: The name under which it was registered.

    Raises:
        DataError: No engine was registered under that name.
    """
    check_choice("registered engine", name, _registered)
    del _registered[name]


def registered_engines() -> tuple[Engine, ...]:
    """The users' engines, to send to worker processes."""
    return tuple(_registered.values())


@contextmanager
def registered(engines: Iterable[Engine]) -> Iterator[None]:
    """Register engines for a block only, since a worker process outlives the study that sent them."""
    sent = {engine.name: engine for engine in engines}
    displaced = {name: _registered[name] for name in sent if name in _registered}
    _registered.update(sent)
    try:
        yield
    finally:
        for name in sent:
            _registered.pop(name, None)
        _registered.update(displaced)
