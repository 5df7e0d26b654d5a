"""`flcm.register_engine`: check a user's engine, and add it to the catalogue."""

from collections.abc import Callable, Iterable, Mapping
from inspect import signature
from typing import get_args

from ...support.choices import FamilyName, PriorName, ResidualPart
from ...support.errors import DataError, check_choice, check_grid, check_names
from .engines.catalogue import add_engine, list_engines
from .engines.record import Engine, Option
from .estimate import Estimate
from .fit import fit
from .settings import TUNING
from .task import Options, Task


def register_engine(
    name: str,
    run: Callable[[Task, Options], Estimate],
    description: str | None = None,
    *,
    options: Mapping[str, object] | None = None,
    priors: PriorName | Iterable[PriorName] = ("adaptive", "published"),
    families: FamilyName | Iterable[FamilyName] = ("gaussian",),
    residuals: ResidualPart | Iterable[ResidualPart] = ("components",),
    start: str | None = "vb",
    bayesian: bool = True,
    needs_density: bool | Callable[[Options], bool] = False,
    variant: str | None = None,
) -> Engine:
    """Make your own engine a method of `fit`, `compare` and `study`, also in a study's worker processes.

    Registering a name again replaces your earlier engine. docs/engines.md has a worked example.

    Args:
        name: The value of `method` that selects it.
        run: A function of a `Task` and a dictionary of the options' values. It returns `task.estimate(...)`.
        description: Its name in words, for the summary. By default it is `name`.
        options: An `Option` for each name. A bare default accepts any value of its type.
        priors: The priors that it takes, its default first.
        families: The families of response that it takes.
        residuals: The parts of the residual that it takes. Without "components", its model has none.
        start: The engine that does the tuning, and whose fit arrives as `task.start`. With None, yours is also run
            in every fold of a cross-validation.
        bayesian: False if it has no prior. It then makes no selection, takes no components, starts itself, and
            cannot be compared with a posterior.
        needs_density: True if it cannot use a point-mass spike, or a function of the options' values that says so.
        variant: The option that `compare` sets from a name such as "yours:value".

    Returns:
        The engine's record.

    Raises:
        DataError: The name is taken by one of the package's methods, or the description contradicts itself.
    """
    if not isinstance(name, str) or not name.strip() or set(name) & set(":,"):
        raise DataError(f"An engine's name must be text without a colon or a comma, not {name!r}. It comes first.")
    try:
        signature(run).bind(None, None)
    except TypeError as error:
        raise DataError(
            f"The engine {name!r} must be a function of two arguments: the task and the options."
        ) from error
    checked = {key: _checked_option(key, option) for key, option in (options or {}).items()}
    if variant is not None:
        check_choice("option for variant:", variant, checked)
    priors, families = tuple(check_grid("priors", priors)), tuple(check_grid("families", families))
    parts = (residuals,) if isinstance(residuals, str) else tuple(residuals)
    check_names("prior", priors, get_args(PriorName))
    check_names("family", families, get_args(FamilyName))
    check_names("residual part", parts, get_args(ResidualPart))
    engine = Engine(
        name,
        run,
        description or name,
        options=checked,
        priors=priors,
        families=families,
        residuals=parts if bayesian else (),
        start=_starts(name, start, priors) if bayesian and start is not None else {},
        bayesian=bool(bayesian),
        needs_density=needs_density,
        variant=variant,
    )
    add_engine(engine)
    return engine


def _checked_option(name: str, given: object) -> Option:
    if name in {*signature(fit).parameters, *TUNING, "methods", "reference"}:
        raise DataError(f"The option {name!r} is already an argument of fit or compare. Rename it.")
    option = given if isinstance(given, Option) else Option(given)
    option.settled(f"The default of {name}", option.default)
    return option


def _starts(name: str, start: str, priors: tuple[PriorName, ...]) -> dict[PriorName, str]:
    able = [
        other.name
        for other in list_engines().values()
        if other.name != name
        and other.bayesian
        and all(prior in other.priors and prior not in other.start for prior in priors)
    ]
    check_choice("engine that starts itself under these priors, for start:", start, able)
    return dict.fromkeys(priors, start)
