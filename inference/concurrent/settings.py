"""Check the arguments of `fit` against the engine's record, and fill in their defaults."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Literal, NamedTuple, get_args

import numpy as np

from ...models.adaptive import DEFAULTS, Constants
from ...models.concurrent import NO_PARTS, Parts
from ...models.concurrent.parts.catalogue import parts_lacking
from ...models.families.catalogue import FAMILIES
from ...support.choices import FamilyName, PriorName, ResidualPart, Standardizing
from ...support.errors import DataError, check_choice, check_count, check_grid, check_names, check_number, listing, warn
from .engines.catalogue import find_engine, list_engines
from .engines.deprecated import OPTIONS  # noqa: F401  (programs import it from here)
from .engines.record import Engine, Option
from .specification import Offering, Settings
from .task import Options

V0_GRID = tuple(round(0.01 * step, 2) for step in range(1, 11))
BASIS_GRID = (4, 5, 6, 9, 12)
# The options that every method takes.
TUNING = {"folds": Option(5, at_least=2), "explained": Option(0.99, above=0, below=1)}

BasisSizes = int | Literal["auto", "cv"] | Iterable[int]
ComponentCount = int | Literal["auto"]
SpikeVariances = float | Literal["cv"] | Iterable[float]


class Among(NamedTuple):
    """As "auto", but among these parts only."""

    parts: tuple[ResidualPart, ...]


Residual = Literal["auto"] | ResidualPart | Iterable[ResidualPart] | Among | Parts


def resolve(
    *,
    prior: PriorName | None,
    method: str,
    select: bool,
    keep: str | Iterable[str] | None,
    between: Literal["auto"] | bool | None,
    n_basis: BasisSizes | None,
    n_components: ComponentCount | None,
    v0: SpikeVariances | None,
    v1: float | None,
    standardize: Standardizing | None,
    seed: int | None,
    options: Mapping[str, object],
    residual: Residual | None = None,
    nested: bool = False,
    expected_terms: float | None = None,
    slab_scale: float | None = None,
    shape_chances: Iterable[float] | None = None,
    family: FamilyName = "gaussian",
    periodic: bool = False,
    nonlinear: Literal["auto"] | Offering | None = None,
    past: Literal["auto"] | Offering | None = None,
) -> Settings:
    """Settle all but the domain and the period, which can be read only once the kind of time is known."""
    engine = find_engine(method)
    prior = prior or engine.priors[0]
    _check_model(engine, prior, family)
    adaptive, bayesian = prior == "adaptive", engine.bayesian
    if adaptive and bayesian and v1 is not None:
        raise DataError(
            "The adaptive prior learns its slab, so v1 does not apply. Use slab_scale, or set prior='published'."
        )
    constants = Constants.checked(expected_terms, slab_scale, shape_chances)
    chosen = {"expected_terms": expected_terms, "slab_scale": slab_scale, "shape_chances": shape_chances}
    if bayesian and not adaptive and (names := [name for name, value in chosen.items() if value is not None]):
        raise DataError(
            f"Only the adaptive prior has {listing(names)}. Set v0 and v1 instead, or use prior='adaptive'."
        )
    if not bayesian:
        given = {"n_components": n_components or None, "v0": v0, "v1": v1, **chosen}
        if ignored := [name for name, value in given.items() if value is not None]:
            warn(f"method={method!r} has no prior and no components, and ignores {', '.join(ignored)}.")
        n_components, v0, v1, constants = 0, None, None, DEFAULTS

    between = adaptive and bayesian if between is None else between
    check_choice("between", between, ("auto", True, False))
    if standardize is None:
        standardize = "global" if adaptive or periodic else "local"
    if periodic and standardize == "local":
        raise DataError("With standardize='local', the curves would not join up over a period. Leave it out.")
    check_choice("standardize", standardize, get_args(Standardizing))
    check_choice("select", select, (True, False))
    select = bool(select) and bayesian
    v1 = 100.0 if v1 is None else check_number("v1", v1)
    if residual is None:  # no components has always meant independent errors
        no_components = isinstance(n_components, Integral) and n_components == 0
        residual = "auto" if adaptive and not no_components else "components"
    residual = Among(engine.residuals) if _is(residual, "auto") else residual
    allowed = _allowed_parts(residual, engine, family)
    if "components" not in allowed and "components" in engine.residuals:
        if n_components not in (None, "auto", 0):
            raise DataError("n_components is given, but residual leaves the components out. Add 'components' to it.")
        n_components = 0
    settings = Settings(
        prior=prior,
        method=method,
        description=engine.description,
        bayesian=bayesian,
        select=select,
        keep=(keep,) if isinstance(keep, str) else tuple(() if keep is None else keep),
        between=bool(between),
        n_basis=_basis_sizes(n_basis, by_engine=(adaptive and bayesian) or engine.n_basis is not None),
        n_components=_component_count(n_components, engine, adaptive),
        v0=_spikes(v0, v1, adaptive, select),
        v1=v1,
        standardize=standardize or False,
        domain=None,
        seed=check_count("seed", np.random.SeedSequence().generate_state(1)[0] if seed is None else seed, 0),
        options=_options(engine, options),
        residual=allowed,
        choose_parts=isinstance(residual, Among),
        parts=residual if isinstance(residual, Parts) else _settled_parts(allowed, engine, nested),
        constants=constants,
        family=family,
        nonlinear=_offering("nonlinear", nonlinear, adaptive and select),
        past=_offering("past", past, adaptive and select),
    )
    return settings if FAMILIES[family].exact else _for_family(settings)


def _offering(name: str, given: Literal["auto"] | Offering | None, usual: bool) -> Offering:
    if isinstance(given, tuple) and all(isinstance(term, tuple) for term in given):
        return given
    if isinstance(given, Iterable) and not _is(given, "auto"):
        raise DataError(f"{name} must be 'auto' or False. To name predictors, add {name}(x) to the formula.")
    check_choice(name, usual if given is None else given, ("auto", True, False))
    return usual if given is None else bool(given)


def _for_family(settings: Settings) -> Settings:
    """Subjects have levels on the link's scale, unless there are to be no components and no other part."""
    if len(settings.n_basis or ()) > 1 or len(settings.v0 or ()) > 1:
        raise DataError(
            f"Grids are cross-validated for a Gaussian response only. With family={settings.family!r}, leave n_basis "
            "and v0 out, or give one value each."
        )
    return replace(settings, parts=None) if settings.parts == NO_PARTS and settings.n_components != 0 else settings


