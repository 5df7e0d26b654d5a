"""Run independent calls on several cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from numbers import Integral
from typing import TypeVar

from .errors import DataError

S = TypeVar("S")
T = TypeVar("T")
_MOST_THREADS = 4


def run_parallel(
    function: Callable[..., T], calls: Sequence[tuple[object, ...]], n_jobs: int | None = None
) -> Iterator[T]:
    """Yield the results in order. By default every core works; one job runs in this process."""
    from joblib import Parallel, delayed

    return Parallel(count_jobs(n_jobs, len(calls)), return_as="generator", max_nbytes=None)(
        delayed(function)(*call) for call in calls
    )


def check_jobs(n_jobs: object) -> int | None:
    """Refuse anything but None or a whole number other than 0."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or not n_jobs):
        raise DataError(f"n_jobs must be a whole number of at least 1, or -1 for all the cores, not {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def count_jobs(n_jobs: int | None, n_calls: int) -> int:
    """The number of processes to use: one for each core or as asked, but no more than there are calls.

    As in joblib, -1 asks for all the cores and -2 for all but one.
    """
    from joblib import cpu_count

    return max(min(n_jobs if n_jobs and n_jobs > 0 else cpu_count() + 1 + (n_jobs or -1), n_calls), 1)


def threaded(function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """`map` on a few threads, for work that NumPy does. Only as many items as threads are taken ahead.

    OMP_NUM_THREADS limits them. joblib sets it in its workers, so that those do not crowd each other.
    """
    asked, rest = os.environ.get("OMP_NUM_THREADS", ""), iter(items)
    first = list(islice(rest, 2))
    count = min(int(asked) if asked.isdecimal() else os.cpu_count() or 1, _MOST_THREADS)
    if len(first) < 2 or count < 2:
        yield from map(function, chain(first, rest))
        return
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(count) as pool:
        for item in chain(first, rest):
            running.append(pool.submit(function, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
