"""A progress bar for long work."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np

T = TypeVar("T")
_DELAY = 0.5


@dataclass(frozen=True)
class Progress:
    """Whether long work draws a bar, and the ways to draw one."""

    shown: bool

    @classmethod
    def of(cls, progress: bool | None) -> "Progress":
        """Settle a user's `progress` argument, in which None shows a bar only on a terminal."""
        return cls(sys.stderr is not None and sys.stderr.isatty() if progress is None else bool(progress))

    def track(self, items: Iterable[T], label: str, total: int | None = None, open_ended: bool = False) -> Iterator[T]:
        """Iterate, drawing a bar on standard error once the work has lasted half a second.

        `open_ended` is for loops that usually stop long before their last item.
        """
        if total is None and isinstance(items, Sized) and not open_ended:
            total = len(items)
        remaining, began = iter(items), time.monotonic()
        for done, item in enumerate(remaining, 1):
            yield item
            if self.shown and time.monotonic() - began > _DELAY:
                with _bar(label, done, total) as update:
                    for count, later in enumerate(remaining, done + 1):
                        yield later
                        update(count)

    @contextmanager
    def tally(self, label: str, n_slots: int, total: int) -> Iterator["Tally"]:
        """A bar for work in other processes, which report through a small shared file."""
        if not self.shown:
            yield Tally(None)
            return
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder, _bar(label, 0, total) as update:
            path, finished = Path(folder, "counts"), threading.Event()
            path.write_bytes(bytes(8 * n_slots))

            def watch() -> None:
                while not finished.wait(0.2):
                    update(int(np.fromfile(path, np.int64).sum()))

            (watcher := threading.Thread(target=watch, daemon=True)).start()
            try:
                yield Tally(path)
            finally:
                finished.set()
                watcher.join()
            update(total)


SILENT = Progress(False)


@dataclass(frozen=True)
class Tally:
    """The file through which other processes report their progress; its path is None if no bar is shown."""

    path: Path | None

    def report(self, slot: int, done: int) -> None:
        """Record that the worker in `slot` has done this many steps. Only every 25th is written."""
        if self.path is not None and done % 25 == 0:
            with self.path.open("r+b") as file:
                file.seek(8 * slot)
                file.write(np.int64(done).tobytes())


@contextmanager
def _bar(label: str, done: int, total: int | None) -> Iterator[Callable[[int], None]]:
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
    console = Console(stderr=True)
    with progress.Progress(
        progress.TextColumn(label), *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.update(task, completed=count)
