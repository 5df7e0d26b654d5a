"""Run independent calls on several cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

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


def count_jobs(n_jobs: int | None, n_calls: int) -> int:
    """The number of processes to use: as asked or one for each core, but no more than there are calls."""
    from joblib import cpu_count

    return max(min(n_jobs or cpu_count(), n_calls), 1)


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
