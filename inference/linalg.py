"""Dense linear algebra on the small positive-definite matrices that engines factorise thousands of times."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from ..support.arrays import Array
from ..support.errors import DataError

_lock = Lock()
_limits: list[Any] = []


def inverse_root(matrix: Array, diagonal: Array | float = 0.0) -> tuple[Array, float]:
    """R with R'R = (matrix + diag(diagonal))^-1, R lower triangular, and the log determinant of that sum."""
    if not len(matrix):
        return np.empty((0, 0)), 0.0
    lower = cholesky(matrix, diagonal)
    log_det = 2 * float(np.log(lower.diagonal()).sum())
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0], log_det


def draw_normal(matrix: Array, diagonal: Array | float, vector: Array, tau: float, rng: np.random.Generator) -> Array:
    """A draw from N(A^-1 vector, A^-1 / tau), where A = matrix + diag(diagonal)."""
    if not len(matrix):
        return np.empty(0)
    lower = cholesky(matrix, diagonal)
    whitened = blas.dtrsv(lower, vector, lower=True) + rng.standard_normal(len(vector)) / np.sqrt(tau)
    return blas.dtrsv(lower, whitened, lower=True, trans=True)


def cholesky(matrix: Array, diagonal: Array | float) -> Array:
    """The lower factor of matrix + diag(diagonal)."""
    total = np.array(matrix, order="C")
    total.flat[:: len(matrix) + 1] += diagonal
    lower, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
    if failed:
        raise DataError(
            "The model's equations are singular to working precision. Remove predictors that repeat each other or "
            "that reproduce the response exactly, standardise the predictors, or lower n_basis."
        )
    return lower


def inverse_roots(matrices: Array) -> tuple[Array, float]:
    """`inverse_root` for a stack of tiny matrices, with the sum of their log determinants."""
    if 0 < matrices.shape[1] <= 4 and len(matrices) > 40 * matrices.shape[1]:
        return _across_the_stack(matrices)
    lower = np.linalg.cholesky(matrices)
    return np.linalg.inv(lower), 2 * float(np.log(np.diagonal(lower, axis1=1, axis2=2)).sum())


def _across_the_stack(matrices: Array) -> tuple[Array, float]:
    """The same by elimination in all the matrices at once, which saves LAPACK's cost for each call."""
    n, size, _ = matrices.shape
    rows = np.concatenate([matrices.transpose(1, 2, 0), np.broadcast_to(np.eye(size)[:, :, None], (size, size, n))], 1)
    for j in range(size):
        rows[j] /= np.sqrt(rows[j, j])
        rows[j + 1 :] -= rows[j, j + 1 : size, None] * rows[j]
    return np.ascontiguousarray(rows[:, size:].transpose(2, 0, 1)), 2 * float(np.log(rows.diagonal()).sum())


@contextmanager
def one_thread(when: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread. On small matrices, NumPy's and SciPy's separate thread pools only fight for cores."""
    if not when:
        yield
        return
    # The setting is the whole process's, so the first thread in changes it, and the last one out puts it back.
    with _lock:
        _limits.append(_limits[0] if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
