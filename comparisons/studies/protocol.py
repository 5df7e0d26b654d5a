"""What a study is, and how one replicate of it runs."""

import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import Array
from ...data.errors import DataError
from ...inference.linalg import one_thread

Case = dict[str, Any]
Engine = Callable[[Any, int], Any]
# Warning filters and BLAS limits belong to the process, so threads of one Dask worker must take turns.
_TURN = threading.RLock()


@dataclass
class Scores:
    """Numbers by (term, metric), where the term "" is the whole model, and (times, estimates) by term."""

    values: dict[tuple[str, str], float] = field(default_factory=dict)
    curves: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def add(self, values: Mapping[str, Any], term: str = "") -> "Scores":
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
    """Attributes:
    design: called as design(seed=..., **case) for one data set.
    engines: each is called as engine(data set, seed). One that returns None does not apply to that case.
    score: of a data set and an engine's result.
    references: for an engine, the earlier one that `contrast(result, reference's result)` measures it against.
    headline: the metrics that the summary shows.
    figures: the family of figures that suits the scores.
    whole: a study of the whole data that runs once beside this one.
    facts: what readers and figures need to know besides, by label.
    """

    name: str
    title: str
    design: Callable[..., Any]
    cases: Sequence[Case]
    engines: Mapping[str, Engine]
    score: Callable[[Any, Any], Scores]
    replicates: int
    references: Mapping[str, str] = field(default_factory=dict)
    contrast: Callable[[Any, Any], Mapping[str, float]] | None = None
    headline: tuple[str, ...] = ()
    figures: str = "scores"
    whole: "Protocol | None" = None
    facts: Mapping[str, str] = field(default_factory=dict)


class Record(NamedTuple):
    """One replicate, as plain lists that JSON holds exactly. Each row begins with the engine's name.

    Attributes:
        scores: rows of engine, term, metric, value.
        curves: rows of engine, term, times, estimates.
        failures, warnings: rows of engine, message.
    """

    scores: list[list[Any]]
    curves: list[list[Any]]
    failures: list[list[str]]
    warnings: list[list[str]]

    @classmethod
    def failed(cls, protocol: Protocol, message: str) -> "Record":
        return cls([], [], [[name, message] for name in protocol.engines], [])


def replicate_seed(seed: int, replicate: int) -> int:
    """The same in every case, so that cases differ by their settings more than by chance."""
    return int(np.random.SeedSequence([seed, replicate]).generate_state(1)[0] >> 2)


def run_replicate(protocol: Protocol, case: Case, seed: int) -> Record:
    """Draw one data set from `seed`, and run and score each engine with `seed + 1`."""
    record = Record([], [], [], [])
    results: dict[str, Any] = {}
    with _TURN, one_thread(), warnings.catch_warnings(record=True, action="always") as caught:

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


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _run_engine(protocol: Protocol, name: str, data: Any, seed: int, results: dict[str, Any]) -> Scores:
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
