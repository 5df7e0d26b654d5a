"""The arguments of `fit`, checked and with their defaults filled in."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.errors import DataError, check_choice, check_count, check_grid, check_number, unknown, warn
from ..covariance.result import CovarianceFit

V0_GRID = tuple(round(0.01 * step, 2) for step in range(1, 11))
BASIS_GRID = (4, 5, 6, 9, 12)

FREQUENTIST = ("ols", "pspline")

TUNING = {"folds": 5, "explained": 0.99}
_SAMPLING = {"draws": 1000, "warmup": 500, "chains": 4, "init": "dispersed", "n_jobs": None}
# Each method's options and their defaults.
OPTIONS: dict[str, dict[str, Any]] = {
    "vb": {"max_iter": 1000, "tol": 1e-3},
    "supplement": {"max_iter": 20_000, "tol": 1e-4, "accelerate": True},
    "cavi": {"max_iter": 20_000, "tol": 1e-4},
    "gibbs": _SAMPLING | {"warmup": 200},
    "nuts": _SAMPLING | {"indicators": "collapsed", "target_accept": 0.9, "max_tree_depth": 10},
    "svi": {
        "guide": "lowrank",
        "rank": 10,
        "max_iter": 50_000,
        "tol": 0.05,
        "learning_rate": 0.02,
        "draws": 4000,
        "init": "vb",
    },
    "ols": {"prewhiten": False},
    "pspline": {"penalty": "difference", "order": 2, "smoothing": "reml", "prewhiten": False},
}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "accelerate": (True, False),
    "penalty": ("difference", "osullivan"),
    "init": ("dispersed", "empty", "full", "vb"),
    "indicators": ("collapsed", "summed"),
    "guide": ("supplement", "diagonal", "lowrank"),
}
_LEAST = {
    "max_iter": 1,
    "folds": 2,
    "draws": 8,
    "warmup": 0,
    "chains": 1,
    "n_jobs": 1,
    "rank": 1,
    "max_tree_depth": 1,
    "order": 0,
}


@dataclass(frozen=True)
class Settings:
    """Attributes:
    n_basis: the sizes to choose from; None leaves the choice to the engine.
    n_components: None to choose from the data.
    v0: the spike variances to choose from; None for the adaptive prior's own.
    """

    prior: str
    method: str
    select: bool
    keep: tuple[str, ...]
    between: bool
    n_basis: tuple[int, ...] | None
    n_components: int | None
    v0: tuple[float, ...] | None
    v1: float
    standardize: str | bool
    domain: tuple[Any, Any] | None
    seed: int
    options: dict[str, Any]

    @property
    def adaptive(self) -> bool:
        return self.prior == "adaptive"

    @property
    def bayesian(self) -> bool:
        return self.method not in FREQUENTIST

    @property
    def needs_density(self) -> bool:
        """Whether the engine cannot work with a point-mass spike."""
        return self.method in ("cavi", "svi") or self.options.get("indicators") == "summed"

    @property
    def intercept(self) -> bool:
        """Model (5) has none: local centring removes it, and data taken as given are assumed centred."""
        return self.adaptive or self.standardize in ("global", "subject")


def resolve(
    *,
    prior: str | None,
    method: str,
    select: bool,
    keep: str | Iterable[str] | None,
    between: str | bool | None,
    n_basis: Any,
    n_components: Any,
    v0: Any,
    v1: float | None,
    standardize: str | bool | None,
    domain: Any,
    seed: int | None,
    options: dict[str, Any],
) -> Settings:
    check_choice("method", method, OPTIONS)
    prior = prior or ("published" if method == "supplement" else "adaptive")
    check_choice("prior", prior, ("adaptive", "published"))
    adaptive, bayesian = prior == "adaptive", method not in FREQUENTIST
    if method == "supplement" and adaptive:
        raise DataError("method='supplement' is for the published prior only. Use method='cavi' with the adaptive one.")
    if adaptive and bayesian and v1 is not None:
        raise DataError("The adaptive prior learns its slab, so v1 does not apply. Drop v1, or set prior='published'.")
    if not bayesian:
        given = {"n_components": n_components or None, "v0": v0, "v1": v1}
        if ignored := [name for name, value in given.items() if value is not None]:
            warn(f"method={method!r} has no prior and no components, and ignores {', '.join(ignored)}.")
        n_components, v0, v1 = 0, None, None

    between = adaptive and bayesian if between is None else between
    check_choice("between", between, ("auto", True, False))
    standardize = ("global" if adaptive else "local") if standardize is None else standardize
    check_choice("standardize", standardize, ("global", "local", "subject", False))
    check_choice("select", select, (True, False))
    if domain is not None and (np.ndim(domain) != 1 or len(domain) != 2):
        raise DataError(f"domain must be a pair (first time, last time), not {domain!r}.")
    n_components = ("auto" if adaptive else 2) if n_components is None else n_components
    v1 = 100.0 if v1 is None else check_number("v1", v1)
    return Settings(
        prior,
        method,
        bool(select) and bayesian,
        (keep,) if isinstance(keep, str) else tuple(() if keep is None else keep),
        bool(between),
        _basis_sizes(n_basis, by_engine=(adaptive and bayesian) or method == "pspline"),
        None if _is(n_components, "auto") else check_count("n_components (if not 'auto')", n_components, 0),
        _spikes(v0, v1, adaptive, bool(select) and bayesian),
        v1,
        standardize or False,
        None if domain is None else tuple(domain),
        check_count("seed", np.random.SeedSequence().generate_state(1)[0] if seed is None else seed, 0),
        _options(method, options),
    )


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _basis_sizes(n_basis: Any, by_engine: bool) -> tuple[int, ...] | None:
    if n_basis is None:
        return None if by_engine else (5,)
    if _is(n_basis, "auto") or _is(n_basis, "cv"):
        return None if by_engine else BASIS_GRID
    return tuple(sorted({check_count("n_basis (if not 'auto')", size, 4) for size in check_grid("n_basis", n_basis)}))


def _spikes(v0: Any, v1: float, adaptive: bool, select: bool) -> tuple[float, ...] | None:
    if v0 is None and adaptive:
        return None
    if v0 is None or _is(v0, "cv"):
        v0 = V0_GRID
    high = np.inf if adaptive or not select else v1
    grid = sorted(
        {check_number("v0 (if not 'cv')", value, high=high, closed=adaptive) for value in check_grid("v0", v0)}
    )
    return tuple(grid if select else grid[:1])


def _options(method: str, given: dict[str, Any]) -> dict[str, Any]:
    options = OPTIONS[method] | TUNING
    for name, value in given.items():
        if name not in options:
            raise unknown(f"option for method {method!r}:", name, options)
        if value is None:
            continue
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name in _LEAST:
            value = check_count(name, value, _LEAST[name])
        elif name == "prewhiten":
            if not isinstance(value, bool | CovarianceFit):
                raise DataError(f"prewhiten must be True, False or a result of cholesky_covariance, not {value!r}.")
        elif name != "smoothing":  # its engine checks it against the terms
            value = check_number(name, value, high=np.inf if name == "tol" else 1.0, closed=name == "tol")
        options[name] = value
    return options
