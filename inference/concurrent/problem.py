"""From encoded rows to what an engine needs: a design, a basis, a likelihood, statistics and a prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from ...data.blocks import Blocks
from ...data.design import Design, learn_design
from ...data.formula.encoding import Encoder
from ...data.formula.parsing import display
from ...data.moments import Moments
from ...data.rows import Rows, Source
from ...data.terms import Pool
from ...data.time.axis import TimeAxis
from ...models.basis import ORDER, Basis
from ...models.concurrent import NO_PARTS, Panel, Panels, Parts, Prior, Variances
from ...models.concurrent.prior import adaptive_prior, published_prior
from ...models.concurrent.response import on_family_scale
from ...models.families.catalogue import FAMILIES
from ...models.parameters import Parameter
from ...models.spike_slab import UnitVariance
from ...support.arrays import Array
from ...support.choices import FamilyName
from ...support.errors import DataError
from ...support.inputs import Time
from ...support.limits import require_memory
from .likelihood.approximate import ApproximateLikelihood
from .likelihood.normal import NORMAL, Likelihood
from .specification import Settings
from .statistics import CachedSums, RowStatistics, Statistics

LEAST_SUBJECTS = 3
# The factor on the prior variance of the intercept's level, where subjects have levels.
_VAGUE = 1000.0
_NO_COORDINATES = np.empty(0, dtype=int)


@dataclass(frozen=True)
class Problem:
    """Training rows with everything learnt from them before an engine runs."""

    settings: Settings
    blocks: Blocks
    design: Design
    moments: Moments
    basis: Basis
    likelihood: Likelihood

    @classmethod
    def of(cls, settings: Settings, encoder: Encoder, rows: Source, basis: Basis) -> "Problem":
        """Learn the design from the rows, standardised as the settings ask."""
        design, moments = learn_design(
            encoder,
            rows,
            standardize=settings.standardize,
            between=settings.between,
            intercept=settings.intercept,
            scale_response=settings.adaptive,
            policy=settings.policy,
        )
        blocks, family = Blocks(rows, settings.policy), FAMILIES[settings.family]
        parameters = family.parameters
        if callable(parameters):
            parameters = parameters(np.unique(np.concatenate([np.unique(block.y) for block in blocks])))
        return cls(
            settings,
            blocks,
            on_family_scale(design, blocks),
            moments,
            basis,
            likelihood_of(settings.family, parameters),
        )

    @property
    def rows(self) -> Source:
        """The rows, in the table's order."""
        return self.blocks.source

    @cached_property
    def panels(self) -> Panels:
        """The rows on the model's scale, by whole subjects."""
        return Panels(self.blocks, self.design, self.moments, self.basis, len(self.rows.time))

    @cached_property
    def metric(self) -> Array:
        """The mean (K, K) of the basis' outer product over the observed times."""
        theta = self.basis(time_quantiles(self.rows))
        return theta.T @ theta / len(theta)

    @cached_property
    def sample(self) -> "Problem | None":
        """A share of many rows, on which parts and starting values are found cheaply. None for the paper's model."""
        if self.settings.papers_model or self.blocks.sample is None:
            return None
        chosen, blocks = self.blocks.sample
        return replace(self, blocks=blocks, moments=self.moments.of_subjects(chosen))

    @property
    def narrow_spike(self) -> float:
        """The v0 that stands for a point mass where a density is needed: a tenth of a standard error."""
        return 0.01 / len(self.rows.time)

    def statistics(
        self, parts: Parts, values: Variances, coordinates: Array = _NO_COORDINATES, panels: Panels | None = None
    ) -> Statistics:
        """Those of the rows under these parts, with the sums of `coordinates` at hand.

        `panels` bring the pseudo-observations of a family other than the Gaussian.
        """
        if not parts and self.likelihood.exact:
            return self.summaries
        return RowStatistics(panels or self.panels, self.likelihood, parts, values, coordinates)

    @cached_property
    def summaries(self) -> CachedSums:
        """The statistics of the paper's model, built once if memory allows."""
        n, width, size = len(self.rows.labels), len(self.design.columns), self.basis.size
        table = width * min(width * 4 * size, len(self.rows.time))
        require_memory(
            8.0 * (2 * table + n * size * (4 * width + 8 * size)),
            f"The summaries of {n:,} subjects and {width:,} columns",
            "Lower n_basis, set between=False, or use fewer predictors or subjects.",
        )
        return CachedSums(self.design, self.basis, self.rows, self.moments)

    def prior(self, v0: float, parts: Parts = NO_PARTS) -> Prior:
        """The prior at this spike variance.

        Where subjects have a level of their own, effects between subjects are on its scale, not on the noise's. And the
        response's mean is then uncertain, though centring has made it look like zero.
        """
        settings, design, size = self.settings, self.design, self.basis.size
        terms = design.terms.values()
        kept = np.array([own.form == "intercept" or own.name in settings.keep or not settings.select for own in terms])
        if not settings.adaptive:
            return published_prior(design.column_term, size, v0, settings.v1, kept)
        pool = np.array([get_args(Pool).index(term.pool) for term in terms])
        constants = settings.constants._replace(slab_scale=settings.constants.slab_scale * np.sqrt(design.link_noise))
        prior = adaptive_prior(design.column_term, size, v0, kept, pool, constants, self.basis.periodic)
        prior = prior.with_shares(design.prior_shares).with_unoffered(_unoffered(design))
        if not self.likelihood.exact:
            prior = replace(prior, noise=UnitVariance())
        elif not parts:
            return prior
        assert design.between_share is not None
        ratio = float(np.clip(1 / max(1 - design.between_share[0], 1e-4) - 1, 1.0, None))
        few = max(1.0, settings.policy.wide_slab_subjects / len(self.rows.labels))
        factors = np.where(design.mostly_between, ratio * few, 1.0)
        factors[0] = _VAGUE * max(ratio * design.link_noise, 1.0)
        return prior.with_wider_levels(factors)

    def squared_errors(self, rows: Source, coefficients: Array) -> Array:
        """The weighted sum of squared errors on other subjects' rows, for each of several coefficient vectors."""
        design, basis, moments = self.design, self.basis, Moments.of(rows)

        def total(chunk: Rows) -> Array:
            panel = Panel(chunk, design, moments, basis)
            return np.square([panel.residuals(b) for b in coefficients]) @ panel.observed.weights[:, 0]

        return np.sum(list(rows.map(total)), axis=0) * design.response_scale**2


