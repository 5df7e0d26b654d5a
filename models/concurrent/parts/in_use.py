"""The parts that one residual has, the vector of their parameters, and its prior.

For subject i on day d, with w_k the deviation of predictor k from the subject's own mean, the fullest residual is

    level_i + curve_i(t) + level_id + curve_id(t) + sum_k w_k (slope_ik + slope curve_ik(t)) + s_i h(t) noise

beside the paper's components. The noise has the variance sigma^2, and a share of it is a serial process. Every other
variance is a multiple of sigma^2. Under another family than the Gaussian, the effects add to the linear predictor, the
family takes the place of the noise, and sigma^2 is 1.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ....support.arrays import Array
from ...adaptive import decay
from ...basis import Basis
from ...parameters import Parameter
from ..panel import Tier
from .catalogue import PARTS
from .part import Effect, Effects, NoiseScale, PartValues, Process
from .subject_scales import ALIKE, SubjectScales


class Variances(NamedTuple):
    """Values of the parameters: one for each of `Parts.parameters`, and each subject's log s_i^2 if those differ."""

    shared: Array
    subjects: Array


NO_VARIANCES = Variances(np.empty(0), np.empty(0))


class Layout(NamedTuple):
    """For each standard normal effect of a subject or a day: its parameter's place, predictor and basis function."""

    place: Array
    predictor: Array
    function: Array


