"""Run independent calls on several cores."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


def run_parallel(
    function: Callable[..., T], calls: Sequence[tuple[Any, ...]], n_jobs: int | None = None
) -> Iterator[T]:
    """Yield the results in order. By default every core works; one job runs in this process."""
    from joblib import Parallel, delayed

    return Parallel(count_jobs(n_jobs, len(calls)), return_as="generator", max_nbytes=None)(
        delayed(function)(*call) for call in calls
    )


def count_jobs(n_jobs: int | None, n_calls: int) -> int:
    from joblib import cpu_count

    return max(min(n_jobs or cpu_count(), n_calls), 1)
