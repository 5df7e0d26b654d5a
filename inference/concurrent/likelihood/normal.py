"""What the engines and the results ask of a response's distribution, with the answers for a Gaussian one."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....models.concurrent import Covariance, Panel, Panels, Variances, Whitener
from ....models.concurrent.covariance.conditioning import forecast
from ....models.families.catalogue import FAMILIES
from ....models.families.family import Family
from ....models.parameters import Parameter, values_at
from ....support.arrays import Array
from ....support.choices import FamilyName
from ...linalg import inverse_roots
from ..components import score_precisions
from ..estimate import Estimate, Samples

_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class Likelihood:
    """A family, with the parameters that these data give it. They lead the vector of the shared parameters.

    It turns rows into normal pseudo-observations, on which every engine then works. A Gaussian response's are its rows,
    and the methods here are for that case. `ApproximateLikelihood` has them for every other family.

    All is on the model's scale unless it says otherwise, and a `Covariance` includes the components.
    """

    name: FamilyName
    parameters: tuple[Parameter, ...] = ()

    @property
    def family(self) -> Family:
        """Its record, which is looked up since a record of functions cannot be pickled."""
        return FAMILIES[self.name]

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

    def started(self, panels: Panels) -> Panels:
        """The panels with rough pseudo-observations, from their rows alone."""
        return panels

    def settled(self, panel: Panel, covariance: Covariance, coefficients: Array) -> Panel:
        """The panel with the best pseudo-observations for these parameters."""
        return panel

    def settled_at(self, panels: Panels, estimate: Estimate, values: Variances | None = None) -> Panels:
        """The same for all the subjects, at an estimate or with other values of its variances."""
        return panels

    def noise_variance(self, shared: Array) -> Array:
        """The variance or squared scale (...,) of a noise that adds to the linear predictor, over sigma^2."""
        return np.ones(shared.shape[:-1])

    def normal_residuals(self, whitener: Whitener, z: Array, seed: int) -> Array:
        """Residuals that are standard normal if the model is right, from the whitened ones of a settled panel."""
        return z

    def fitted(self, panel: Panel, covariance: Covariance, coefficients: Array, seed: int) -> tuple[Array, Array]:
        """The fitted values of a settled panel, with the subjects' and the days' effects, and the residuals to show.

        Both are in the data's units.
        """
        seen = panel.residuals(coefficients)[:, None]
        left = panel.design.response_scale * forecast(covariance, panel, seen, panel, seen, process=False).columns[:, 0]
        return panel.rows.y - left, left

    def responses(self, panel: Panel, shared: Array, eta: Array, rng: np.random.Generator) -> Array:
        """New responses, from draws (n, N) of the linear predictor with any normal noise, and (n, d) of `shared`."""
        return eta

    def subject_log_likelihood(
        self, panel: Panel, estimate: Estimate, draws: Samples, rng: np.random.Generator
    ) -> Array:
        """That (n, I) of the subjects of a settled panel at `flat` draws, with all their effects integrated out."""
        x, subjects, count = panel.expanded(estimate.coefficients.support), panel.subjects, draws.components.shape[-1]
        cells, by_run = max(len(panel), len(subjects) * panel.basis.size * count), []
        for run in runs(draws.shared, max(_BATCH_CELLS // cells, 1)):
            variance, shared = draws.noise_variance[run, None], draws.shared[run.start]
            # A subject's noise variance is held at its estimate, while under the guide it follows sigma^2.
            shift = 0.0 if draws.are_of_guide else np.log(estimate.noise_variance / variance[0])
            values = Variances(shared, estimate.variances.subjects + shift)
            whitener = Whitener(Covariance(estimate.parts, values), panel)
            loadings = draws.components[run] / np.sqrt(variance[..., None])
            residuals = panel.target[:, None] - x @ draws.coefficients[run].T
            theta, whitened = np.hsplit(whitener.whiten(np.hstack([panel.theta, residuals])), [panel.basis.size])
            linear = subjects.gram(theta, whitened).transpose(2, 0, 1) @ loadings
            precisions = score_precisions(subjects.gram(theta, theta), loadings, 1.0)
            stack = precisions.reshape(len(loadings) * len(subjects), count, count)
            roots = inverse_roots(stack)[0].reshape(precisions.shape)
            squares = subjects.sums(whitened**2).T - np.square(np.einsum("diqr,dir->diq", roots, linear)).sum(axis=2)
            log_det = whitener.log_det - 2 * np.log(np.einsum("diqq->diq", roots)).sum(axis=2)
            by_run.append(-(subjects.counts * np.log(2 * np.pi * variance) + log_det + squares / variance) / 2)
        return np.vstack(by_run)


NORMAL = Likelihood("gaussian")


def runs(parameters: Array, longest: int) -> Iterator[slice]:
    """Runs of draws (n, d) that have the same parameters, so that one whitening serves each."""
    starts = 1 + np.flatnonzero(np.diff(parameters, axis=0).any(axis=1))
    edges = [*np.union1d(starts, np.arange(0, len(parameters), longest)), len(parameters)]
    return (slice(start, stop) for start, stop in pairwise(edges))
