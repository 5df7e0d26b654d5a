"""Fit a mean, smooth components and white noise to curves by likelihood, with the scores integrated out."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...support.arrays import Array

_MOST_STEPS = 200
_TOL = 1e-3
# Of the curves' variance, so that curves with no noise can still be conditioned on.
_LEAST_NOISE = 1e-6


class CurveSums(NamedTuple):
    """With theta the (m_i, K) splines at a curve's times and r its values less a first mean.

    Attributes:
        grams, projected: (n, K, K) theta'theta and (n, K) theta'r of each curve.
        squares, n_points: r'r and m_i, summed over the curves.
    """

    grams: Array
    projected: Array
    squares: float
    n_points: int


def refine(sums: CurveSums, loadings: Array, penalty: Array) -> tuple[Array, Array, float]:
    """The mean's change (K,), the loadings (K, Q) and the noise variance, by variational EM from first loadings.

    Each function has a normal prior whose precision is a learnt multiple of `penalty`. Its posterior variance enters
    the scores and the noise, which keeps spare components from fitting the noise of sparse curves.
    """
    (size, count), n, variance = loadings.shape, len(sums.grams), sums.squares / sums.n_points
    width, grams = count + 1, sums.grams.reshape(n, -1)
    functions = np.vstack([np.zeros(size), loadings.T])  # the mean is a function whose score is 1
    second = np.einsum("qa,rb->qarb", functions, functions)
    noise, weights = 0.1 * variance, np.full(width, 1 / variance)
    for _ in range(_MOST_STEPS):
        products = (grams @ second.transpose(1, 3, 0, 2).reshape(size**2, -1)).reshape(n, width, width)
        cov = np.linalg.inv(products[:, 1:, 1:] / noise + np.eye(count))
        scores = np.einsum("nqr,nr->nq", cov, sums.projected @ functions[1:].T - products[:, 1:, 0]) / noise
        # Giving the scores the mean 0 and the covariance I at once saves thousands of steps when the noise is small.
        scores -= scores.mean(axis=0)
        values, vectors = np.linalg.eigh(cov.mean(axis=0) + scores.T @ scores / n)
        whiten = vectors / np.sqrt(values) @ vectors.T
        scores = np.column_stack([np.ones(n), scores @ whiten])
        moments = scores[:, :, None] * scores[:, None]
        moments[:, 1:, 1:] += whiten @ cov @ whiten

        xx = (moments.reshape(n, -1).T @ grams).reshape(width, width, size, size).transpose(0, 2, 1, 3)
        xx, xy = xx.reshape(width * size, -1), (scores.T @ sums.projected).ravel()
        precision = xx / noise + np.kron(np.diag(weights), penalty) + 1e-6 / variance * np.eye(len(xy))
        spread = cho_solve(cho_factor(precision), np.eye(len(xy)))
        mean = spread @ xy / noise
        second = (spread + np.outer(mean, mean)).reshape(width, size, width, size)
        before, previous, functions = noise, functions, mean.reshape(width, size)
        noise = max(
            (sums.squares - 2 * mean @ xy + xx.ravel() @ second.ravel()) / sums.n_points, _LEAST_NOISE * variance
        )
        weights = (size - 2) / (np.einsum("qaqb,ab->q", second, penalty) + 1e-9 * variance)
        change = np.linalg.norm(functions.T @ functions - previous.T @ previous) / (size * variance)
        if abs(noise / before - 1) < _TOL and change < _TOL:
            break
    return functions[0], functions[1:].T, float(noise)
