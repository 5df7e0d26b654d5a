"""The result of `flcm.study`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...support.text import Overview, Summarised, with_error
from .protocol import Protocol, Record, replicate_seed

COLUMNS = ("case", "replicate", "seed", "engine", "term", "metric", "value", "time", "estimate", "message")
COLUMNS_OF_ESTIMATES = ("mean", "standard_error", "median", "replicates")
_MOST_METRICS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Study(Summarised):
    """Replicated fits and their scores, as `study` returns them. Every frame begins with the `case` and its settings.

    Attributes:
        protocol: The design, cases, engines and scores that were run.
        seed: The seed from which each replicate's own follows.
        table: A row for each `replicate`, `engine`, `term` and `metric`, with its `value`. The term "" is the whole
            model.
        curves: The `estimate` of some terms' functions by `time`.
        failures: The `message` of each fit that failed, by replicate and engine.
        warnings: The `message` of each warning, by replicate and engine.
        whole: For a prediction study, the analysis of all the data.
    """

    protocol: Protocol
    seed: int
    table: pd.DataFrame
    curves: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    whole: "Study | None" = None

    @classmethod
    def of(
        cls, protocol: Protocol, seed: int, records: Mapping[tuple[int, int], Record], whole: "Study | None"
    ) -> "Study":
        """Gather finished replicates into frames.

        Args:
            protocol: What was run.
            seed: The study's seed.
            records: Each replicate's record, by the positions of its case and its replicate.
            whole: The analysis of all the data, if there is one.

        Returns:
            The study, with its rows in the order of cases and replicates.
        """
        settings = pd.DataFrame(
            {"case": case_label(case)} | {name: _cell(value) for name, value in case.items()} for case in protocol.cases
        )
        seeds = [replicate_seed(seed, replicate) for replicate in range(protocol.replicates)]

        def frame(part: str, *names: str) -> pd.DataFrame:
            rows = [[*key, seeds[key[1]], *row] for key in sorted(records) for row in getattr(records[key], part)]
            own = pd.DataFrame(rows, columns=["case", "replicate", "seed", "engine", *names])
            return settings.iloc[own.pop("case")].reset_index(drop=True).join(own)

        curves = frame("curves", "term", "time", "estimate").explode(["time", "estimate"], ignore_index=True)
        return cls(
            protocol=protocol,
            seed=seed,
            table=frame("scores", "term", "metric", "value"),
            curves=curves.astype({"time": float, "estimate": float}),
            failures=frame("failures", "message"),
            warnings=frame("warnings", "message"),
            whole=whole,
        )

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Each score's `mean`, Monte Carlo `standard_error` and `median`, over the `replicates` that have it."""
        keys = [name for name in self.table.columns if name not in ("replicate", "seed", "value")]
        groups = self.table.groupby(keys, sort=False, dropna=False)["value"]
        finite = groups.agg(lambda values: not np.isinf(values).any()).astype(bool)
        parts = groups.mean().where(finite, groups.sum()), groups.sem().where(finite), groups.median(), groups.count()
        return pd.DataFrame(dict(zip(COLUMNS_OF_ESTIMATES, parts, strict=True))).reset_index()

    @property
    def engines(self) -> list[str]:
        """The engines that have scores, in the study's order."""
        scored = set(self.table["engine"].unique())
        return [name for name in self.protocol.engines if name in scored]

    @property
    def metrics(self) -> list[str]:
        """The leading scores of the whole model."""
        known = self.estimates.query("term == '' and replicates > 0")["metric"].unique().tolist()
        leading = [name for name in self.protocol.headline if name in known]
        return leading or [name for name in known if name != "converged"][:_MOST_METRICS]

    @property
    def n_unconverged(self) -> int:
        """The number of fits that did not converge. Their scores are in the estimates."""
        return int((self.table["value"][self.table["metric"] == "converged"] == 0).sum())

    def tables(self) -> dict[str, pd.DataFrame]:
        """Collect the frames that `out` receives.

        Returns:
            Every frame by the name of its file. Those of `whole` begin with "whole_".
        """
        own = {name: getattr(self, name) for name in ("table", "estimates", "curves", "failures", "warnings")}
        return own | ({f"whole_{name}": table for name, table in self.whole.tables().items()} if self.whole else {})

    def problems(self) -> list[str]:
        """Describe the fits that failed or did not converge.

        Returns:
            A note for each kind of problem, or an empty list.
        """
        notes = []
        if len(self.failures):
            first = self.failures.iloc[0]
            notes.append(
                f"Failed fits, which are left out of the estimates: {len(self.failures)}. See `failures`. The first is "
                f"{first['engine']} in replicate {first['replicate']} of {first['case']}: {first['message']}"
            )
        if self.n_unconverged:
            notes.append(f"Fits that did not converge, which are in the estimates: {self.n_unconverged}.")
        return notes + [f"On the whole data: {note}" for note in (self.whole.problems() if self.whole else ())]

    def overview(self) -> Overview:
        """Gather what `summary` prints.

        Returns:
            The facts about the study, the leading scores by case and engine, and notes.
        """
        protocol, own = self.protocol, self.estimates.query("term == ''")
        facts = {"Replicates": f"{protocol.replicates} of each case, from seed {self.seed}", **protocol.facts}
        rows = []
        for (case, engine), scores in own.groupby(["case", "engine"], sort=False):
            by_metric = scores.set_index("metric").reindex(self.metrics)
            cells = map(with_error, by_metric["mean"], by_metric["standard_error"])
            rows.append([case, engine, str(scores["replicates"].max()), *cells])
        notes = ["Means over n replicates, with Monte Carlo standard errors in brackets.", *self.problems()]
        if len(self.warnings):
            notes.append(f"Warnings from the fits: {len(self.warnings)}. See `warnings`.")
        return Overview(
            protocol.title, facts, pd.DataFrame(rows, columns=["case", "engine", "n", *self.metrics]), notes
        )


def case_label(case: Mapping[str, object]) -> str:
    """A case's settings as text, such as "n_subjects=50, signal=1", or "all" if it has none."""
    return ", ".join(f"{name}={_cell(value)}" for name, value in case.items()) or "all"


def _cell(value: object) -> object:
    return value if np.isscalar(value) else getattr(value, "__name__", str(value))
