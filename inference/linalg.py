"""Dense linear algebra on the small positive-definite matrices that engines factorise thousands of times."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from ..data.arrays import Array
from ..data.errors import DataError


def inverse_root(matrix: Array, diagonal: Array | float = 0.0) -> tuple[Array, float]:
    """R with R'R = (matrix + diag(diagonal))^-1, R lower triangular, and the log determinant of that sum."""
    size = len(matrix)
    if not size:
        return np.empty((0, 0)), 0.0
    total = np.array(matrix, order="C")
    total.flat[:: size + 1] += diagonal
    lower, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
    if failed:
        raise DataError(
            "The model's equations are singular to working precision. Remove predictors that repeat each other or "
            "that reproduce the response exactly, standardise the predictors, or lower n_basis."
        )
    log_det = 2 * float(np.log(lower.diagonal()).sum())
    return lapack.dtrtri(lower, lower=True, overwrite_c=True)[0], log_det


def inverse_roots(matrices: Array) -> tuple[Array, float]:
    """`inverse_root` for a stack of tiny matrices, with the sum of their log determinants."""
    lower = np.linalg.cholesky(matrices)
    return np.linalg.inv(lower), 2 * float(np.log(np.diagonal(lower, axis1=1, axis2=2)).sum())


@contextmanager
def one_thread(when: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread. On small matrices, NumPy's and SciPy's separate thread pools only fight for cores."""
    with _controller().limit(limits=1 if when else None, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
