"""What a benchmark run covers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ...support.choices import StudyName
from ...support.errors import warn
from ...support.parallel import run_parallel
from ...support.progress import SILENT, Progress
from ..studies.engines import Engines
from ..studies.run import Cases, study


@dataclass(frozen=True)
class Plan:
    """How much to run. `data` is the folder of the real data sets; `quick` shrinks everything to a smoke test."""

    replicates: int = 200
    data: Path | None = None
    seed: int = 0
    quick: bool = False
    progress: Progress = SILENT

    def seeds(self, most: int | None = None) -> range:
        """A seed for each replicate, up to `most` of them, or two in a quick run."""
        return range(self.seed, self.seed + (2 if self.quick else min(self.replicates, most or self.replicates)))

    def has(self, file: str) -> bool:
        """Whether a real data set is there; warns if not."""
        found = self.data is not None and (self.data / file).exists()
        if not found:
            warn(f"Skipped {file}: name the folder that holds it with --data.")
        return found

    def averaged(
        self, label: str, function: Callable[..., dict[str, float]], calls: Sequence[tuple[object, ...]]
    ) -> dict[str, str | float]:
        """Run the calls in parallel, and average their scores into one labelled row."""
        return averages(
            label, pd.DataFrame(list(self.progress.track(run_parallel(function, calls), label, len(calls))))
        )

    def study(self, name: StudyName, engines: Engines | None, cases: Cases | None, most: int) -> pd.DataFrame:
        """A named study's scores of the whole model."""
        result = study(name, engines, len(self.seeds(most)), cases=cases, seed=self.seed, progress=self.progress.shown)
        return result.table[result.table["term"] == ""]


def averages(label: str, scores: pd.DataFrame) -> dict[str, str | float]:
    """The mean of each column, with its Monte Carlo standard error as `<column>_se`."""
    row: dict[str, str | float] = {"case": label, "replicates": len(scores)}
    for name, values in scores.astype(float).items():
        row |= {str(name): values.mean(), f"{name}_se": values.sem() if values.abs().max() < math.inf else math.nan}
    return row
