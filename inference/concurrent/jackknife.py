"""How the coefficients change when one subject at a time is left out, with the variances held fixed.

Let W W' be the inverse of the coefficients' precision, and X_i and r_i a subject's whitened columns and residuals. With
U_i = X_i W, the change is W (I - U_i'U_i)^-1 U_i'r_i.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ...support.arrays import Array
from ...support.groups import Groups
from ..posterior import Posterior, Student

# A direction that one subject alone determines would otherwise change without limit.
_MOST_LEVERAGE = 0.99
_NEGLIGIBLE_LEVERAGE = 0.02


class Jackknife(NamedTuple):
    """How some coefficients vary over the subjects left out, which holds whatever the residuals' covariance is.

    Attributes:
        coordinates: The (d,) coefficients.
        covariance: The (d, d) sum of the changes' outer products, plus the prior's share of the posterior covariance.
        columns: The (C,) columns of the design that they belong to.
        squares: For each column, the changes' mean square over the observed times, summed over subjects.
        effective: The number of subjects among whom that sum is shared.
        largest: Its largest term.
        subject: The code of the subject with that term.
    """

    coordinates: Array
    covariance: Array
    columns: Array
    squares: Array
    effective: Array
    largest: Array
    subject: Array

    @classmethod
    def of(cls, coordinates: Array, changes: Array, prior_share: Array, metric: Array) -> "Jackknife":
        """From each subject's change (I, d). `metric` (K, K) is the mean outer product of the basis over the times."""
        column, function = np.divmod(coordinates, len(metric))
        columns, each = np.unique(column), []
        for own in columns[:, None] == column:
            each.append((changes[:, own] @ metric[np.ix_(function[own], function[own])] * changes[:, own]).sum(axis=1))
        sizes = np.reshape(each, (len(columns), len(changes)))
        squares = sizes.sum(axis=1)
        # The square of a normal change has a second moment of three times its squared mean.
        effective = np.minimum(3 * squares**2 / np.maximum((sizes**2).sum(axis=1), 1e-300), len(changes) - 1)
        covariance = changes.T @ changes + prior_share
        return cls(coordinates, covariance, columns, squares, effective, sizes.max(axis=1), sizes.argmax(axis=1))

    def widening(self, model: Posterior, metric: Array, dof: int, doubt: float) -> Array:
        """A factor (P,) on each column's errors, which takes the model's variance toward a larger one of the jackknife.

        The jackknife's is that of its band, with `dof` degrees of freedom. The excess counts in full only where it is
        well beyond `doubt` standard errors, so that the factor is smooth.
        """
        column, function = np.divmod(self.coordinates, len(metric))
        place, factors = np.searchsorted(model.support, self.coordinates), np.ones(model.size // len(metric))
        for own, effective in zip(self.columns, self.effective, strict=True):
            k = np.flatnonzero(column == own)
            both = self.covariance[np.ix_(k, k)], model.covariance[np.ix_(place[k], place[k])]
            robust, plain = (np.vdot(metric[np.ix_(function[k], function[k])], cov) for cov in both)
            excess = max((stdtrit(dof, 0.975) / ndtri(0.975)) ** 2 * robust / max(plain, 1e-300) - 1, 0.0)
            factors[own] = np.sqrt(1 + excess**3 / (excess**2 + doubt**2 * 2 / max(effective, 1.0)))
        return factors

    def posterior(self, model: Posterior, dof: int) -> Posterior:
        """The model's mean with this covariance and Student's t tails. Other coefficients keep their own covariance."""
        place, covariance = np.searchsorted(model.support, self.coordinates), model.covariance.copy()
        covariance[place], covariance[:, place] = 0.0, 0.0
        covariance[np.ix_(place, place)] = self.covariance
        return Student(model.size, model.support, model.mean[model.support], covariance, dof)


def left_out(subjects: Groups, scaled: Array, residuals: Array) -> Array:
    """Each subject's (I - U_i'U_i)^-1 U_i'r_i, from the rows of U (N, d) and r (N,)."""
    if subjects.sums(np.einsum("nd,nd->n", scaled, scaled)).max() < _NEGLIGIBLE_LEVERAGE:
        return subjects.sums(scaled * residuals[:, None])
    changes = []
    for u, r in zip(subjects.stacks(scaled), subjects.stacks(residuals[:, None]), strict=True):
        if u.shape[1] < u.shape[2]:
            changes.append(u.mT @ np.linalg.solve(np.eye(u.shape[1]) - _MOST_LEVERAGE * u @ u.mT, r))
        else:
            changes.append(np.linalg.solve(np.eye(u.shape[2]) - _MOST_LEVERAGE * u.mT @ u, u.mT @ r))
    return subjects.by_run(changes)[:, :, 0]
