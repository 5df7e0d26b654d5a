"""The mean of a count over subjects and days, set by the fitted ones (in the spirit of Duan 1983).

Normal effects of variance v would multiply the mean by exp(v / 2). Real ones are often skewed, as by days of zeros, and
that factor can then be thousands of times too large. So it is exp(c(t) v / 2), with c(t) fitted to the counts.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ....models.adaptive import decay
from ....models.basis import Basis
from ....models.concurrent import TIERS, Whitener
from ....models.families.poisson import FAMILY
from ....support.arrays import Array


class Smearing(NamedTuple):
    """The basis coefficients (K,) of c(t) - 1 for the subjects' and for the days' effects.

    Attributes:
        excess: The mean of all rows that c(t) = 1 would give, over the observed one.
    """

    subject: Array
    day: Array
    excess: float

    @classmethod
    def of(cls, table: Array, basis: Basis) -> "Smearing":
        """From `smearing_rows`. The days' factor makes the mean right for known subjects, and both for new ones."""
        time, y, weights, population, subject, day, own, doubt = table.T
        theta = basis(time)
        by_day = _fitted(y, weights, own + (doubt + day) / 2, theta * day[:, None] / 2, basis)
        normal = population + (subject + day) / 2
        by_subject = _fitted(y, weights, normal + day * (theta @ by_day) / 2, theta * subject[:, None] / 2, basis)
        return cls(by_subject, by_day, float(weights @ FAMILY.mean(normal) / max(weights @ y, 1e-300)))

    def uplift(self, theta: Array, subject: Array, day: Array) -> Array:
        """The log of the factor, at rows with this basis (N, K) and these variances."""
        return (subject * (1 + theta @ self.subject) + day * (1 + theta @ self.day)) / 2


def smearing_rows(whitener: Whitener, fitted: Array) -> Array:
    """For a settled panel: the time, the count, the weight, the population's linear predictor, the variances of the
    subject's and the day's effects, and the mean and the variance of the linear predictor of the known subject."""
    panel = whitener.panel
    day, subject = (whitener.covariance.loadings(panel, tier) for tier in TIERS)
    mean, covariance = whitener.effects_given((panel.target - fitted)[:, None], "subject")
    population, doubt = fitted + panel.offset[:, 0], (panel.subjects.times(subject, covariance) * subject).sum(axis=1)
    own, variances = population + panel.subjects.times(subject, mean)[:, 0], [(subject**2).sum(1), (day**2).sum(1)]
    return np.column_stack([panel.rows.time, panel.rows.y, panel.observed.weights, population, *variances, own, doubt])


def _fitted(y: Array, weights: Array, offset: Array, columns: Array, basis: Basis) -> Array:
    """Quasi-Poisson coefficients of the columns (N, K), under the prior of a curve that is near zero."""
    root = basis.ordering * decay(np.arange(basis.size), 1)
    x, weights = columns @ root, weights * (y.mean() + 1e-9) / (y.var() + 1e-9)

    def objective(c: Array) -> tuple[float, Array]:
        eta = offset + x @ c
        return weights @ (FAMILY.mean(eta) - y * eta) + c @ c / 2, weights * (FAMILY.mean(eta) - y) @ x + c

    def hessian(c: Array) -> Array:
        return x.T * (weights * FAMILY.mean(offset + x @ c)) @ x + np.eye(len(c))

    # From c(t) = 0, since the mean can be astronomical at 1.
    start = -np.linalg.solve(root, basis.constant)
    return root @ minimize(objective, start, jac=True, hess=hessian, method="trust-exact").x
