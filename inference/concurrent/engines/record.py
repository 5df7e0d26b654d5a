"""The record that describes an engine, and that of one of its options."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import get_args

from ....models.basis import Basis
from ....support.arrays import Array
from ....support.choices import FamilyName, PriorName, ResidualPart
from ....support.errors import DataError, check_choice
from ...covariance.result import CovarianceFit
from ..estimate import Estimate
from ..sampling.chains import Start
from ..task import Options, Task

_KINDS: dict[type, str] = {bool: "True or False", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Option:
    """An engine's option: its default, and the values that it accepts.

    Attributes:
        default: The value when the option is left out or is None.
        kind: The accepted type, or several. By default it is that of `default`, and any type if that is None.
        choices: The only accepted values, if there are any.
        at_least: The lowest accepted number.
        above: A limit that numbers must exceed.
        at_most: The highest accepted number.
        below: A limit that numbers must stay under.

    Examples:
        >>> Option(0.5, above=0, below=1).accepted
        'a number above 0 and below 1'
    """

    default: object
    _: KW_ONLY
    kind: type | tuple[type, ...] | None = None
    choices: tuple[object, ...] = ()
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None

    @property
    def accepted(self) -> str:
        """The accepted values, in words."""
        if self.choices:
            return " or ".join(map(repr, self.choices))
        kinds = ", or ".join(_KINDS.get(kind, f"a {kind.__name__}") for kind in self._kinds)
        return f"{kinds} {' and '.join(f'{words} {limit:g}' for words, limit, _ in self._limits)}".rstrip()

    def settled(self, name: str, value: object) -> object:
        """Check a value that a user gave.

        Args:
            name: The option's name, for the error's message.
            value: What was given, or None.

        Returns:
            The value, with a NumPy number as a Python one; or the default in place of None.

        Raises:
            DataError: The value is of another type, or out of range.
        """
        if value is None:
            return self.default
        if self.choices:
            check_choice(name, value, self.choices)
            return value
        plain = value
        if not isinstance(value, bool):
            if int in self._kinds and isinstance(value, Integral):
                plain = int(value)
            elif float in self._kinds and isinstance(value, Real):
                plain = float(value)
        # To `isinstance`, True is a whole number.
        typed = isinstance(plain, tuple(kind for kind in self._kinds if kind is not int or not isinstance(plain, bool)))
        if not typed or (isinstance(plain, Real) and not all(holds(plain, limit) for _, limit, holds in self._limits)):
            raise DataError(f"{name} must be {self.accepted}, not {value!r}.")
        return plain

    @property
    def _kinds(self) -> tuple[type, ...]:
        if self.kind is not None:
            return self.kind if isinstance(self.kind, tuple) else (self.kind,)
        families = {bool: bool, int: Integral, float: Real}
        plain = (kind for kind, family in families.items() if isinstance(self.default, family))
        return (object if self.default is None else next(plain, type(self.default)),)

    @property
    def _limits(self) -> list[tuple[str, float, Callable[..., bool]]]:
        limits = [
            ("of at least", self.at_least, operator.ge),
            ("above", self.above, operator.gt),
            ("of at most", self.at_most, operator.le),
            ("below", self.below, operator.lt),
        ]
        return [(words, limit, holds) for words, limit, holds in limits if limit is not None]


PREWHITEN = Option(False, kind=(bool, CovarianceFit))


def stopping(max_iter: int, tol: float) -> dict[str, Option]:
    """The options of an engine that iterates until its ELBO settles, with these defaults."""
    return {"max_iter": Option(max_iter, at_least=1), "tol": Option(tol, at_least=0, below=float("inf"))}


def sampler_options(warmup: int) -> dict[str, Option]:
    """The options that every sampler takes, with this default length of the warm-up."""
    return {
        "draws": Option(1000, at_least=8),
        "max_draws": Option(None, kind=int, at_least=8),
        "warmup": Option(warmup, at_least=0),
        "chains": Option(4, at_least=1),
        "init": Option("dispersed", choices=get_args(Start)),
        "n_jobs": Option(None, kind=int),
    }


@dataclass(frozen=True)
class Engine:
    """All that the package knows about one `method` of `fit`.

    Attributes:
        name: The value of `method` that selects it.
        run: The function from a `Task` and the options' values to an `Estimate`.
        description: Its name in words, as the summary shows it.
        options: Its options by name.
        priors: The priors that it takes, its default first.
        families: The families of response that it takes.
        residuals: The parts of the residual that it takes.
        start: For each prior, the engine that does the tuning and whose fit starts this one. Under a prior that is
            not listed, it tunes and starts itself.
        bayesian: False for an engine with no prior, no selection and no posterior to draw from.
        needs_density: Whether it cannot use a point-mass spike, or a function of the options' values that says so.
        variant: The option that `compare` sets from a name such as "svi:diagonal".
        basis: A function of the times, a size and the domain that builds its own basis, in place of the prior's.
        n_basis: The default size of that basis.
        inherits: Whether, with these options, its model is that of the engine that starts it. `compare` then gives it
            no credit for its selection.
        shares: A sentence for `compare` on any code that, with these options, it shares with another engine.
    """

    name: str
    run: Callable[[Task, Options], Estimate] = field(repr=False)
    description: str
    _: KW_ONLY
    options: Mapping[str, Option] = field(default_factory=dict)
    priors: tuple[PriorName, ...] = ("adaptive", "published")
    families: tuple[FamilyName, ...] = ("gaussian",)
    residuals: tuple[ResidualPart, ...] = ("components",)
    start: Mapping[PriorName, str] = field(default_factory=lambda: {"adaptive": "vb", "published": "vb"})
    bayesian: bool = True
    needs_density: bool | Callable[[Options], bool] = False
    variant: str | None = None
    basis: Callable[[Array, int, tuple[float, float]], Basis] | None = None
    n_basis: int | None = None
    inherits: Callable[[Options], bool] | None = field(default=None, repr=False)
    shares: Callable[[Options], str] | None = field(default=None, repr=False)

    @property
    def takes_parts(self) -> bool:
        """Whether it takes any part of the residual beyond the paper's components, and with them levels and days."""
        return bool(set(self.residuals) - {"components"})
