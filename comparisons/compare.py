"""`flcm.compare`: several engines on one model, each measured against an exact reference."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, get_args

import numpy as np

from ..data.tables.read import read_table
from ..inference.concurrent.engines.catalogue import list_engines
from ..inference.concurrent.engines.record import Engine
from ..inference.concurrent.fit import fit
from ..inference.concurrent.refit import check_refittable, refit_arguments, settled_model
from ..inference.concurrent.results.overview import status
from ..inference.concurrent.results.result import Fit
from ..inference.concurrent.settings import Among, check_family
from ..inference.concurrent.task import Options
from ..models.concurrent.parts.in_use import NO_PARTS
from ..support.choices import FamilyName, Method, ResidualPart
from ..support.errors import ConvergenceWarning, DataError, FlcmWarning, check_choice, listing, unknown, warn
from ..support.inputs import Id, Table
from ..support.progress import shows_wait
from .comparison import Comparison

# A reference whose length was not given runs on to this many draws a chain, until it has converged.
_MOST_DRAWS = 4000


@shows_wait("Comparing")
def compare(
    formula: str,
    data: Table,
    id: Id = "id",
    methods: Method | str | Fit | Iterable[Method | str | Fit] | None = None,
    reference: Method | str | Fit | None = None,
    **arguments: Any,
) -> Comparison:
    """Fit one model with several engines, and measure each against a reference.

    The basis size, the residual and v0 are settled once, by the structured fit, so that every engine sees the same
    model. The residual is chosen among the parts that all the engines take.

    Args:
        formula: "response ~ terms | time", as for `fit`.
        data: A long table with a row for each subject and time, or the path of one.
        id: The column that names the subject, or that and the day's, as for `fit`.
        methods: The Bayesian engines to measure. A name may pick a variant: "svi:diagonal", "svi:supplement" or
            "nuts:summed". A `Fit`, such as one from `from_numpyro`, is taken as it is, and settles the model for all.
            By default they are those of "cavi", "vb", "svi" and "nuts" that take the family.
        reference: The engine or the `Fit` that is taken as exact: by default "gibbs", or "nuts" for the Poisson family.
            Unless `draws` or `max_draws` is given, a sampler runs on until it has converged, to at most 4,000 draws a
            chain.
        **arguments: Other arguments of `fit`. An engine's option goes to the engines that have it.

    Returns:
        The fits, with a verdict on each, and a table of their times and errors.

    Raises:
        DataError: A method is unknown, the methods share no prior, or none of them has a given option.

    Examples:
        >>> import flcm
        >>> data = flcm.simulate(n_predictors=4).data
        >>> list(flcm.compare("y ~ . | t", data, id="id", methods=["vb"]).table.index)
        ['gibbs', 'vb']
    """
    listed = [methods] if isinstance(methods, str | Fit) else list(methods or ())
    family = next(
        (own.family for own in (reference, *listed) if isinstance(own, Fit)), arguments.get("family", "gaussian")
    )
    check_choice("family", family, get_args(FamilyName))
    reference = reference or _taking(family, "gibbs", "nuts")[0]
    entries = _by_name([reference, *(_taking(family, "cavi", "vb", "svi", "nuts") if methods is None else listed)])
    brought, known = [own for own in entries.values() if isinstance(own, Fit)], list_engines()
    given = {
        name: arguments.pop(name) for name in list(arguments) if any(name in own.options for own in known.values())
    }
    engines = {name: _arguments_of(name, known, given) for name, own in entries.items() if isinstance(own, str)}
    for option in given.keys() - {option for engine in engines.values() for option in engine}:
        raise DataError(f"None of {', '.join(entries)} has the option {option!r}. Remove it.")
    if "method" in arguments:
        raise DataError("compare takes `methods` and `reference`, not `method`.")
    if (
        isinstance(reference, str)
        and "max_draws" in known[engines[reference]["method"]].options
        and "draws" not in given
    ):
        engines[reference].setdefault("max_draws", _MOST_DRAWS)
    if brought:
        arguments = _model_of(brought[0], arguments)
    else:
        arguments |= _common_model([known[own["method"]] for own in engines.values()], arguments)

    run: Callable[..., Fit] = partial(fit, formula, read_table(data, id), id)
    for engine in engines.values():  # before the pilot, which may take long
        check_family(known[engine["method"]], family)
    pilot = run(**arguments)
    for own in brought:
        _check_same_model(own, pilot)
    arguments |= settled_model(brought[0] if brought else pilot)
    fits, seconds = {}, {}
    for name, entry in entries.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=FlcmWarning):  # the pilot has given those on the data
            fits[name] = entry if isinstance(entry, Fit) else run(**arguments, **engines[name])
        seconds[name] = np.nan if isinstance(entry, Fit) else time.perf_counter() - began
        if not fits[name].converged:
            warn(f"{name} has {status(fits[name])}", ConvergenceWarning)
    return Comparison(fits, seconds)


def _taking(family: FamilyName, *methods: str) -> list[str]:
    return [name for name in methods if family in list_engines()[name].families]


def _by_name(entries: list[str | Fit]) -> dict[str, str | Fit]:
    named: dict[str, str | Fit] = {}
    for entry in entries:
        if not isinstance(entry, str):
            check_refittable(entry, "Besides the names of methods, compare")
        name = entry if isinstance(entry, str) else entry.method
        if named.setdefault(name, entry) is not entry and named[name] != entry:
            raise DataError(f"Two of the methods are called {name!r}. Give each a name of its own, or leave one out.")
    return named


def _model_of(brought: Fit, arguments: Mapping[str, object]) -> dict[str, Any]:
    """The arguments that give a fit's model. Those that the user gave too must agree, which is checked on the pilot."""
    model = refit_arguments(brought, {"method": "vb"}) | settled_model(brought)
    del model["method"], model["options"]
    return model | brought.model.design.encoder.formula.outcome.columns | dict(arguments)


