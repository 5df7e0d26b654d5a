"""A fitted model as functions of time, in the data's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import Array
from ...data.design import Design
from ...data.encoding import INTERCEPT
from ...data.errors import DataError
from ...data.formula import display
from ...data.time_axis import TimeAxis
from ...models.basis import Basis
from .estimate import Estimate
from .fpca import principal_components


class Curve(NamedTuple):
    """offset + weights @ b[coordinates], at T times."""

    coordinates: Array
    weights: Array
    offset: Array

    def at(self, coefficients: Array) -> Array:
        """(..., T) for coefficients (..., n)."""
        return self.offset + coefficients[..., self.coordinates] @ self.weights.T


@dataclass(frozen=True)
class FittedModel:
    design: Design
    basis: Basis
    estimate: Estimate

    @property
    def axis(self) -> TimeAxis:
        return self.design.encoder.axis

    @cached_property
    def components(self) -> tuple[Array, Array]:
        """Eigenvalues (Q,) and eigenfunctions' coefficients (K, Q), for the standardised response."""
        return principal_components(self.basis, self.estimate.residual_cov, self.estimate.n_components)

    @property
    def loadings(self) -> Array:
        """(K, Q) the components scaled for standard normal scores."""
        eigenvalues, coefficients = self.components
        return coefficients * np.sqrt(eigenvalues)

    def outside(self, t: Array) -> Array:
        """The positions of the times that lie outside the domain by more than rounding."""
        slack = 1e-9 * self.basis.length
        return np.flatnonzero(~((t >= self.basis.domain[0] - slack) & (t <= self.basis.domain[1] + slack)))

    def domain_error(self, time: float, where: str) -> DataError:
        low, high = map(self.axis.text, self.basis.domain)
        return DataError(
            f"{display(self.design.encoder.formula.time)!r} is {self.axis.text(time)} {where}, outside the fitted "
            f"domain from {low} to {high}. Leave such times out, or fit again with a wider domain."
        )

    def times(self, t: Any) -> Array:
        """Times that a user gave, checked; by default a grid over the domain."""
        if t is None:
            return self.basis.grid()
        times = self.axis.given(t, "t")
        if len(outside := self.outside(times)):
            raise self.domain_error(times[outside[0]], "in t")
        return times

    def curves(self, t: Array, scale: str = "raw", support: Array | None = None) -> dict[str, Curve]:
        """The coefficient function of every column.

        On the raw scale, the intercept is the mean response when every predictor is zero. On the standardised
        scale, it is the mean response at the predictors' centres. It reads the coefficients in `support`, by
        default the posterior's.
        """
        design, size = self.design, self.basis.size
        theta, zero = design.response_scale * self.basis(t), np.zeros(len(t))
        centre, unit = design.units(t)
        gain = 1 / unit if scale == "raw" else np.broadcast_to(design.column_sd, unit.shape)
        curves = {
            name: Curve(k * size + np.arange(size), theta * gain[:, [k]], zero) for k, name in enumerate(design.columns)
        }
        if not (design.intercept or design.scaling.centre.any()):
            return curves
        share = -centre / unit if scale == "raw" else np.zeros(unit.shape)
        share[:, : int(design.intercept)] = 1.0
        support = self.estimate.coefficients.support if support is None else support
        intercept = Curve(support, share[:, support // size] * theta[:, support % size], design.response_centre(t))
        return {INTERCEPT: intercept} | {name: curve for name, curve in curves.items() if name != INTERCEPT}

    def mean_and_sd(self, curve: Curve) -> tuple[Array, Array]:
        posterior = self.estimate.coefficients
        return curve.at(posterior.mean), posterior.sd(curve.coordinates, curve.weights)

    def band(self, curve: Curve, tail: float) -> tuple[Array, Array, Array]:
        """The posterior mean with its lower and upper limits.

        A term that is almost surely out has quantiles of zero and a mean just off it; the band then reaches the mean.
        """
        posterior = self.estimate.coefficients
        estimate = curve.at(posterior.mean)
        lower, upper = curve.offset + posterior.band(curve.coordinates, curve.weights, tail)
        return estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)
