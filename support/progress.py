"""A progress bar for long work, and a clock for any wait that has no steps to count."""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import ParamSpec, TypeVar

import numpy as np

T = TypeVar("T")
P = ParamSpec("P")
_DELAY, _CLOCK_DELAY = 0.5, 1.5
# Each is held while a clock or a bar is up, since there is one line to draw on.
_clock, _line = threading.Lock(), threading.Lock()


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


def shows_wait(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Let a function show a clock once it has run for a while, as its `progress` argument or else a terminal allows."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            asked = kwargs.get("progress")
            shown, finished = Progress.of(None if asked is None else bool(asked)).shown, threading.Event()
            if not _clock.acquire(blocking=False):  # an outer call has settled it
                return function(*args, **kwargs)
            ticking = threading.Thread(target=_tick, args=(label, finished), daemon=True)
            try:
                if shown:
                    ticking.start()
                return function(*args, **kwargs)
            finally:
                finished.set()
                if ticking.is_alive():
                    ticking.join()
                _clock.release()

        return call

    return decorate


def _tick(label: str, finished: threading.Event) -> None:
    """The cursor goes back to the start of the line, so that whatever is printed next covers the clock."""
    began, text = time.monotonic(), ""
    while not finished.wait(1.0 if text else _CLOCK_DELAY):
        if not _line.locked():
            text = f"{label}: {time.monotonic() - began:.0f} s"
            print(text, end="\r", file=sys.stderr, flush=True)
    if text:
        print(" " * len(text), end="\r", file=sys.stderr, flush=True)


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
    bar = progress.Progress(
        progress.TextColumn(label), *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    )
    owner = _line.acquire(blocking=False)
    try:
        with bar:
            task = bar.add_task(label, total=total, completed=done)
            yield lambda count: bar.update(task, completed=count)
    finally:
        if owner:
            _line.release()
