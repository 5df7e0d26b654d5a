"""The residual covariance as L2-orthonormal components, and the subjects' scores on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.arrays import Array
from ...models.basis import Basis


@dataclass(frozen=True)
class ResidualComponents:
    """Cov(residual(s), residual(t)) = sum_q eigenvalues[q] functions[q](s) functions[q](t), apart from the noise.

    Attributes:
        functions: a column for each component, on a grid of times; orthonormal over the domain in the time's units.
        eigenvalues: the variances of the scores, largest first.
        explained: each eigenvalue's share of their sum.
        scores: a row for each subject; None if the fit was saved without its data.
    """

    functions: pd.DataFrame
    eigenvalues: Array
    explained: Array
    scores: pd.DataFrame | None


def principal_components(basis: Basis, covariance: Array, count: int) -> tuple[Array, Array]:
    """Eigenvalues (..., Q) and eigenfunctions' coefficients (..., K, Q) of the surface theta(s)' covariance theta(t).

    Each function is signed to be positive where it is largest in size.
    """
    root = np.linalg.cholesky(basis.gram() * basis.length)
    values, vectors = np.linalg.eigh(root.T @ covariance @ root)
    coefficients = np.linalg.solve(root.T, vectors[..., ::-1][..., :count])
    curves = basis(basis.grid()) @ coefficients
    peak = np.take_along_axis(curves, np.abs(curves).argmax(axis=-2)[..., None, :], axis=-2)
    return np.maximum(values[..., ::-1][..., :count], 0.0), coefficients * np.where(peak < 0, -1, 1)


def score_posterior(loadings: Array, noise_variance: float, gram: Array, projected: Array) -> tuple[Array, Array]:
    """Mean (I, Q) and covariance (I, Q, Q) of standard normal scores, given G_i and Theta_i' residuals."""
    cov = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ gram @ loadings / noise_variance)
    return np.einsum("iqr,ir->iq", cov, projected @ loadings) / noise_variance, cov