def _unoffered(design: Design) -> Array:
    """For each pool: how many more terms it would have, if the tests had offered that shape for every predictor."""
    offered = [term.pool for term in design.terms.values() if term.factors in design.encoder.formula.offered]
    tested = sum(term.pool == "predictors" and term.form != "intercept" for term in design.terms.values())
    return np.array([max(tested - offered.count(pool), 0) * (pool in offered) for pool in get_args(Pool)])


def likelihood_of(family: FamilyName, parameters: tuple[Parameter, ...]) -> Likelihood:
    """A family bound to the parameters that its data gave it."""
    return NORMAL if FAMILIES[family].exact else ApproximateLikelihood(family, parameters)


def time_quantiles(rows: Source) -> Array:
    """100 evenly spaced quantiles of the observed times."""
    return np.quantile(rows.time, (np.arange(100) + 0.5) / 100)


def check_rows(
    settings: Settings, encoder: Encoder, rows: Source, domain: tuple[Time, Time] | None
) -> tuple[tuple[float, float], int]:
    """Refuse rows that cannot support the model. Returns the domain and the number of distinct times."""
    if len(rows.labels) < LEAST_SUBJECTS:
        raise DataError(
            f"Too few subjects: column {encoder.id!r} has {len(rows.labels)} with complete rows, and a fit needs at "
            f"least {LEAST_SUBJECTS}. Check that id names the subject column, or treat each day as a subject."
        )
    name, times = display(encoder.formula.time), np.unique(rows.time)
    if settings.period is not None:
        cycle = _cycle(settings.period, encoder.axis, times, domain)
        times = cycle[0] + settings.period * np.unique(((times - cycle[0]) / settings.period % 1).round(9) % 1)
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
    size = max((own for own in settings.n_basis or () if own <= len(times)), default=settings.n_components or 0)
    require_memory(  # the products of the basis functions, and each subject's
        8.0 * min(size, len(times)) ** 2 * (12 * min(size, len(times)) + 8 * len(rows.labels)),
        f"A basis of {size:,} functions",
        "Lower n_basis; 10 to 30 suit nearly all data.",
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
    if settings.period is not None:
        return cycle, len(times)
    if domain is None:
        return (float(times[0]), float(times[-1])), len(times)
    low, high = encoder.axis.given(domain, "domain").tolist()
    text = encoder.axis.text
    if times[0] < low or times[-1] > high:
        raise DataError(
            f"The domain from {text(low)} to {text(high)} does not hold the observed {name!r}, from {text(times[0])} "
            f"to {text(times[-1])}. Widen it, or drop the rows outside it first."
        )
    return (low, high), len(times)


def _cycle(period: float, axis: TimeAxis, times: Array, domain: tuple[Time, Time] | None) -> tuple[float, float]:
    """The cycle that the curves are given on: the domain if there is one, or else one that starts at a round time."""
    if domain is not None:
        first, last = axis.given(domain, "domain").tolist()
        if not np.isclose((last - first) or (24 * (axis.rule == "clock")), period):
            raise DataError(
                f"With period={period:g}, the domain must be one cycle long. Leave it out, or change its end."
            )
        return first, first + period
    first = axis.day_start if axis.rule == "clock" else float(times[0] // period * period)
    if axis.rule == "calendar" or first + period < times[-1] <= times[0] + period:
        first = float(times[0])
    return first, first + period
