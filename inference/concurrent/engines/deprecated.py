"""The three dictionaries through which release 0.1 took a user's engine, as views of the catalogue."""

import warnings
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

from .catalogue import add_engine, list_engines, unregister_engine
from .record import Engine, Option


class _Table(MutableMapping[str, Any]):
    def __init__(self, read: Callable[[Engine], object]) -> None:
        self.read = read
        self.written: dict[str, Any] = {}  # a function, a dictionary of defaults or a name, by table

    def __getitem__(self, name: str) -> Any:
        return self.written[name] if name in self.written else self.read(list_engines()[name])

    def __setitem__(self, name: str, value: Any) -> None:
        message = "ENGINES, OPTIONS and METHODS are deprecated. Call flcm.register_engine instead."
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        self.written[name] = value
        if name in ENGINES.written:
            options = {key: Option(default, kind=object) for key, default in OPTIONS.written.get(name, {}).items()}
            add_engine(Engine(name, ENGINES.written[name], METHODS.written.get(name, name), options=options))

    def __delitem__(self, name: str) -> None:
        del self.written[name]
        if self is ENGINES:
            unregister_engine(name)

    def __iter__(self) -> Iterator[str]:
        return iter(list_engines() | self.written)

    def __len__(self) -> int:
        return len(list_engines() | self.written)


ENGINES = _Table(lambda engine: engine.run)
OPTIONS = _Table(lambda engine: {name: option.default for name, option in engine.options.items()})
METHODS = _Table(lambda engine: engine.description)
