"""Run replicates on this machine's cores or on a Dask cluster, yielding each as it finishes."""

from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor
from itertools import islice

from ...support.errors import DataError, describe_error, optional
from ...support.parallel import count_jobs
from .protocol import Case, Protocol, Record, run_replicate

Key = tuple[int, int]
Calls = Mapping[Key, tuple[Case, int]]
_CONNECT_SECONDS = 20


def on_joblib(protocol: Protocol, calls: Calls, n_jobs: int | None) -> Iterator[tuple[Key, Record]]:
    """Run replicates in local processes. When one dies, the suspects run again one at a time, to find the cause."""
    from joblib import Parallel, delayed

    def run(keys: list[Key], jobs: int) -> Iterator[tuple[Key, Record]]:
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        for key, record in pool(delayed(_keyed)(key, protocol, *calls[key]) for key in keys):
            del waiting[key]
            yield key, record

    waiting, jobs = dict.fromkeys(calls), count_jobs(n_jobs, max(len(calls), 2))
    while waiting:
        try:
            yield from run(list(waiting), jobs)
        except BrokenExecutor:
            for suspect in list(islice(waiting, jobs)):
                try:
                    yield from run([suspect], jobs)
                except BrokenExecutor as error:
                    del waiting[suspect]
                    cause = describe_error(error).splitlines()[0]
                    yield suspect, Record.failed(protocol, f"The worker process died. {cause}")


def on_dask(protocol: Protocol, calls: Calls, scheduler: str) -> Iterator[tuple[Key, Record]]:
    """Run replicates on a cluster's workers. One that the cluster cannot run is recorded as failed."""
    distributed = optional("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise DataError(
            f"Cannot reach a Dask scheduler at {scheduler!r}: {error}. Give the address that `dask scheduler` prints."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise DataError(f"The scheduler at {scheduler} has no workers. Start some with `dask worker`.") from error
        # One copy for all tasks, in a closure because Dask looks inside dataclasses and containers.
        shared = client.submit(lambda: protocol, pure=False)
        keys: dict[object, Key] = {
            client.submit(run_replicate, shared, *call, pure=False): key for key, call in calls.items()
        }
        for future in distributed.as_completed(list(keys), loop=client.loop):
            try:
                record = future.result()
            except Exception as error:
                record = Record.failed(protocol, f"The cluster could not run it. {describe_error(error)}")
            yield keys.pop(future), record


def _keyed(key: Key, protocol: Protocol, case: Case, seed: int) -> tuple[Key, Record]:
    return key, run_replicate(protocol, case, seed)
