"""What an engine is given."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...models.concurrent import Panels, Parts, Prior, Variances
from ...support.arrays import Array
from ...support.progress import SILENT, Progress
from ..posterior import Posterior
from .estimate import Estimate
from .part_choice import PartChoice
from .problem import Problem
from .statistics import Statistics

# Values by name, each of the type that its `Option` states.
Options = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """One run of an engine, on the standardised scale. The `Fit` around its result handles units and names.

    Attributes:
        problem: The training rows, with their design and basis.
        v0: The spike variance; zero for a point mass.
        n_components: The number of residual components. None lets an engine that starts itself choose.
        options: The options that are not left to their defaults. An engine reads its second argument instead.
        start: The fit of the engine that starts this one, if there is one.
        progress: Its `track(items, label)` draws a bar when the user wants one.
        trace: Whether the ELBO is wanted at every iteration.
        rough: Whether the result only starts another fit, so that its best model is enough.
        provisional: Whether it must find the model of a full fit, but may put off the work on its uncertainty.
    """

    problem: Problem
    v0: float
    n_components: int | None
    options: dict[str, Any] = field(default_factory=dict)
    start: Estimate | None = None
    progress: Progress = SILENT
    trace: bool = True
    rough: bool = False
    provisional: bool = False

    @cached_property
    def first_parts(self) -> tuple[Parts, Variances]:
        """The residual's parts beyond the components, and their values, as far as they are known before this run."""
        problem, n = self.problem, len(self.problem.rows.labels)
        if self.start is not None and self.start.parts:
            parts, values = self.start.parts, self.start.variances
            return parts, values if len(values.subjects) == n else parts.first_values(n, values.shared)
        if self.start is None and problem.settings.parts is None and (choice := PartChoice(problem)).surely_has_levels:
            return choice.levels()
        parts = problem.settings.parts or Parts(problem.likelihood.parameters)
        return parts, parts.first_values(n)

    @cached_property
    def panels(self) -> Panels:
        """The rows by whole subjects, with the pseudo-observations of the start."""
        problem, start = self.problem, self.start
        if start is None or len(start.residual_cov) != problem.basis.size:
            return problem.likelihood.started(problem.panels)
        return problem.likelihood.settled_at(problem.panels, start, self.first_parts[1])

    @cached_property
    def summaries(self) -> Statistics:
        """The data's sums: `X'X` as `xx_whole`, `X'y` as `xy`, `y'y` as `yy`, `n_rows`, and each subject's matrices.

        Where the residual has further parts, they are those of the rows whitened at `first_parts`. Under a family
        other than the Gaussian, they are those of the pseudo-observations, whose noise variance is 1.
        """
        return self.problem.statistics(*self.first_parts, panels=self.panels)

    @cached_property
    def prior(self) -> Prior:
        """The spike, the slab, and the priors of the noise and the components."""
        return self.problem.prior(self.v0, self.first_parts[0])

    @property
    def terms(self) -> list[str]:
        """The terms in the order of their coefficients, with any intercept first."""
        return list(self.problem.design.terms)

    @property
    def seed(self) -> int:
        """The seed from which every random choice must follow."""
        return self.problem.settings.seed

    def estimate(
        self,
        coefficients: Posterior,
        noise_variance: float,
        *,
        inclusion: ArrayLike = 1.0,
        components: Array | None = None,
        converged: bool = True,
    ) -> Estimate:
        """Build what an engine returns.

        Args:
            coefficients: A `Gaussian` or `Draws` over the P K spline coefficients, stacked by column.
            noise_variance: The estimate of sigma^2.
            inclusion: The probability of each of `terms`. By default every term is in.
            components: The (K, Q) coefficients of the residual components, for standard normal scores.
            converged: False makes `fit` warn.

        Returns:
            The estimate, from which `fit` builds the `Fit`.
        """
        inside = np.full(len(self.terms), inclusion) if np.ndim(inclusion) == 0 else np.asarray(inclusion)
        loadings = np.zeros((self.problem.basis.size, 0)) if components is None else np.asarray(components)
        return Estimate(
            coefficients=coefficients,
            probabilities=np.column_stack([1.0 - inside, inside]),
            noise_variance=float(noise_variance),
            residual_cov=loadings @ loadings.T,
            n_components=loadings.shape[-1],
            converged=bool(converged),
            parts=self.first_parts[0],
            variances=self.first_parts[1],
            variances_cov=self.start.variances_cov if self.start else None,
        )
