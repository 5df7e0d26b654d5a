"""Many files as one table, as when a device writes a file for each person."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ...support.errors import DataError, listing, warn
from ..columns import Origin, origins_of, set_origins
from ..files import formats, workbooks

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".parquet", ".pq", *workbooks.SPREADSHEETS, *formats.STATISTICAL)


class Name(NamedTuple):
    """The id that a file's name gives, and whether the user has marked it as such."""

    id: str
    marked: bool = False


def find_files(source: object, ids: tuple[str, ...]) -> Path | dict[Path, Name]:
    """The one file or Parquet folder that a source names, or its many files in order."""
    many = isinstance(source, list | tuple)
    items: Sequence[object] = source if isinstance(source, list | tuple) else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise DataError(
            "A list of tables must hold one path or more, and nothing else. Join frames with pandas.concat."
        )
    found: dict[Path, str | None] = {}
    for path in (Path(str(item)).expanduser() for item in items):
        if path.is_dir() and not _is_dataset(path, ids):
            own = dict.fromkeys(_in_folder(path))
        elif not path.exists() and re.search(r"[*?[]|\{id\}", str(path)):
            own = _matching(path)
        elif not many:
            return path
        else:
            own = {path: None}
        if twice := {path.resolve() for path in own} & {path.resolve() for path in found}:
            raise DataError(f"{min(twice).name} is named twice, so its rows would count twice. Name each file once.")
        found |= own
    stems = [Path(path.name.removesuffix(".gz")).stem for path in found]
    folders = [path.resolve().parent.name for path in found]
    # Where each person has a folder, the files in them may all have one name.
    names = folders if len(set(stems)) < len(set(folders)) else stems
    return {
        path: Name(name) if own is None else Name(own, True)
        for (path, own), name in zip(found.items(), names, strict=True)
    }


def _is_dataset(folder: Path, ids: tuple[str, ...]) -> bool:
    try:
        return formats.is_parquet(folder) and set(ids[:1]) <= set(formats.parquet_dataset(folder).schema.names)
    except (OSError, ValueError):  # the reader names the fault
        return True


def _natural(path: Path) -> list[object]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _is_data(path: Path) -> bool:
    return path.is_file() and not path.name.startswith((".", "~$"))


def _in_folder(folder: Path) -> list[Path]:
    """Its files of the most common kind of table, or without any those of its subfolders."""
    for files in (list(filter(_is_data, paths)) for paths in (folder.iterdir(), folder.glob("[!._]*/**/*"))):
        kinds = {path: Path(path.name.lower().removesuffix(".gz")).suffix for path in files}
        counts = Counter(kind for path, kind in kinds.items() if kind in _SUFFIXES and path.stem.lower() != "readme")
        if counts:
            kind = max(sorted(counts, key=_SUFFIXES.index), key=counts.__getitem__)
            chosen = sorted(
                (path for path in files if kinds[path] == kind and path.stem.lower() != "readme"), key=_natural
            )
            if others := sorted(path.name for path in set(files) - set(chosen)):
                warn(
                    f"Read the {kind} files in {folder}, and left out {listing(others, 5)}. To choose, give a pattern."
                )
            return chosen
    raise DataError(f"The folder {folder} holds no table. Give one with {listing(_SUFFIXES[:2])} or other such files.")


def _matching(pattern: Path) -> dict[Path, str | None]:
    paths = sorted(
        filter(_is_data, map(Path, glob.glob(str(pattern).replace("{id}", "*"), recursive=True))), key=_natural
    )
    if not paths:
        raise DataError(f"No file matches {pattern}. Check the folder and the pattern.")
    if "{id}" not in str(pattern):
        return dict.fromkeys(paths)
    wild = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]", "{id}": "([^/]+?)"}
    parts = re.split(r"(\*\*/|\*|\?|\{id\}|\[[^]]+\])", pattern.as_posix())
    rule = "".join(wild.get(part, "[^/]" if part.startswith("[") else re.escape(part)) for part in parts)
    matches = {path: re.fullmatch(rule, path.as_posix(), re.IGNORECASE) for path in paths}
    return {path: match[1] if match else None for path, match in matches.items()}


def stacked(files: dict[Path, Name], read: Callable[[Path], pd.DataFrame], ids: tuple[str, ...]) -> pd.DataFrame:
    """The files' rows one after another, with an id from each name where the files have none."""
    frames = {}
    for path in files:
        try:
            frames[path] = read(path)
        except DataError as error:
            raise DataError(str(error) if path.name in str(error) else f"In {path.name}: {error}") from error
    id = ids[0] if ids else next((name for own in frames.values() for name in own if name.casefold() == "id"), "id")
    lacking = [path.name for path, frame in frames.items() if id not in frame.columns and not files[path].marked]
    if lacking and any(id in frame.columns for frame in frames.values()):
        raise DataError(
            f"Only some files have the column {id!r}: {listing(lacking, 5)} lack it. Read one kind of file."
        )
    origins, start = [], 0
    for path, frame in frames.items():
        own = next(iter(origins_of(frame)), Origin(0, "", None, []))
        origins.append(own._replace(start=start, name=path.name))
        if lacking or files[path].marked:
            if id in frame.columns and frame[id].nunique() > 1:
                raise DataError(
                    f"{path.name} has several values of {id!r}, so its name cannot be the id. Use * for {{id}}."
                )
            frame = frame.assign(**{id: files[path].id})[list(dict.fromkeys([id, *frame.columns]))]
        frames[path], start = frame, start + len(frame)
    _warn_of_differences(frames, id)
    filled = [frame for frame in frames.values() if len(frame)] or list(frames.values())
    table = pd.concat([frame.dropna(axis=1, how="all") for frame in filled], ignore_index=True)
    table = table.reindex(columns=list(dict.fromkeys(name for frame in filled for name in frame)))
    set_origins(table, origins)
    return table


def _warn_of_differences(frames: dict[Path, pd.DataFrame], id: str) -> None:
    if empty := [path.name for path, frame in frames.items() if frame.empty]:
        warn(f"These files have no rows: {listing(empty, 5)}.")
    counts = Counter(name for frame in frames.values() for name in frame)
    if uneven := [name for name, count in counts.items() if count < len(frames)]:
        first = next(path.name for path, frame in frames.items() if uneven[0] not in frame.columns)
        warn(
            f"Only some files have the columns {listing(uneven, 8)}; {first} lacks {uneven[0]!r}. Those values are "
            "missing."
        )
    if len(frames) > 2 and len({str(value) for frame in frames.values() for value in frame[id].dropna().unique()}) == 1:
        warn(
            f"All {len(frames)} files have the same {id!r}. To take the id from their names, write {{id}} in a pattern."
        )
