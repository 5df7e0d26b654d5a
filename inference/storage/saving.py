"""Write and read a result's file, with its format and version."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from ...support.errors import DataError, warn
from ...support.write import PathLike, atomic
from .archive import Node, read_tree, write_tree
from .format import FORMAT_VERSION
from .integrity import inspect, is_sealed, seal

_FIRST_SEALED = 3


def save(result: object, path: PathLike) -> None:
    """Write a result with the format's version. A failure leaves any earlier file as it was."""
    with atomic(path) as temporary:
        write_tree(result, temporary, {"format": "flcm", "format_version": FORMAT_VERSION})
        seal(temporary)


def read(path: PathLike, results: tuple[type, ...], migrated: Callable[[int, Node], Node]) -> object:
    """Read a file that holds one of `results`. `migrated` brings a record of some version up to date."""
    import h5py  # h5netcdf leaves a damaged file open

    path = Path(path).expanduser()
    foreign = DataError(f"{path} is not a saved flcm result. Give a file that `save` or `flcm fit --out` wrote.")
    try:
        with path.open("rb") as raw:
            if raw.read(4) != b"\x89HDF":
                raise foreign
        sealed = is_sealed(path)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    finding = inspect(path) if sealed is None else "whole" if sealed else "damaged"
    damaged = DataError(f"{path} is truncated or damaged. Copy it again, or save the result again.")
    if finding == "damaged":
        raise damaged
    try:
        with h5py.File(path, "r") as file:
            if str(file.attrs.get("format")) != "flcm":
                raise foreign
            if (version := file.attrs["format_version"].item()) > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}. Upgrade flcm."
                )
            if version >= _FIRST_SEALED and not sealed:
                raise damaged
            result = read_tree(file, partial(migrated, version))
    except DataError:
        raise
    except Exception as error:  # HDF5, JSON and the records' constructors each have their own
        raise DataError(
            f"{path} is truncated or damaged ({error!r}). Copy it again, or save the result again."
        ) from error
    if type(result) not in results:
        raise foreign
    if finding == "doubtful":
        warn(f"{path} has a stretch of zeros that may be damage, which its old format cannot rule out. Compare a copy.")
    return result
