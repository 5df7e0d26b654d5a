"""The parts of the residual beyond the paper's components, and the prior of their parameters.

For subject i on day d, with w_k the deviation of predictor k from the subject's own mean, the residual is

    level_i + curve_i(t) + level_id + curve_id(t) + sum_k w_k (slope_ik + slope curve_ik(t)) + s_i h(t) noise

where the noise has the variance sigma^2, and a share of it is an Ornstein-Uhlenbeck process within the day. Every
other variance is a multiple of sigma^2. Under another family than the Gaussian, the effects add to the linear
predictor, the family takes the place of the noise, and sigma^2 is 1.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.special import gammaln

from ...support.arrays import Array
from ...support.choices import FamilyName, ResidualPart
from ...support.records import saved
from ..adaptive import decay
from ..basis import Basis
from ..families.catalogue import FAMILIES
from ..families.family import Family

Kind = Literal[
    "level",
    "curve",
    "slope",
    "slope curve",
    "day level",
    "day curve",
    "serial share",
    "serial range",
    "spread",
    "family",
]
Tier = Literal["subject", "day"]
# The parts that describe a normal noise, which the other families lack.
NOISE_PARTS: tuple[ResidualPart, ...] = "serial", "spread"
TIERS: tuple[Tier, Tier] = "day", "subject"
# Whose each Gaussian effect is, and which basis functions, in order of roughness, it multiplies.
EFFECTS: dict[Kind, tuple[Tier, slice]] = {
    "level": ("subject", slice(0, 1)),
    "curve": ("subject", slice(1, None)),
    "slope": ("subject", slice(0, 1)),
    "slope curve": ("subject", slice(1, 10)),
    "day level": ("day", slice(0, 1)),
    "day curve": ("day", slice(1, 6)),
}


@saved
class Parameter(NamedTuple):
    """One number that all subjects share, with a hyperbolic secant prior.

    An effect's number is its log variance over sigma^2, and the width 2 gives its SD a half-Cauchy prior. The others
    are the logit of the serial share, the log of its range, the coefficients of log h(t)^2, and the family's own.

    Attributes:
        column: A slope's column of `Rows.values`, the basis function of a spread's coefficient, or the place among
            the family's parameters.
    """

    kind: Kind
    column: int = 0
    centre: float = 0.0
    width: float = 2.0

    def label(self, predictors: list[str], family: Family) -> str:
        """Its name in tables, such as "slope[x]"."""
        if self.kind == "family":
            return family.parameters[self.column].name
        if not self.column:
            return self.kind
        return f"{self.kind}[{self.column if self.kind == 'spread' else predictors[self.column - 1]}]"


@saved
class Variances(NamedTuple):
    """Values of the parameters: one for each of `Parts.parameters`, and each subject's log s_i^2 if those differ."""

    shared: Array
    subjects: Array


NO_VARIANCES = Variances(np.empty(0), np.empty(0))


