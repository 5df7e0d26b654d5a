"""A progress bar for long work."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
_DELAY = 0.5


@dataclass(frozen=True)
class Progress:
    shown: bool

    @classmethod
    def of(cls, progress: bool | None) -> "Progress":
        """None shows a bar only on a terminal."""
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
                yield from _with_bar(remaining, label, done, total)


SILENT = Progress(False)


def _with_bar(items: Iterator[T], label: str, done: int, total: int | None) -> Iterator[T]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=sys.stderr.isatty(), redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)
        for item in items:
            yield item
            bar.advance(task)
