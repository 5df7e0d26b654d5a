"""Loops that Numba compiles on first use. Until then they are plain Python, and Numba is not loaded."""

import sys
from collections.abc import Callable
from functools import wraps
from inspect import signature
from threading import Lock
from typing import Annotated, Any, TypeVar, get_args

import numpy as np

from .arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

# A loop's arguments are annotated with these. It may not write to them.
Indices = Annotated[Array, "int64", 1]
Vector = Annotated[Array, "float64", 1]
Matrix = Annotated[Array, "float64", 2]
Stack = Annotated[Array, "float64", 3]

# Sums may be reordered, so that they can use vector instructions. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_helpers: list[Callable[..., Any]] = []
_loops: dict[Callable[..., Any], Any] = {}
_lock = Lock()


def helper(function: F) -> F:
    """Mark a function that compiled loops call. It must be in their file, since that is what Numba's cache watches."""
    _helpers.append(function)
    return function


def compiled(function: F) -> F:
    """Compile a function of arrays, when the first such function is called."""
    _loops[function], kinds = None, _kinds(function)

    @wraps(function)
    def call(*arrays: Array) -> Any:
        if _loops[function] is None:
            _load()
        return _loops[function](
            *(np.ascontiguousarray(own, kind) for own, (kind, _) in zip(arrays, kinds, strict=True))
        )

    return call  # type: ignore[return-value]


def _kinds(function: Callable[..., Any]) -> list[tuple[Any, ...]]:
    return [get_args(parameter.annotation)[1:] for parameter in signature(function).parameters.values()]


def _load() -> None:
    """Read every loop from Numba's cache, or else compile it. Doing all at once keeps the wait to one call."""
    import numba
    from numba.core import event
    from numba.extending import register_jitable

    class Notice(event.Listener):
        given = False

        def on_start(self, _: event.Event) -> None:
            if not self.given and sys.stderr is not None:
                print(f"flcm is compiling its loops, which takes some seconds. {outlook}", file=sys.stderr, flush=True)
            self.given = True

        def on_end(self, _: event.Event) -> None:
            pass

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        _loops.update({function: function for function in _loops})
        return
    with _lock, event.install_listener("numba:compile", Notice()):
        while _helpers:
            register_jitable(**_OPTIONS)(_helpers.pop())
        for function in [function for function, loop in _loops.items() if loop is None]:
            loop, outlook = numba.njit(nogil=True, **_OPTIONS)(function), "They are kept for later sessions."
            try:
                loop.enable_caching()
            except RuntimeError:  # neither the package's folder nor the user's cache can be written to
                outlook = "To keep them, set NUMBA_CACHE_DIR to a folder that you can write to."
            types = (numba.types.Array(getattr(numba, kind), n, "C", readonly=True) for kind, n in _kinds(function))
            loop.compile(tuple(types))
            loop.disable_compile()
            _loops[function] = loop