@dataclass(frozen=True)
class Parts:
    """The record is false without any parameter beyond the paper's.

    Attributes:
        parameters: Those that all subjects share. The likelihood's lead, since they are estimated with the parts'.
        scales: The prior of the subjects' noise variances.
        first: Values of the shared parameters from which to start, where an earlier fit has found them.
    """

    parameters: tuple[Parameter, ...] = ()
    scales: SubjectScales = ALIKE
    first: tuple[float, ...] | None = field(default=None, compare=False)

    def __bool__(self) -> bool:
        return bool(self.parameters or self.scales)

    @property
    def names(self) -> list[str]:
        """Those of the parts that are in use, in the catalogue's order."""
        used = {parameter.part for parameter in self.parameters} | {self.scales.part}
        return [name for name in PARTS if name in used]

    def of_part(self, name: str, values: Variances) -> PartValues:
        """What one part has."""
        pairs = zip(self.parameters, values.shared, strict=True)
        own = {parameter: x for parameter, x in pairs if parameter.part == name}
        return PartValues(own, self.scales.dof if self.scales.part == name else 0.0)

    def with_part(
        self, name: str, current: PartValues, values: Variances, n_subjects: int
    ) -> tuple["Parts", Variances]:
        """The parts and their values, with other values of one part. New parameters go last."""
        own = {parameter._replace(part=name): x for parameter, x in current.parameters.items()}
        before = zip(self.parameters, values.shared, strict=True)
        every = {parameter: x for parameter, x in before if parameter.part != name or parameter in own} | own
        parts, shared = replace(self, parameters=tuple(every)), np.array(list(every.values()))
        if current.subject_dof == self.of_part(name, values).subject_dof:
            return parts, values._replace(shared=shared)
        parts = replace(parts, scales=SubjectScales(current.subject_dof, name) if current.subject_dof else ALIKE)
        return parts, parts.first_values(n_subjects, shared)

    def without(self, values: Variances, places: list[int]) -> tuple["Parts", Variances]:
        """The parts and their values, less some parameters."""
        kept = tuple(parameter for place, parameter in enumerate(self.parameters) if place not in places)
        return replace(self, parameters=kept), values._replace(shared=np.delete(values.shared, places))

    def first_values(self, n_subjects: int, shared: Array | None = None) -> Variances:
        """The given shared values, or else `first` or the priors' centres, with one noise variance for all subjects."""
        shared = np.array(self.first or self.centre) if shared is None else shared
        return Variances(shared, np.zeros(n_subjects * bool(self.scales)))

    def labels(self, predictors: list[str]) -> list[str]:
        """The parameters' names in tables, such as "slope[x]"."""
        return [
            f"{own.name}[{predictors[own.column - 1] if place in self.effects else own.column}]"
            if own.column
            else own.name
            for place, own in enumerate(self.parameters)
        ]

    @cached_property
    def process_places(self) -> list[int]:
        """Where the share and the range of a `Process` stand."""
        return [place for place, own in enumerate(self.parameters) if isinstance(PARTS.get(own.part), Process)]

    @cached_property
    def scale_places(self) -> list[int]:
        """Where the parameters of a `NoiseScale` stand."""
        return [place for place, own in enumerate(self.parameters) if isinstance(PARTS.get(own.part), NoiseScale)]

    @cached_property
    def effects(self) -> dict[int, Effect]:
        """The effect of each parameter that is the variance of one, by its place."""
        parts = ((place, own.name, PARTS.get(own.part)) for place, own in enumerate(self.parameters))
        return {place: part.effects[name] for place, name, part in parts if isinstance(part, Effects)}

    def effect_places(self, tier: Tier, sloped: bool | None = None) -> list[int]:
        """Where those of a tier stand: all of them, or those with or without a predictor."""
        own = (place for place, effect in self.effects.items() if effect.tier == tier)
        return [place for place in own if sloped in (None, self.parameters[place].column > 0)]

    @cached_property
    def scale_functions(self) -> list[int]:
        """The basis function that each of the `scale_places` multiplies."""
        return [self.parameters[place].column for place in self.scale_places]

    def layout(self, tier: Tier, n_basis: int) -> Layout:
        """The effects of a subject or a day, in the order of their parameters."""
        if (tier, n_basis) not in self._layouts:
            entries = [
                (place, self.parameters[place].column, function)
                for place in self.effect_places(tier)
                for function in range(n_basis)[self.effects[place].functions]
            ]
            self._layouts[tier, n_basis] = Layout(*np.array(entries, dtype=int).reshape(-1, 3).T)
        return self._layouts[tier, n_basis]

    def sd(self, tier: Tier, n_basis: int, shared: Any, xp: ModuleType = np) -> Any:
        """Each such effect's SD over sigma, for values (..., d). A curve may be as rough as Brownian motion."""
        place, _, function = self.layout(tier, n_basis)
        return xp.exp(shared[..., place] / 2) * decay(function, 1)

    def curve_covariance(self, tier: Tier, basis: Basis, shared: Array) -> Array:
        """That (..., K, K) of the level and the curve of a subject or a day over sigma^2, without the components."""
        _, column, function = self.layout(tier, basis.size)
        root = basis.ordering[:, function] * (self.sd(tier, basis.size, shared) * (column == 0))[..., None, :]
        return root @ root.mT

    @cached_property
    def centre(self) -> Array:
        """The centre of each parameter's prior."""
        return np.array([parameter.centre for parameter in self.parameters])

    @cached_property
    def width(self) -> Array:
        """The width of each parameter's prior."""
        return np.array([parameter.width for parameter in self.parameters])

    def log_prior(self, values: Variances) -> float:
        """The log density of all the parameters."""
        z = (values.shared - self.centre) / self.width
        shared = np.log(2 / np.pi / self.width) - np.logaddexp(z, -z)
        return float(shared.sum() + self.scales.log_prior(values.subjects).sum())

    def prior_gradient(self, values: Variances) -> Variances:
        """The gradient of `log_prior`."""
        shared = -np.tanh((values.shared - self.centre) / self.width) / self.width
        return Variances(shared, self.scales.gradient(values.subjects))

    def prior_curvature(self, shared: Array) -> Array:
        """Minus the second derivative of `log_prior` in each shared parameter."""
        return (1 - np.tanh((shared - self.centre) / self.width) ** 2) / self.width**2

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Independent draws (n, d) of the shared parameters from their prior."""
        return self.centre + self.width * np.log(np.tan(np.pi / 2 * rng.random((n, len(self.parameters)))))

    @cached_property
    def _layouts(self) -> dict[tuple[Tier, int], Layout]:
        return {}


NO_PARTS = Parts()
