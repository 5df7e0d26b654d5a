"""What the engines and the results ask of a response's distribution."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....models.concurrent.covariance.covariance import Covariance
from ....models.concurrent.covariance.whitener import Whitener
from ....models.concurrent.panel import Panel, Panels
from ....models.concurrent.parts.in_use import Variances
from ....models.families.family import Family
from ....models.parameters import Parameter, values_at
from ....support.arrays import Array
from ..estimate import Estimate, Samples


@dataclass(frozen=True)
class Likelihood(ABC):
    """A family, with the parameters that these data give it. They lead the vector of the shared parameters.

    It turns rows into normal pseudo-observations, on which every engine then works as on a Gaussian response. All is on
    the model's scale unless it says otherwise, and a `Covariance` includes the components.
    """

    family: Family
    parameters: tuple[Parameter, ...] = ()

    @property
    def exact(self) -> bool:
        """Whether the pseudo-observations are the rows themselves, so that they never have to be found again."""
        return self.family.exact

    @property
    def places(self) -> list[int]:
        """Where its parameters stand among the shared ones."""
        return list(range(len(self.parameters)))

    def phi(self, shared: Array) -> Array:
        """Their values, from those (..., d) of all the shared ones."""
        return values_at(self.parameters, shared)

    def log_density(self, panel: Panel, shared: Array, eta: Array) -> Array:
        """That of each row, at values (N, n) of the linear predictor without its offset."""
        return self.family.log_density(panel.observed, eta + panel.offset, self.phi(shared))

    @abstractmethod
    def started(self, panels: Panels) -> Panels:
        """The panels with rough pseudo-observations, from their rows alone."""

    @abstractmethod
    def settled(self, panel: Panel, covariance: Covariance, coefficients: Array) -> Panel:
        """The panel with the best pseudo-observations for these parameters."""

    @abstractmethod
    def settled_at(self, panels: Panels, estimate: Estimate, values: Variances | None = None) -> Panels:
        """The same for all the subjects, at an estimate or with other values of its variances."""

    @abstractmethod
    def noise_variance(self, shared: Array) -> Array:
        """The variance or squared scale (...,) of a noise that adds to the linear predictor, over sigma^2."""

    @abstractmethod
    def normal_residuals(self, whitener: Whitener, z: Array, seed: int) -> Array:
        """Residuals that are standard normal if the model is right, from the whitened ones of a settled panel."""

    @abstractmethod
    def fitted(self, panel: Panel, covariance: Covariance, coefficients: Array, seed: int) -> tuple[Array, Array]:
        """The fitted values of a settled panel, with the subjects' and the days' effects, and the residuals to show.

        Both are in the data's units.
        """

    @abstractmethod
    def responses(self, panel: Panel, shared: Array, eta: Array, rng: np.random.Generator) -> Array:
        """New responses, from draws (n, N) of the linear predictor plus any normal noise, and (n, d) of the parameters."""

    @abstractmethod
    def subject_log_likelihood(
        self, panel: Panel, estimate: Estimate, draws: Samples, rng: np.random.Generator
    ) -> Array:
        """That (n, I) of the subjects of a settled panel at `flat` draws, with all their effects integrated out."""


def runs(parameters: Array, longest: int) -> Iterator[slice]:
    """Runs of draws (n, d) that have the same parameters, so that one whitening serves each."""
    starts = 1 + np.flatnonzero(np.diff(parameters, axis=0).any(axis=1))
    edges = [*np.union1d(starts, np.arange(0, len(parameters), longest)), len(parameters)]
    return (slice(start, stop) for start, stop in pairwise(edges))
