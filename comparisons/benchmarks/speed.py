"""Time and peak memory of the default fit, beside one dense BLAS product."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from ...data.tables.read import read_table
from ...inference.concurrent.fit import fit
from ...inference.linalg import one_thread
from ...support.errors import FlcmWarning
from ..designs.concurrent import Simulation
from ..designs.real import RealDesign
from ..simulate import simulate

T = TypeVar("T")


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median wall-clock time of several calls."""

    def once() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return float(np.median([once() for _ in range(repeats)]))


def in_fresh_process(function: Callable[..., T], *args: object, **kwargs: object) -> T:
    """Run in a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(function, *args, **kwargs).result()


def peak_gigabytes() -> float:
    """The most memory that this process has held; NaN where the system does not say."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    for line in lines:
        if line.startswith("VmHWM"):  # unlike ru_maxrss, not inherited from the parent
            return int(line.split()[1]) * 1024 / 1e9
    if sys.platform == "win32":
        return np.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def time_fit(design: dict[str, Any], repeats: int, single_thread: bool = False, **arguments: Any) -> dict[str, float]:
    """The whole `flcm.fit` call. The peak memory includes Python and the data."""
    fit("y ~ . | t", simulate(n_predictors=3).data)  # first calls load code
    sim = simulate(**design)
    with one_thread(single_thread):
        seconds = median_seconds(lambda: fit(sim.formula, sim.data, sim.id, progress=False, **arguments), repeats)
    peak = peak_gigabytes()
    return {"rows": len(sim.data), "seconds": seconds, "peak_gb": peak, "blas_seconds": _blas_seconds(sim)}


def time_real(design: RealDesign, folder: Path, repeats: int) -> dict[str, float]:
    """The whole `flcm.fit` call on a real data set that has been read."""
    fit("y ~ . | t", simulate(n_predictors=3).data)  # first calls load code
    table = read_table(folder / design.file, design.id)
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        seconds = median_seconds(lambda: fit(design.formula(), table, design.id, progress=False), repeats)
    return {"rows": len(table), "seconds": seconds, "peak_gb": peak_gigabytes()}


def write_parquet(path: Path, n_files: int, design: dict[str, Any]) -> None:
    """A folder of simulated parts, each with subjects of its own."""
    for number in range(n_files):
        data = simulate(**design | {"seed": design["seed"] + number}).data
        data.assign(id=data["id"] + number * design["n_subjects"]).to_parquet(path / f"part{number:03d}.parquet")


def time_streamed(path: Path) -> dict[str, float]:
    """The rows, time and peak memory of a default fit that streams from Parquet."""
    began = time.perf_counter()
    result = fit("y ~ . | t", path, chunk_rows=100_000, progress=False)
    return {"rows": result.n_rows, "seconds": time.perf_counter() - began, "peak_gb": peak_gigabytes()}


def _blas_seconds(sim: Simulation) -> float:
    """X*'X* at five basis functions, as dense products of blocks of rows. Building X* is not counted."""
    n_rows, width = len(sim.data), 5 * sum(term in sim.data.columns for term in sim.truth.terms)
    block = np.random.default_rng(0).standard_normal((min(n_rows, 100_000), width))
    return median_seconds(lambda: block.T @ block, 3) * n_rows / len(block)