def _check_same_model(brought: Fit, pilot: Fit) -> None:
    def traits(own: Fit) -> dict[str, object]:
        estimate, settings, design = own.model.estimate, own.settings, own.model.design
        return {
            "rows": own.rows.values.tobytes() + own.rows.time.tobytes() + own.rows.subject.tobytes(),
            "family, weights or offset": (own.family, [column.tobytes() for column in own.rows.extras.values()]),
            "terms": (design.columns, settings.select, set(settings.keep), settings.standardize),
            "basis (n_basis or domain)": (own.n_basis, own.domain),
            "prior": (own.prior, settings.constants, settings.v1, own.v0),
            "residual": (estimate.parts, estimate.n_components),
        }

    if other := [name for name, value in traits(pilot).items() if traits(brought)[name] != value]:
        raise DataError(
            f"The fit {brought.method!r} differs from the model to compare in its {listing(other)}. Pass the formula, "
            "data, id and domain that it was made with, and bring only fits of one model."
        )


def _arguments_of(name: str, known: dict[str, Engine], given: Options) -> Options:
    """The arguments of `fit` that select a method or its variant, with those of the `given` options that it has."""
    method, _, variant = name.partition(":")
    check_choice("Bayesian method", method, [own.name for own in known.values() if own.bayesian])
    engine = known[method]
    arguments = {option: value for option, value in given.items() if option in engine.options} | {"method": method}
    if not variant:
        return arguments
    if engine.variant is None:
        raise unknown("method with variants", method, [own.name for own in known.values() if own.variant])
    return arguments | {engine.variant: variant}


def _common_model(engines: list[Engine], arguments: Mapping[str, object]) -> dict[str, object]:
    """The prior and the residual that all the engines take, where the arguments leave them open."""
    priors = [prior for prior in engines[0].priors if all(prior in engine.priors for engine in engines)]
    if not priors:
        taken = listing(f"{engine.name} takes {' and '.join(engine.priors)}" for engine in engines)
        raise DataError(f"The methods have no prior in common: {taken}. Compare them in separate calls.")
    model: dict[str, object] = {"prior": arguments.get("prior") or priors[0]}
    if arguments.get("n_components") in (None, "auto") and not all("components" in own.residuals for own in engines):
        model["n_components"] = 0
    common = [part for part in get_args(ResidualPart) if all(part in own.residuals for own in engines)]
    if not all(own.takes_parts for own in engines) and arguments.get("residual") in (
        None,
        "auto",
        "components",
        ["components"],
    ):
        model["residual"] = NO_PARTS
    elif len(common) < len(get_args(ResidualPart)) and arguments.get("residual") in (None, "auto"):
        model["residual"] = Among(tuple(common))
    return model
