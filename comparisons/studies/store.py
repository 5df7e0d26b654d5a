"""Finished replicates on disk, one file each, so that a stopped study resumes."""

import json
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from ...support.errors import DataError, listing, warn
from ...support.write import atomic
from .fingerprint import fingerprint, mentions
from .protocol import Case, Protocol, Record


class Store:
    """A folder of finished replicates. It refuses those of another design, other engines or another seed."""

    def __init__(self, folder: Path, protocol: Protocol, seed: int, fresh: bool) -> None:
        self.folder = folder
        manifest = folder / "study.json"
        engines: list[object] = list(protocol.engines.items())
        # A registered engine is used through its name: in `fit`'s arguments, in a function, or as another's start.
        while used := [own for own in protocol.methods if own not in engines and mentions(engines, own.name)]:
            engines += used
        parts = {"design": protocol.design, "engines": engines, "score": protocol.score}
        wanted = {"study": protocol.name, "seed": seed, "version": _version()}
        wanted |= {name: fingerprint(part) for name, part in parts.items()}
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
        """Read a finished replicate. None means that it must run: it is missing, damaged, or had a failure."""
        path = self._path(case, replicate)
        if not path.exists():
            return None
        found = _read(path)
        if not isinstance(found, dict) or set(found) != set(Record._fields):
            warn(f"{path} is damaged, so its replicate runs again.")
            return None
        return None if found["failures"] else Record(**found)

    def save(self, case: Case, replicate: int, record: Record) -> None:
        """Write a replicate's record whole, so that an interruption leaves no partial file."""
        _write(self._path(case, replicate), record._asdict())

    def _path(self, case: Case, replicate: int) -> Path:
        return self.folder / f"case-{fingerprint(case)}-{replicate}.json"


def _write(path: Path, content: object) -> None:
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(content), encoding="ascii")


def _read(path: Path) -> object:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _version() -> str:
    try:
        return version("flcm")
    except PackageNotFoundError:
        return "unknown"
