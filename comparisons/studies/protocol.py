"""What a study is, and how one replicate of it runs."""

import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ...inference.concurrent.engines.catalogue import registered
from ...inference.concurrent.engines.record import Engine
from ...inference.linalg import one_thread
from ...support.arrays import Array
from ...support.errors import DataError, describe_error

Case = dict[str, Any]
# A study's engine: a function of a data set and a seed. A user's own design and engines may use any types.
Runner = Callable[[Any, int], Any]
FigureFamily = Literal[
    "scores", "selection", "prediction", "posterior", "calibration", "toy", "scalar", "spectra", "loss"
]
# Warning filters, BLAS limits and registered engines belong to the process, so a Dask worker's threads take turns.
_TURN = threading.RLock()


@dataclass
class Scores:
    """Numbers by (term, metric), where the term "" is the whole model, and (times, estimates) by term."""

    values: dict[tuple[str, str], float] = field(default_factory=dict)
    curves: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def add(self, values: Mapping[str, Any], term: str = "") -> "Scores":
        """Record numbers by metric, for one term or the whole model, and return these scores for chaining."""
        for metric, value in values.items():
            try:
                self.values[term, str(metric)] = float(value)
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"The score {metric!r} is a {type(value).__name__}. Return one number for each."
                ) from error
        return self


@dataclass(frozen=True)
class Protocol:
    """Everything that defines a study but its seed.

    Attributes:
        name: The name under which its replicates are stored.
        title: The heading of its summary and figures.
        design: The function that draws one data set, called as `design(seed=..., **case)`.
        cases: The settings of the design, a dictionary for each case.
        engines: Functions by name, each called as `engine(data set, seed)`. One that returns None does not apply to
            that case.
        score: The function that scores an engine's result, given the data set and the result.
        replicates: The number of data sets for each case.
        references: For an engine, the earlier one that it is measured against.
        contrast: The function that does so, called as `contrast(result, reference's result)`.
        headline: The metrics that the summary shows.
        figures: The family of figures that suits the scores.
        whole: A study of the whole data that runs once beside this one.
        facts: What readers and figures need to know besides, by label.
        methods: The engines that the user has registered, which a worker process would not know otherwise.
    """

    name: str
    title: str
    design: Callable[..., Any]
    cases: Sequence[Case]
    engines: Mapping[str, Runner]
    score: Callable[[Any, Any], Scores]
    replicates: int
    references: Mapping[str, str] = field(default_factory=dict)
    contrast: Callable[[Any, Any], Mapping[str, float]] | None = None
    headline: tuple[str, ...] = ()
    figures: FigureFamily = "scores"
    whole: "Protocol | None" = None
    facts: Mapping[str, str] = field(default_factory=dict)
    methods: tuple[Engine, ...] = ()


class Record(NamedTuple):
    """One replicate, as plain lists that JSON holds exactly. Each row begins with the engine's name.

    Attributes:
        scores: Rows of engine, term, metric and value.
        curves: Rows of engine, term, times and estimates.
        failures: Rows of engine and error message.
        warnings: Rows of engine and warning message.
    """

    scores: list[list[str | float]]
    curves: list[list[str | list[float]]]
    failures: list[list[str]]
    warnings: list[list[str]]

    @classmethod
    def failed(cls, protocol: Protocol, message: str) -> "Record":
        """A replicate in which every engine failed with this message."""
        return cls([], [], [[name, message] for name in protocol.engines], [])


def replicate_seed(seed: int, replicate: int) -> int:
    """The same in every case, so that cases differ by their settings more than by chance."""
    return int(np.random.SeedSequence([seed, replicate]).generate_state(1)[0] >> 2)


def run_replicate(protocol: Protocol, case: Case, seed: int) -> Record:
    """Draw one data set from `seed`, and run and score each engine with `seed + 1`."""
    record = Record([], [], [], [])
    results: dict[str, object] = {}
    with (
        _TURN,
        registered(protocol.methods),
        one_thread(),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):

        def note_warnings(name: str) -> None:
            messages = dict.fromkeys(f"{item.category.__name__}: {item.message}" for item in caught)
            record.warnings.extend([name, message] for message in messages)
            caught.clear()

        try:
            data = protocol.design(seed=seed, **case)
        except Exception as error:
            return Record.failed(protocol, f"The design raised {describe_error(error)}")
        note_warnings("")
        for name in protocol.engines:
            try:
                scores = _run_engine(protocol, name, data, seed + 1, results)
                record.curves.extend([name, term, *np.array(curve).tolist()] for term, curve in scores.curves.items())
                record.scores.extend([name, *key, value] for key, value in scores.values.items())
            except Exception as error:
                record.failures.append([name, describe_error(error)])
            note_warnings(name)
    return record


def _run_engine(protocol: Protocol, name: str, data: object, seed: int, results: dict[str, object]) -> Scores:
    began = time.perf_counter()
    result = protocol.engines[name](data, seed)
    seconds = time.perf_counter() - began
    if result is None:
        return Scores()
    results[name] = result
    scores = Scores().add(result) if isinstance(result, Mapping) else protocol.score(data, result)
    if protocol.contrast and (reference := protocol.references.get(name)) in results:
        scores.add(protocol.contrast(result, results[reference]))
    if isinstance(converged := getattr(result, "converged", None), bool | np.bool_):
        scores.add({"converged": converged})
    return scores.add({"seconds": seconds})
