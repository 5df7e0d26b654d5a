"""Least squares on the expanded design, with a covariance that is robust to correlation within subjects."""

import numpy as np

from ...data.arrays import Array, group_sums
from ...data.errors import DataError
from ..linalg import inverse_root
from ..posterior import Gaussian
from .estimate import Estimate
from .problem import Problem


def run(problem: Problem) -> Estimate:
    summaries = problem.summaries
    n, size = summaries.n_rows, len(summaries.xy)
    matrix = summaries.xx_whole
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    if n <= size or np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < 1e-11:
        raise DataError(
            f"Least squares cannot determine {size} spline coefficients from these {n} rows: the design is singular. "
            "Remove rare or repeated predictors, lower n_basis, or use a Bayesian method such as 'vb'."
        )
    root, _ = inverse_root(matrix)
    mean = root @ summaries.xy @ root
    return Estimate(
        Gaussian.of(mean, sandwich_root(problem, mean, root.T @ root, size)),
        np.ones((len(problem.design.terms), 1)) * [0.0, 1.0],
        max(float(summaries.yy - mean @ summaries.xy), 0.0) / (n - size),
        np.zeros((problem.basis.size, problem.basis.size)),
        0,
    )


def sandwich_root(problem: Problem, mean: Array, bread: Array, degrees: float) -> Array:
    """A root of the subject-clustered sandwich covariance, with the usual small-sample factor (CR1)."""
    n, n_subjects = problem.summaries.n_rows, problem.summaries.n_subjects
    scores = np.zeros((n_subjects, len(problem.design.columns), problem.basis.size))
    for rows in problem.rows.map(lambda chunk: chunk):
        y, x = problem.design.matrix(rows, problem.moments)
        theta = problem.basis(rows.time)
        residual = y - np.einsum("nk,nk->n", x @ mean.reshape(x.shape[1], -1), theta)
        for k, weight in enumerate(theta.T * residual):
            scores[:, :, k] += group_sums(x * weight[:, None], rows.subject, n_subjects)
    factor = n_subjects / (n_subjects - 1) * (n - 1) / (n - degrees)
    return np.sqrt(factor) * np.linalg.qr(scores.reshape(n_subjects, -1), mode="r") @ bread