def check_family(engine: Engine, family: FamilyName) -> None:
    """Refuse a family that the engine does not take, and name the methods that do."""
    check_choice("family", family, get_args(FamilyName))
    if family not in engine.families:
        others = [name for name, other in list_engines().items() if family in other.families]
        raise DataError(f"method={engine.name!r} does not take family={family!r}. Use any of {listing(others)}.")


def _check_model(engine: Engine, prior: PriorName, family: FamilyName) -> None:
    check_family(engine, family)
    if not FAMILIES[family].exact and prior == "published":
        raise DataError(f"The published prior is for a Gaussian response. With family={family!r}, leave prior out.")
    check_choice("prior", prior, get_args(PriorName))
    if prior not in engine.priors:
        others = [name for name, other in list_engines().items() if other.bayesian and prior in other.priors]
        raise DataError(
            f"method={engine.name!r} is for the {listing(engine.priors)} prior only. With the {prior} one, use "
            f"any of {listing(others)}."
        )


def _allowed_parts(residual: Residual, engine: Engine, family: FamilyName) -> tuple[ResidualPart, ...]:
    absent = parts_lacking(family)
    if isinstance(residual, Among):
        return tuple(part for part in residual.parts if part not in absent)
    known: tuple[ResidualPart, ...] = get_args(ResidualPart)
    if isinstance(residual, Parts):
        wanted: list[object] = ["components", *(name for name in residual.names if name in known)]
    else:
        wanted = list(residual) if isinstance(residual, Iterable) and not isinstance(residual, str) else [residual]
    for part in wanted:
        check_choice("residual (if not 'auto' alone)", part, known)
    if noisy := [part for part in absent if part in wanted]:
        raise DataError(
            f"The residual's {listing(noisy)} can belong only to a normal noise, which family={family!r} lacks. Leave "
            f"residual out, or choose from {' and '.join(part for part in known if part not in absent)}."
        )
    if lacking := [part for part in known[1:] if part in wanted and part not in engine.residuals]:
        others = [name for name, other in list_engines().items() if set(lacking) <= set(other.residuals)]
        raise DataError(
            f"method={engine.name!r} does not take the residual's {listing(lacking)}. Leave residual out, or use any "
            f"of {listing(others)}."
        )
    return tuple(part for part in known if part in wanted and part in engine.residuals)


def _settled_parts(allowed: tuple[ResidualPart, ...], engine: Engine, nested: bool) -> Parts | None:
    """None leaves the parts to the fit. Days have their levels and curves wherever the engine can carry them."""
    if set(allowed) - {"components"} or (nested and engine.takes_parts):
        return None
    if nested and engine.bayesian:
        warn(
            f"method={engine.name!r} has the paper's residual, in which days have no level or curve of their own. Its "
            "bands can then be too narrow: use the default method."
        )
    return NO_PARTS


def _is(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word


def _basis_sizes(n_basis: BasisSizes | None, by_engine: bool) -> tuple[int, ...] | None:
    if n_basis is None:
        return None if by_engine else (5,)
    if _is(n_basis, "auto") or _is(n_basis, "cv"):
        return None if by_engine else BASIS_GRID
    return tuple(sorted({check_count("n_basis (if not 'auto')", size, 4) for size in check_grid("n_basis", n_basis)}))


def _component_count(given: ComponentCount | None, engine: Engine, adaptive: bool) -> int | None:
    if given is None or _is(given, "auto"):
        if "components" not in engine.residuals:
            return 0
        return 2 if given is None and not adaptive else None
    count = check_count("n_components (if not 'auto')", given, 0)
    if count and "components" not in engine.residuals:
        raise DataError(f"method={engine.name!r} takes no residual components. Leave n_components out, or use 'vb'.")
    return count


def _spikes(v0: SpikeVariances | None, v1: float, adaptive: bool, select: bool) -> tuple[float, ...] | None:
    if v0 is None and adaptive:
        return None
    values = V0_GRID if v0 is None or _is(v0, "cv") else check_grid("v0", v0)
    high = np.inf if adaptive or not select else v1
    grid = sorted({check_number("v0 (if not 'cv')", value, high=high, closed=adaptive) for value in values})
    return tuple(grid if select else grid[:1])


def _options(engine: Engine, given: Mapping[str, object]) -> Options:
    known = {**engine.options, **TUNING}
    check_names(f"option for method {engine.name!r}:", given, known)
    return {name: option.settled(name, given.get(name)) for name, option in known.items()}
