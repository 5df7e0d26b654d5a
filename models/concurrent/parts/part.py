"""What a part of the residual declares, and the three kinds that it can be of.

A declaration holds no algebra. That is written once for each kind, in `covariance/`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from ...parameters import Parameter
from ..panel import Tier
from .screen import Screen


class PartValues(NamedTuple):
    """What one part has: its parameters, each with its value, and the `SubjectScales.dof` if it sets that."""

    parameters: Mapping[Parameter, float] = {}
    subject_dof: float = 0.0

    def value(self, name: str) -> float:
        """That of the first parameter of this name, on its natural scale."""
        return next(float(own.value(x)) for own, x in self.parameters.items() if own.name == name)

    def columns(self, *names: str) -> list[int]:
        """The distinct columns of the parameters with these names, in rising order."""
        return sorted({own.column for own in self.parameters if own.name in names})


class Part(ABC):
    """A piece of the residual. `retested` says that a sample of the subjects can be too small to show it."""

    retested = False

    @abstractmethod
    def review(self, screen: Screen, current: PartValues) -> PartValues:
        """Its test: what it should have in the next fit, given what it has. New parameters come with first values."""

    @abstractmethod
    def words(self, current: PartValues, predictors: list[str], span: float) -> str:
        """What the summary says of it. `span` is the length of the domain."""


class Effect(NamedTuple):
    """A normal effect of each subject or day, whose variance over sigma^2 is the parameter of the same name.

    It multiplies some basis functions, in order of roughness. If the parameter's `column` is not 0, it also multiplies
    that predictor's deviation from the subject's own mean.

    Attributes:
        label: Its row in `Fit.residual_parts`.
        optional: Whether it is dropped where a sample of many subjects shows it to be idle.
    """

    tier: Tier
    functions: slice
    label: str
    optional: bool = False


class Effects(Part):
    """Columns with normal effects at a tier."""

    effects: ClassVar[dict[str, Effect]]


class Process(Part):
    """A share of the noise is a stationary Markov process within each day: an Ornstein-Uhlenbeck process.

    Its two parameters are the logit of that share and the log of its range, as a share of the domain.
    """

    label: str


class NoiseScale(Part):
    """A factor on the noise's variance: s_i^2 for each subject, and h(t)^2 over time.

    Its parameters are the coefficients of log h(t)^2, each on the basis function that is its `column`.
    """

    subject_label: str
    time_label: str
