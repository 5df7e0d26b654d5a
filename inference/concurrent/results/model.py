"""A fitted model as functions of time, in the data's units."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ....data.design import Design
from ....data.formula.encoding import INTERCEPT
from ....data.formula.parsing import display
from ....data.moments import Moments
from ....data.rows import Rows
from ....data.time.axis import TimeAxis
from ....models.basis import Basis
from ....models.concurrent import Covariance, Panel
from ....models.families.catalogue import FAMILIES
from ....models.families.family import Family
from ....models.parameters import LIKELIHOOD
from ....support.arrays import Array
from ....support.choices import Scale
from ....support.errors import DataError
from ....support.inputs import Times
from ...posterior import Gaussians, Posterior, Widened
from ..estimate import Estimate, Samples, covariance_of
from ..fpca import principal_components
from ..likelihood.normal import Likelihood
from ..likelihood.smearing import Smearing
from ..problem import Problem, likelihood_of

_LEAST_SHARE = 0.01


class Curve(NamedTuple):
    """A function of the coefficients b at T times: `offset + weights @ b[coordinates]`."""

    coordinates: Array
    weights: Array
    offset: Array

    @classmethod
    def sum(cls, parts: Iterable[tuple[Array | float, "Curve"]]) -> "Curve":
        """The sum of curves at the same times, each with a factor, which may be one for each time."""
        parts = list(parts)
        coordinates = np.unique(np.concatenate([curve.coordinates for _, curve in parts]))
        offset = np.sum([factor * curve.offset for factor, curve in parts], axis=0)
        weights = np.zeros((len(offset), len(coordinates)))
        for factor, curve in parts:
            weights[:, np.searchsorted(coordinates, curve.coordinates)] += np.reshape(factor, (-1, 1)) * curve.weights
        return cls(coordinates, weights, offset)

    def at(self, coefficients: Array) -> Array:
        """The (..., T) values for coefficients of shape (..., n)."""
        return self.offset + coefficients[..., self.coordinates] @ self.weights.T

    def of(self, draws: Array, support: Array) -> Array:
        """The same for draws (..., u) of the coefficients in `support`, with all the others at zero."""
        _, place, column = np.intersect1d(support, self.coordinates, assume_unique=True, return_indices=True)
        return self.offset + draws[..., place] @ self.weights[:, column].T

    def averaged(self) -> "Curve":
        """The mean over its times, as a curve at one time."""
        return Curve(self.coordinates, self.weights.mean(axis=0, keepdims=True), self.offset.mean(keepdims=True))


@dataclass(frozen=True)
class FittedModel:
    """An engine's estimate, with the design and the basis that give it names and units.

    Attributes:
        given_components: How many components were asked for, where the residual has further parts.
        noise_scales: The mean of s_i and of its square over the subjects, where their noise differs.
        observed_covariance: That of the fitted subjects' curves, where the residual has further parts. The parts'
            curves have a fixed kernel, whose own principal components would say nothing about the data.
        smearing: Under the log link, how the mean grows with the variance of the effects.
        band_widening: A factor on each column's bands, where the subjects disagree more than the model allows.
    """

    design: Design
    basis: Basis
    estimate: Estimate
    given_components: int | None = None
    noise_scales: tuple[float, float] = (1.0, 1.0)
    observed_covariance: Array | None = None
    smearing: Smearing | None = None
    band_widening: Array | None = None

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "FittedModel":
        """Wrap the estimate of a problem."""
        settings, scales = problem.settings, (1.0, 1.0)
        if estimate.parts.scales:
            weight = estimate.parts.scales.posterior_dof(problem.moments.counts)
            variances = np.exp(estimate.variances.subjects) * weight / (weight - 2)  # from modes to means
            scales = float(np.sqrt(variances).mean()), float(variances.mean())
        return cls(problem.design, problem.basis, estimate, None if settings.parts else settings.n_components, scales)

    @property
    def axis(self) -> TimeAxis:
        """The conversion between the data's times and the model's numbers."""
        return self.design.encoder.axis

    def panel(self, rows: Rows, moments: Moments) -> Panel:
        """Rows on the model's scale."""
        return Panel(rows, self.design, moments, self.basis)

    @property
    def family(self) -> Family:
        """The distribution of the response."""
        return FAMILIES[self.design.encoder.formula.outcome.family]

    @property
    def has_counts(self) -> bool:
        """Whether the response is a whole number that can pass 1."""
        binary = self.family.events and self.design.encoder.formula.outcome.trials is None
        return self.family.discrete and not binary

    @cached_property
    def likelihood(self) -> Likelihood:
        """The family with the parameters that it was fitted with."""
        parameters = tuple(own for own in self.estimate.parts.parameters if own.part == LIKELIHOOD)
        return likelihood_of(self.design.encoder.formula.outcome.family, parameters)

    @cached_property
    def covariance(self) -> Covariance:
        """That of the whole residual, at the estimate."""
        return covariance_of(self.estimate, self.basis)

    def settled(self, panel: Panel) -> Panel:
        """The panel with the pseudo-observations that it has at the estimate."""
        return self.likelihood.settled(panel, self.covariance, self.estimate.coefficients.mean)

    def family_values(self, shared: Array) -> dict[str, Array]:
        """The family's own parameters by name, at values (..., d) of the shared ones. A scale has y's units."""
        values = np.moveaxis(self.likelihood.phi(shared), -1, 0)
        if self.family.additive and len(values):
            values[0] = self.design.response_scale * np.sqrt(values[0])
        return {parameter.name: own for parameter, own in zip(self.likelihood.parameters, values, strict=True)}

    def noise_profile(self, t: Array, shared: Array) -> Array:
        """The variance (..., T) of the noise and the serial process together over sigma^2, averaged over subjects.

        For Student's t it is the squared scale, and under a link zero.
        """
        parts = self.estimate.parts
        shapes = self.basis(t) @ self.basis.ordering[:, parts.scale_functions]
        typical = self.noise_scales[1] * self.likelihood.noise_variance(shared)[..., None]
        return typical * np.exp(np.take(shared, parts.scale_places, axis=-1) @ shapes.T)

    def white_share(self, shared: Array) -> Array:
        """The variance of the white noise alone over sigma^2, averaged over subjects and the domain."""
        white = expit(-np.take(shared, self.estimate.parts.process_places[:1], axis=-1)).prod(axis=-1)
        return white * self.noise_profile(self.basis.grid(), shared).mean(axis=-1)

    def sigma_and_covariance(self, samples: Samples) -> tuple[Array, Array]:
        """At each draw, the white noise's SD and the covariance (K, K) of a subject's curve, in the data's units."""
        unit, noise = self.design.response_scale, samples.noise_variance
        own = noise[..., None, None] * self.estimate.parts.curve_covariance("subject", self.basis, samples.shared)
        sigma = unit * np.sqrt(noise * self.white_share(samples.shared))
        return sigma, unit**2 * samples.components @ samples.components.mT + unit**2 * own

    @cached_property
    def subject_covariance(self) -> Array:
        """That (K, K) of the coefficients of a subject's whole curve, as it is reported."""
        if self.observed_covariance is not None:
            return self.observed_covariance
        own = self.estimate.parts.curve_covariance("subject", self.basis, self.estimate.variances.shared)
        return self.estimate.residual_cov + self.estimate.noise_variance * own

    @cached_property
    def n_components(self) -> int:
        """How many principal components of the subjects' curves are reported."""
        if not self.estimate.parts:
            return self.estimate.n_components
        if self.given_components is not None:
            return self.given_components
        eigenvalues = principal_components(self.basis, self.subject_covariance, self.basis.size)[0]
        return int((eigenvalues > _LEAST_SHARE * eigenvalues.sum()).sum())

    @cached_property
    def components(self) -> tuple[Array, Array]:
        """Eigenvalues (Q,) and eigenfunctions' coefficients (K, Q), for the standardised response."""
        return principal_components(self.basis, self.subject_covariance, self.n_components)

    def scores(self, curves: Array) -> Array:
        """The (I, Q) standard normal scores on the reported components of curves with these coefficients (I, K)."""
        eigenvalues, functions = self.components
        return curves @ self.basis.gram() @ functions * self.basis.length / np.sqrt(np.maximum(eigenvalues, 1e-300))

    @cached_property
    def loadings(self) -> Array:
        """The reported components' (K, Q) coefficients, scaled for standard normal scores."""
        eigenvalues, coefficients = self.components
        return coefficients * np.sqrt(eigenvalues)

    def outside(self, t: Array) -> Array:
        """The positions of the times that lie outside the domain by more than rounding."""
        t, slack = self.basis.wrapped(t), 1e-9 * self.basis.length
        return np.flatnonzero(~((t >= self.basis.domain[0] - slack) & (t <= self.basis.domain[1] + slack)))

    def domain_error(self, time: float, where: str) -> DataError:
        """The error for a time outside the domain. `where` says where the user gave it."""
        low, high = map(self.axis.text, self.basis.domain)
        return DataError(
            f"{display(self.design.encoder.formula.time)!r} is {self.axis.text(time)} {where}, outside the fitted "
            f"domain from {low} to {high}. Leave such times out, or fit again with a wider domain."
        )

    def times(self, t: Times | None) -> Array:
        """Times that a user gave, checked; by default a grid over the domain."""
        if t is None:
            return self.basis.grid()
        times = self.axis.given(t, "t")
        if len(outside := self.outside(times)):
            raise self.domain_error(times[outside[0]], "in t")
        return times

    def curves(self, t: Array, scale: Scale = "raw", support: Array | None = None) -> dict[str, Curve]:
        """The coefficient functions that are reported: one for each column, or for all the columns of a shape.

        On the raw scale, the intercept is the mean response when every predictor is zero. On the standardised
        scale, it is the mean response at the predictors' centres. It reads the coefficients in `support`, by
        default the posterior's.
        """
        design, columns = self.design, self.column_curves(t)
        curves = self._intercept(t, scale, support, columns.pop(INTERCEPT, None))
        per_sd = dict(zip(design.columns, design.written_sd(t).T, strict=True)) if scale == "standardized" else {}
        for term in (term for term in design.terms.values() if term.form != "intercept"):
            for name in () if term.shaped else term.columns:
                curves[name] = Curve.sum([(per_sd[name], columns[name])]) if per_sd else columns[name]
            for name in term.functions if term.shaped else ():
                shape = design.encoder.shape(term.shape)
                weights = shape.headline * (shape.sd if per_sd else 1.0)
                curves[name] = Curve.sum(
                    (weights[k], columns[own]) for own, (of, k) in term.shaped.items() if of == name
                )
        return curves

    def column_curves(self, t: Array) -> dict[str, Curve]:
        """The function of each column per unit, in the formula's coding.

        Any intercept is only what the recoding of the columns adds to it.
        """
        design, size = self.design, self.basis.size
        theta, zero, unit = design.response_scale * self.basis(t), np.zeros(len(t)), design.units(t)[1]
        parts = defaultdict(list)
        for k in range(int(design.intercept), len(design.columns)):
            for name, weight in design.as_written(k):
                parts[name].append(Curve(k * size + np.arange(size), theta * (weight / unit[:, [k]]), zero))
        return {name: own[0] if len(own) == 1 else Curve.sum((1.0, one) for one in own) for name, own in parts.items()}

    def _intercept(self, t: Array, scale: Scale, support: Array | None, shift: Curve | None) -> dict[str, Curve]:
        design, size = self.design, self.basis.size
        if not (design.intercept or design.scaling.centre.any()):
            return {}
        centre, unit = design.units(t)
        share = -centre / unit if scale == "raw" else np.zeros(unit.shape)
        share[:, : int(design.intercept)] = 1.0
        support = self.estimate.coefficients.support if support is None else support
        weights = share[:, support // size] * design.response_scale * self.basis(t)[:, support % size]
        curve = Curve(support, weights, design.response_centre(t))
        return {INTERCEPT: curve if shift is None or scale != "raw" else Curve.sum([(1.0, curve), (1.0, shift)])}

    def mean_and_sd(self, curve: Curve) -> tuple[Array, Array]:
        """A curve's posterior mean and standard deviation at each of its times."""
        posterior = self.estimate.coefficients
        return curve.at(posterior.mean), posterior.sd(curve.coordinates, curve.weights)

    @cached_property
    def banded(self) -> Posterior:
        """The distribution that the default bands come from."""
        return self.widened(self.estimate.coefficients)

    def widened(self, posterior: Posterior) -> Posterior:
        """A distribution with the errors that the default bands allow for."""
        if self.band_widening is None or not isinstance(posterior, Gaussians):
            return posterior
        factors = self.band_widening[posterior.support // self.basis.size]
        return Widened(posterior.size, posterior.support, posterior, factors)

    def band(self, curve: Curve, tail: float, posterior: Posterior | None = None) -> tuple[Array, Array, Array]:
        """The posterior mean with its lower and upper limits, by the default bands or another distribution.

        A term that is almost surely out has quantiles of zero and a mean just off them.
        """
        posterior = posterior or self.banded
        estimate = curve.at(posterior.mean)
        lower, upper = curve.offset + posterior.band(curve.coordinates, curve.weights, tail)
        return estimate, lower, upper
