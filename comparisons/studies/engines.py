"""The engines of a study: the package's own fits, and users' functions."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any

from ...data.errors import DataError, check_choice, check_grid, check_names
from ...inference.concurrent.fit import fit
from ...inference.concurrent.result import Fit
from ...inference.concurrent.settings import OPTIONS, TUNING
from .protocol import Engine


def fit_engine(arguments: Mapping[str, Any]) -> Engine:
    """`flcm.fit` with these arguments, on the design's formula, table and domain."""
    return partial(_fit, **arguments)


def resolve_engines(given: Any, own: Mapping[str, Engine]) -> dict[str, Engine]:
    """A user's engines by name. A bare name is one of the study's `own`, or else a method of `flcm.fit`."""
    if not isinstance(given, Mapping):
        items = check_grid("engines", given)
        names = [item if isinstance(item, str) else getattr(item, "__name__", None) for item in items]
        if None in names or len(set(names)) < len(names):
            raise DataError("Each engine needs a name of its own. Pass a mapping, as in {'mine': engine}.")
        given = dict(zip(names, items, strict=True))
    if not given:
        raise DataError("There are no engines. Name at least one.")
    return {str(name): _resolve(item, own) for name, item in given.items()}


def _resolve(item: Any, own: Mapping[str, Engine]) -> Engine:
    if isinstance(item, str):
        check_choice("engine", item, [*own, *OPTIONS])
        return own[item] if item in own else fit_engine({"method": item})
    if isinstance(item, Mapping):
        check_choice("method", method := item.get("method", "vb"), OPTIONS)
        known = [*signature(fit).parameters, *OPTIONS[method], *TUNING]
        check_names("argument of fit", item, known)
        return fit_engine(item)
    if not callable(item):
        raise DataError(f"An engine is a name, a mapping of fit's arguments or a function, not {item!r}.")
    try:
        signature(item).bind(None, 0)
    except TypeError:
        return partial(_unseeded, item)
    return item


def _unseeded(engine: Callable[[Any], Any], sim: Any, seed: int) -> Any:
    return engine(sim)


def _fit(sim: Any, seed: int, **arguments: Any) -> Fit:
    if not hasattr(sim, "formula"):
        raise DataError(
            f"The design returned a {type(sim).__name__}, with no formula to fit. Return a flcm.Simulation."
        )
    domain = getattr(sim, "domain", None) or getattr(getattr(sim, "truth", None), "domain", None)
    given = {"formula": sim.formula, "id": getattr(sim, "id", "id"), "domain": domain, "seed": seed, "progress": False}
    if "n_jobs" in OPTIONS.get(arguments.get("method", "vb"), ()):
        given["n_jobs"] = 1  # the replicates already fill the cores
    return fit(data=sim.data, **given | arguments)
