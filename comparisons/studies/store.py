"""Finished replicates on disk, one file each, so that a stopped study resumes."""

import json
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from ...data.errors import DataError, listing, warn
from ...data.write import atomic
from .fingerprint import fingerprint
from .protocol import Case, Protocol, Record


class Store:
    """Refuses a folder whose replicates came from another design, other engines or another seed."""

    def __init__(self, folder: Path, protocol: Protocol, seed: int, fresh: bool) -> None:
        self.folder = folder
        manifest = folder / "study.json"
        parts = {"design": protocol.design, "engines": list(protocol.engines.items()), "score": protocol.score}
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
        return self.folder / f"case-{fingerprint(case)}-{replicate}.json"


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
