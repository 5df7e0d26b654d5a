"""Finished replicates on disk, one file each, so that a stopped study resumes."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.errors import DataError, listing, warn
from ...data.write import atomic
from .protocol import Case, Protocol, Record


class Store:
    """Refuses a folder whose replicates came from another design, other engines or another seed."""

    def __init__(self, folder: Path, protocol: Protocol, seed: int, fresh: bool) -> None:
        self.folder = folder
        manifest = folder / "study.json"
        parts = {"design": protocol.design, "engines": list(protocol.engines.items()), "score": protocol.score}
        wanted = {"study": protocol.name, "seed": seed, "version": _version()}
        wanted |= {name: _digest(part) for name, part in parts.items()}
        if fresh:
            for path in [*folder.glob("case-*.json"), manifest]:
                path.unlink(missing_ok=True)
        if not any(folder.glob("case-*.json")):
            _write(manifest, wanted)
            return
        found = _read(manifest)
        if changed := [name for name in wanted if not isinstance(found, dict) or found.get(name) != wanted[name]]:
            raise DataError(
                f"{folder} holds replicates that differ from this study in: {listing(changed)}. "
                "Choose another folder, or discard them with fresh=True (--fresh)."
            )

    def load(self, case: Case, replicate: int) -> Record | None:
        """None for a replicate that is still to run. One with a failure is tried again."""
        path = self._path(case, replicate)
        if not path.exists():
            return None
        found = _read(path)
        if not isinstance(found, dict) or set(found) != set(Record._fields):
            warn(f"{path} is damaged, so its replicate runs again.")
            return None
        return None if found["failures"] else Record(**found)

    def save(self, case: Case, replicate: int, record: Record) -> None:
        _write(self._path(case, replicate), record._asdict())

    def _path(self, case: Case, replicate: int) -> Path:
        return self.folder / f"case-{_digest(case)}-{replicate}.json"


def _write(path: Path, content: Any) -> None:
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(content), encoding="ascii")


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _version() -> str:
    try:
        return version("flcm")
    except PackageNotFoundError:
        return "unknown"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_identity(value, ())).encode()).hexdigest()[:16]


def _identity(value: Any, path: tuple[int, ...]) -> Any:
    """What makes a setting the same in another process: a user's function is its source and what it binds."""
    if id(value) in path:
        return None
    inner = partial(_identity, path=(*path, id(value)))
    if isinstance(value, np.generic):
        return inner(value.item())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return sorted(([str(key), inner(item)] for key, item in value.items()), key=lambda pair: pair[0])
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
        try:
            source = inspect.getsource(value)
        except OSError:  # typed at a prompt
            source = repr([value.__code__.co_code, [item for item in value.__code__.co_consts if np.isscalar(item)]])
        # Containers that a function binds may be its running state, such as a log of calls.
        bound = [cell.cell_contents for cell in value.__closure__ or ()]
        bound = [item for item in bound if not isinstance(item, list | set)]
        return [value.__name__, source, inner([value.__defaults__, value.__kwdefaults__, bound])]
    if hasattr(value, "__name__"):
        return value.__name__
    if is_dataclass(value):
        return inner({item.name: getattr(value, item.name) for item in fields(value)})
    return [type(value).__name__, inner(getattr(value, "__dict__", None))]
