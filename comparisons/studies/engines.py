"""The engines of a study: the package's own fits, and users' functions."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from inspect import signature
from typing import Any

from ...inference.concurrent.engines.catalogue import find_engine, list_engines
from ...inference.concurrent.fit import fit
from ...inference.concurrent.results.result import Fit
from ...inference.concurrent.settings import TUNING
from ...support.errors import DataError, check_choice, check_grid, check_names
from .protocol import Runner

# One engine as a user gives it: a name, arguments of `fit`, or a function of a data set and perhaps a seed.
EngineChoice = str | Mapping[str, Any] | Callable[..., object]
Engines = str | Callable[..., object] | Iterable[str | Callable[..., object]] | Mapping[str, EngineChoice]
_MOST_DRAWS = 8000


def fit_engine(arguments: Mapping[str, Any]) -> Runner:
    """`flcm.fit` with these arguments, on the design's formula, table and domain."""
    return partial(_fit, **arguments)


def resolve_engines(given: Engines, own: Mapping[str, Runner]) -> dict[str, Runner]:
    """A user's engines by name. A bare name is one of the study's `own`, or else a method of `flcm.fit`."""
    if isinstance(given, Mapping):
        by_name = dict(given)
    else:
        items = check_grid("engines", given)
        names = [item if isinstance(item, str) else getattr(item, "__name__", None) for item in items]
        if None in names or len(set(names)) < len(names):
            raise DataError("Each engine needs a name of its own. Pass a mapping, as in {'mine': engine}.")
        by_name = dict(zip(names, items, strict=True))
    if not by_name:
        raise DataError("There are no engines. Name at least one.")
    return {str(name): _resolve(item, own) for name, item in by_name.items()}


def _resolve(item: EngineChoice, own: Mapping[str, Runner]) -> Runner:
    if isinstance(item, str):
        check_choice("engine", item, [*own, *list_engines()])
        return own[item] if item in own else fit_engine({"method": item})
    if isinstance(item, Mapping):
        known = [*signature(fit).parameters, *find_engine(item.get("method", "vb")).options, *TUNING]
        check_names("argument of fit", item, known)
        return fit_engine(item)
    if not callable(item):
        raise DataError(f"An engine is a name, a mapping of fit's arguments or a function, not {item!r}.")
    try:
        signature(item).bind(None, 0)
    except TypeError:
        return partial(_unseeded, item)
    return item


def _unseeded(engine: Callable[..., object], sim: object, seed: int) -> object:
    return engine(sim)


def _fit(sim: Any, seed: int, **arguments: Any) -> Fit:
    if not hasattr(sim, "formula"):
        raise DataError(
            f"The design returned a {type(sim).__name__}, with no formula to fit. Return a flcm.Simulation."
        )
    domain = getattr(sim, "domain", None) or getattr(getattr(sim, "truth", None), "domain", None)
    given = {"formula": sim.formula, "id": getattr(sim, "id", "id"), "domain": domain, "seed": seed, "progress": False}
    given |= sim.outcome.arguments if hasattr(sim, "outcome") else {"family": getattr(sim, "family", "gaussian")}
    return fit(data=sim.data, **given | sampler_defaults(arguments.get("method", "vb"), arguments) | arguments)


def sampler_defaults(method: str, given: Mapping[str, object]) -> dict[str, object]:
    """In a study the replicates fill the cores, and a sampler whose length is not given runs on until it converges."""
    options = find_engine(method).options
    defaults = {"n_jobs": 1} | ({} if "draws" in given else {"max_draws": _MOST_DRAWS})
    return {name: value for name, value in defaults.items() if name in options}
