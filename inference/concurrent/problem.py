"""From encoded rows to what an engine needs: a design, a basis, summaries and a prior."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...data.arrays import Array
from ...data.design import Design, learn_design
from ...data.encoding import INTERCEPT, Encoder
from ...data.errors import DataError, unknown
from ...data.formula import display
from ...data.limits import require_memory
from ...data.moments import Moments
from ...data.rows import Rows, Source
from ...data.smoothing import even_knots
from ...models.basis import ORDER, Basis
from ...models.concurrent.prior import Prior, adaptive_prior, published_prior
from ...models.concurrent.summaries import Summaries, summarise
from ..progress import SILENT, Progress
from .estimate import Estimate
from .settings import Settings

LEAST_SUBJECTS = 3


@dataclass(frozen=True)
class Problem:
    """Training rows with everything learnt from them before an engine runs."""

    settings: Settings
    rows: Source
    design: Design
    moments: Moments
    basis: Basis

    @classmethod
    def of(
        cls, settings: Settings, encoder: Encoder, rows: Source, domain: tuple[float, float], n_basis: int
    ) -> "Problem":
        design, moments = learn_design(
            encoder,
            rows,
            standardize=settings.standardize,
            between=settings.between,
            intercept=settings.intercept,
            scale_response=settings.adaptive,
        )
        return cls(settings, rows, design, moments, _basis(settings, rows, domain, n_basis))

    def with_basis(self, n_basis: int) -> "Problem":
        if n_basis == self.basis.size:
            return self
        return replace(self, basis=_basis(self.settings, self.rows, self.basis.domain, n_basis))

    @cached_property
    def summaries(self) -> Summaries:
        n, width, size = len(self.rows.labels), len(self.design.columns), self.basis.size
        table = width * min(width * 4 * size, len(self.rows.time))
        require_memory(
            8.0 * (2 * table + n * size * (4 * width + 8 * size)),
            f"The summaries of {n:,} subjects and {width:,} columns",
            "Lower n_basis, set between=False, or use fewer predictors or subjects.",
        )
        return summarise(self.design, self.basis, self.rows, self.moments)

    def matrix(self) -> tuple[Array, Array]:
        """The standardised response (N,) and columns (N, P) of all the rows."""
        y, x = zip(*self.rows.map(partial(self.design.matrix, moments=self.moments)), strict=True)
        return np.concatenate(y), np.vstack(x)

    def prior(self, v0: float) -> Prior:
        return build_prior(self.settings, self.design, self.basis.size, v0)

    def squared_errors(self, rows: Source, coefficients: Array) -> Array:
        """(J,) the sum of squared errors on other subjects' rows, for each of J coefficient vectors."""
        design, basis, moments = self.design, self.basis, Moments.of(rows)

        def total(chunk: Rows) -> Array:
            (y, x), theta = design.matrix(chunk, moments), basis(chunk.time)
            return np.square(
                [y - np.einsum("nk,nk->n", x @ b.reshape(x.shape[1], -1), theta) for b in coefficients]
            ).sum(axis=1)

        return np.sum(list(rows.map(total)), axis=0) * design.response_scale**2


@dataclass(frozen=True)
class Task:
    """One run of an engine.

    Attributes:
        n_components: None lets `vb` choose.
        start: a structured fit of the same terms to start from.
        trace: whether the bound is wanted at every iteration.
    """

    problem: Problem
    v0: float
    n_components: int | None
    options: dict[str, Any] = field(default_factory=dict)
    start: Estimate | None = None
    progress: Progress = SILENT
    trace: bool = True


def expanded(design: Design, basis: Basis, rows: Rows, moments: Moments, support: Array) -> Array:
    """(N, u) the columns of X* for some coefficients."""
    column, index = np.divmod(support, basis.size)
    return design.matrix(rows, moments)[1][:, column] * basis(rows.time)[:, index]


def build_prior(settings: Settings, design: Design, n_basis: int, v0: float) -> Prior:
    kept = np.array([name == INTERCEPT or name in settings.keep or not settings.select for name in design.terms])
    if not settings.adaptive:
        return published_prior(design.column_term, n_basis, v0, settings.v1, kept)
    is_mean = np.array([name in design.mean_terms for name in design.terms])
    return adaptive_prior(design.column_term, n_basis, v0, kept, is_mean)


def check_rows(settings: Settings, encoder: Encoder, rows: Source) -> tuple[tuple[float, float], int]:
    """Refuse rows that cannot support the model. Returns the domain and the number of distinct times."""
    if len(rows.labels) < LEAST_SUBJECTS:
        raise DataError(
            f"Too few subjects: column {encoder.id!r} has {len(rows.labels)} with complete rows, and a fit needs at "
            f"least {LEAST_SUBJECTS}. Check that id names the subject column, or treat each day as a subject."
        )
    name, times = display(encoder.formula.time), np.unique(rows.time)
    if len(times) < ORDER:
        raise DataError(
            f"Too few distinct times: {name!r} has {len(times)}, and a cubic spline needs at least {ORDER}. "
            "Check the time column; with so few times, fit a mixed model with time as a factor."
        )
    if settings.n_basis and settings.n_basis[0] > len(times):
        raise DataError(
            f"Too few distinct times: {name!r} has {len(times)}, fewer than the {settings.n_basis[0]} basis "
            f"functions. Set n_basis to {len(times)} or less."
        )
    if not encoder.formula.intercept and (settings.intercept or settings.standardize):
        raise DataError(
            "The intercept function cannot be removed. Drop the '0' or '- 1' from the formula, or take the data as "
            "given with prior='published' and standardize=False."
        )
    if not (encoder.terms or settings.intercept):
        raise DataError(
            "The published model has no intercept, so it needs a predictor. Add one, or use the default prior."
        )
    if settings.domain is None:
        return (float(times[0]), float(times[-1])), len(times)
    low, high = encoder.axis.given(settings.domain, "domain").tolist()
    text = encoder.axis.text
    if times[0] < low or times[-1] > high:
        raise DataError(
            f"The domain from {text(low)} to {text(high)} does not hold the observed {name!r}, from {text(times[0])} "
            f"to {text(times[-1])}. Widen it, or drop the rows outside it first."
        )
    return (low, high), len(times)


def check_kept(settings: Settings, design: Design) -> None:
    for name in settings.keep:
        if name not in design.terms:
            raise unknown("term to keep", name, design.terms)


def _basis(settings: Settings, rows: Source, domain: tuple[float, float], size: int) -> Basis:
    if settings.method == "pspline":
        return Basis(domain, even_knots((0.0, 1.0), size), np.eye(size))
    if not (settings.adaptive and settings.bayesian):
        return Basis.bsplines(rows.time, size, domain)
    return Basis.bsplines(np.unique(rows.time), size, domain).ordered_by_roughness()
