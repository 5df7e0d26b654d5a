"""The residual covariance as L2-orthonormal components, and the subjects' scores on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...models.basis import Basis
from ...support.arrays import Array


@dataclass(frozen=True)
class ResidualComponents:
    """The principal components of the residual curves, as `Fit.fpca` gives them.

    Apart from the noise, `Cov(residual(s), residual(t)) = sum_q eigenvalues[q] functions[q](s) functions[q](t)`.

    Attributes:
        functions: A column for each component, on a grid of times. They are orthonormal over the domain, in the time's
            units.
        eigenvalues: The variances of the scores, largest first.
        explained: Each eigenvalue's share of their sum.
        scores: A row for each subject, or None if the fit was saved without its data.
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
