"""A short digest of a study's settings and functions, which is the same in another process."""

import hashlib
import inspect
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from operator import itemgetter
from pathlib import PurePath
from types import CodeType, FunctionType

import numpy as np
import pandas as pd

_PLAIN = str, int, float, list, tuple, dict, partial, PurePath, np.generic, np.ndarray, pd.DataFrame, pd.Series
_WRITES = re.compile(r"^\s*(?:(?:global|nonlocal) (\w+)|(\w+)(?:\.(?:append|extend)\(|\[.*\] ?\+?= ))", re.MULTILINE)


def fingerprint(value: object) -> str:
    """Sixteen hexadecimal digits that change when the value's settings or a user's functions in it do."""
    return hashlib.sha256(json.dumps(_identity(value, ())).encode()).hexdigest()[:16]


def mentions(value: object, word: str) -> bool:
    """Whether a word occurs in what `fingerprint` reads of a value."""
    return json.dumps(word)[1:-1] in json.dumps(_identity(value, ()))


def _identity(value: object, path: tuple[int, ...]) -> object:
    """What makes a setting the same in another process: a user's function is its source and its inputs."""
    if id(value) in path:
        return None
    inner = partial(_identity, path=(*path, id(value)))
    if isinstance(value, np.generic):
        return inner(value.item())
    if isinstance(value, PurePath):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return sorted(([str(key), inner(item)] for key, item in value.items()), key=itemgetter(0))
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, np.ndarray):
        return [value.shape, inner(pd.Series(value.ravel()))]
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        cells = hashlib.sha256(pd.util.hash_pandas_object(value).to_numpy().tobytes()).hexdigest()
        return [cells, list(map(str, getattr(value, "columns", ())))]
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if inspect.isfunction(value) and not (value.__module__ or "").startswith("flcm."):
        return [value.__name__, _source(value), inner(_inputs(value))]
    if hasattr(value, "__name__"):
        return value.__name__
    if is_dataclass(value):
        return inner({item.name: getattr(value, item.name) for item in fields(value)})
    return [type(value).__name__, inner(getattr(value, "__dict__", None))]


def _source(function: FunctionType) -> str:
    try:
        return inspect.getsource(function)
    except OSError:  # typed at a prompt
        code = function.__code__
        return repr([code.co_code, code.co_names, [item for item in code.co_consts if np.isscalar(item)]])


def _inputs(function: FunctionType) -> list[object]:
    """Defaults, enclosed variables, and the plain values and functions that it uses from its own file.

    What the function itself writes to, such as a cache or a log, is no input.
    """
    scope = function.__globals__
    used = {name: scope[name] for name in _names(function.__code__) if name in scope}
    own = {
        name: item
        for name, item in used.items()
        if isinstance(item, _PLAIN) or getattr(item, "__globals__", None) is scope
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            own[name] = cell.cell_contents
    written = {match[1] or match[2] for match in _WRITES.finditer(_source(function))}
    inputs = {name: item for name, item in own.items() if name not in written}
    return [function.__defaults__, function.__kwdefaults__, inputs]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(item) for item in code.co_consts if isinstance(item, CodeType)))
