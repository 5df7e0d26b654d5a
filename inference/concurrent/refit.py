"""Fit again from a `Fit`: on other rows, under another prior, or with another engine."""

from dataclasses import replace
from typing import Any, get_args

from ...data.formula.expressions import Shape, shape_of
from ...data.rows import Rows
from ...support.errors import DataError, check_names
from .engines.catalogue import find_engine
from .pipeline import Prepared, fit_rows
from .problem import check_rows
from .results.result import Fit
from .settings import TUNING, Among, resolve

# The arguments that `Settings` holds in a form that `resolve` takes again.
_AS_SETTLED = (
    "prior",
    "select",
    "keep",
    "between",
    "n_basis",
    "v0",
    "standardize",
    "seed",
    "family",
    "nonlinear",
    "past",
)
_OF_THE_PRIOR = "prior", "n_components", "v0", "v1", "expected_terms", "slab_scale", "shape_chances"


def settled_model(fit: Fit) -> dict[str, Any]:
    """The arguments that hold the terms, the basis, the residual and the spike at what a fit has chosen."""
    estimate, offered = fit.model.estimate, fit.model.design.encoder.formula.offered
    return {
        **{shape: tuple(term for term in offered if shape in map(shape_of, term)) for shape in get_args(Shape)},
        "n_basis": fit.n_basis,
        "n_components": estimate.n_components,
        "v0": fit.v0 or None,
        "residual": replace(estimate.parts, first=tuple(estimate.variances.shared.tolist())),
    }


def refit_arguments(fit: Fit, changes: dict[str, Any]) -> dict[str, Any]:
    """Those of `resolve`: what the fit was asked for, with some changes. Another engine has its own options."""
    settings, engine = fit.settings, find_engine(changes.get("method", fit.method))
    residual: object = settings.parts
    if residual is None:
        taken = tuple(part for part in settings.residual if part in engine.residuals)
        residual = (Among(taken) if engine.takes_parts else None) if settings.choose_parts else settings.residual
    arguments = {name: getattr(settings, name) for name in _AS_SETTLED} | {"method": engine.name, "residual": residual}
    arguments["n_components"] = "auto" if settings.n_components is None else settings.n_components
    arguments |= dict.fromkeys(["v1", *settings.constants._fields])
    arguments |= settings.constants._asdict() if settings.adaptive else {"v1": settings.v1}
    same_prior = settings.prior in engine.priors and changes.get("prior", settings.prior) == settings.prior
    if not (engine.bayesian and same_prior):
        arguments |= dict.fromkeys([*_OF_THE_PRIOR, "between", "residual", "n_basis", "standardize"])
    check_names("argument of a refit:", changes, [*arguments, *engine.options, *TUNING])
    if changes.get("family", settings.family) != settings.family:
        raise DataError("A refit keeps the fit's family. For another, call flcm.fit again.")
    options = {name: value for name, value in settings.options.items() if engine.name == fit.method or name in TUNING}
    options |= {name: value for name, value in changes.items() if name not in arguments}
    return {name: changes.get(name, value) for name, value in arguments.items()} | {"options": options}


def refit(
    fit: Fit, rows: Rows | None = None, progress: bool | None = False, onward: bool = False, **changes: Any
) -> Fit:
    """Fit the same formula on the same domain, to the fit's rows or to others that are encoded as they are.

    Any terms that the fit has offered stay on offer, and no others are added. With `onward`, the rows and the settled
    model are the fit's own, and `vb` goes on from its optimum.
    """
    data, period = Prepared.of(fit, rows), fit.settings.period
    arguments, nested = refit_arguments(fit, changes), data.encoder.day is not None
    settings = replace(resolve(**arguments, nested=nested, periodic=period is not None), period=period)
    _, n_times = check_rows(settings, data.encoder, data.rows, None)
    earlier = fit.model.estimate if onward and fit.method == settings.method == "vb" else None
    return fit_rows(replace(settings, domain=fit.settings.domain), data, fit.domain, n_times, progress, earlier)


def check_refittable(fit: object, caller: str) -> Fit:
    """Refuse anything but a Bayesian concurrent fit that holds its rows."""
    if not isinstance(fit, Fit):
        raise DataError(f"{caller} takes the result of flcm.fit, not a {type(fit).__name__}.")
    if not fit.settings.bayesian:
        raise DataError(f"{caller} needs a posterior, and method={fit.method!r} has none. Use one such as 'vb'.")
    if not fit.has_rows:
        raise DataError(f"{caller} needs the fit's rows. Fit from a frame, or save the fit with its data.")
    return fit