@saved
@dataclass(frozen=True)
class Parts:
    """Which parts a residual has. Without any, it is the paper's, and the record is false.

    Attributes:
        spread_dof: The degrees of freedom of the scaled inverse chi-squared prior of s_i^2; zero if all are 1.
        first: Values of the shared parameters from which to start, where an earlier fit has found them.
        family: The law of the response.
    """

    parameters: tuple[Parameter, ...] = ()
    spread_dof: float = 0.0
    first: tuple[float, ...] | None = field(default=None, compare=False)
    family: FamilyName = "gaussian"

    @classmethod
    def of(cls, family: FamilyName) -> "Parts":
        """Nothing but a family and its parameters."""
        own = enumerate(FAMILIES[family].parameters)
        return cls(tuple(Parameter("family", k, shape.centre, shape.width) for k, shape in own), family=family)

    def __bool__(self) -> bool:
        return bool(self.parameters or self.spread_dof or not self.gaussian)

    @property
    def gaussian(self) -> bool:
        """Whether the response is normal, so that the effects can be integrated out exactly."""
        return self.family == "gaussian"

    @property
    def has_levels(self) -> bool:
        """Whether subjects have effects beside their components."""
        return bool(self.places("level"))

    @property
    def law(self) -> Family:
        """The family's record."""
        return FAMILIES[self.family]

    def shape(self, shared: Any) -> Array:
        """The values of the family's parameters, from those (..., d) of all the shared ones."""
        floors = np.array([own.floor for own in self.law.parameters])
        return floors + np.e ** shared[..., np.array(self.places("family"), dtype=int)]  # JAX arrays pass through too

    def labels(self, predictors: list[str]) -> list[str]:
        """The parameters' names in tables."""
        return [parameter.label(predictors, self.law) for parameter in self.parameters]

    @cached_property
    def centre(self) -> Array:
        """The centre of each parameter's prior."""
        return np.array([parameter.centre for parameter in self.parameters])

    @cached_property
    def width(self) -> Array:
        """The width of each parameter's prior."""
        return np.array([parameter.width for parameter in self.parameters])

    def places(self, *kinds: Kind) -> list[int]:
        """Where the parameters of these kinds stand."""
        return [place for place, parameter in enumerate(self.parameters) if parameter.kind in kinds]

    def columns(self, kind: Kind) -> list[int]:
        """The `column` of each parameter of this kind."""
        return [parameter.column for parameter in self.parameters if parameter.kind == kind]

    def extended(self, values: Variances, more: Iterable[tuple[Parameter, float]]) -> tuple["Parts", Variances]:
        """These parts and values, with those further parameters and first values that they lack."""
        known = {parameter[:2] for parameter in self.parameters}
        new = {parameter: value for parameter, value in more if parameter[:2] not in known}
        shared = np.append(values.shared, list(new.values()))
        return replace(self, parameters=(*self.parameters, *new)), values._replace(shared=shared)

    def without(self, values: Variances, *kinds: Kind) -> tuple["Parts", Variances]:
        """These parts and values, less the parameters of some kinds."""
        return self.without_places(values, self.places(*kinds))

    def without_places(self, values: Variances, places: list[int]) -> tuple["Parts", Variances]:
        """These parts and values, less some parameters."""
        kept = tuple(parameter for place, parameter in enumerate(self.parameters) if place not in places)
        return replace(self, parameters=kept), values._replace(shared=np.delete(values.shared, places))

    def first_values(self, n_subjects: int, shared: Array | None = None) -> Variances:
        """The given shared values, or else `first` or the priors' centres, with one noise variance for all subjects."""
        shared = np.array(self.first or self.centre) if shared is None else shared
        return Variances(shared, np.zeros(n_subjects * bool(self.spread_dof)))

    @property
    def names(self) -> tuple[ResidualPart, ...]:
        """The words of `residual` for those that are in use."""
        used = (
            self.places("slope", "slope curve"),
            self.places("serial share"),
            self.spread_dof or self.places("spread"),
        )
        return tuple(name for name, own in zip(get_args(ResidualPart)[1:], used, strict=True) if own)

    def log_prior(self, values: Variances) -> float:
        """The log density of all the parameters."""
        z = (values.shared - self.centre) / self.width
        return float(np.sum(np.log(2 / np.pi / self.width) - np.logaddexp(z, -z)) + self.subject_prior(values).sum())

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Independent draws (n, d) of the shared parameters from their prior."""
        return self.centre + self.width * np.log(np.tan(np.pi / 2 * rng.random((n, len(self.parameters)))))

    def subject_prior(self, values: Variances) -> Array:
        """The log density of each subject's log s_i^2."""
        half, x = self.spread_dof / 2, values.subjects
        return half * (np.log(half) - x - np.exp(-x)) - gammaln(half) if half else x

    def prior_gradient(self, values: Variances) -> Variances:
        """The gradient of `log_prior`."""
        shared = -np.tanh((values.shared - self.centre) / self.width) / self.width
        return Variances(shared, self.spread_dof / 2 * np.expm1(-values.subjects))

    def em_change(self, gradient: Array, subjects: Array, counts: Array) -> Array:
        """The EM step in subjects' log variances, from the likelihood's gradient in them and their numbers of rows."""
        return np.log1p((2 * gradient + self.spread_dof * np.expm1(-subjects)) / (self.spread_dof + counts))

    def widening(self, counts: Array) -> float:
        """How much less the rows say than if the subjects' variances were known (Lange, Little and Taylor 1989)."""
        if not self.spread_dof:
            return 1.0
        return float(1 / np.average(1 - 2 / (self.spread_dof + counts + 2), weights=counts))

    def prior_curvature(self, shared: Array) -> Array:
        """Minus the second derivative of `log_prior` in each shared parameter."""
        return (1 - np.tanh((shared - self.centre) / self.width) ** 2) / self.width**2

    def layout(self, tier: Tier, n_basis: int) -> tuple[Array, Array, Array]:
        """For each Gaussian effect of a subject or a day: its parameter's place, its column and its basis function."""
        if (tier, n_basis) not in self._layouts:
            self._layouts[tier, n_basis] = self._layout(tier, n_basis)
        return self._layouts[tier, n_basis]

    @cached_property
    def _layouts(self) -> dict[tuple[Tier, int], tuple[Array, Array, Array]]:
        return {}

    def _layout(self, tier: Tier, n_basis: int) -> tuple[Array, Array, Array]:
        entries = [
            (place, parameter.column, function)
            for place, parameter in enumerate(self.parameters)
            if parameter.kind in EFFECTS and EFFECTS[parameter.kind][0] == tier
            for function in range(n_basis)[EFFECTS[parameter.kind][1]]
        ]
        owner, column, function = np.array(entries, dtype=int).reshape(-1, 3).T
        return owner, column, function

    def sd(self, tier: Tier, n_basis: int, shared: Array) -> Array:
        """Each such effect's SD over sigma, for values (..., d). A curve may be as rough as Brownian motion."""
        owner, _, function = self.layout(tier, n_basis)
        return np.exp(shared[..., owner] / 2) * decay(function, 1)

    def curve_covariance(self, tier: Tier, basis: Basis, shared: Array) -> Array:
        """That (..., K, K) of the level and the curve of a subject or a day over sigma^2, without the components."""
        _, column, function = self.layout(tier, basis.size)
        root = basis.ordering[:, function] * (self.sd(tier, basis.size, shared) * (column == 0))[..., None, :]
        return root @ root.mT


NO_PARTS = Parts()
