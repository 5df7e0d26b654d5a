"""The elimination of the normal effects of each subject or day, in JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular


class Eliminated(NamedTuple):
    """Standard normal effects on the first columns of each group's cross-products, integrated out.

    Attributes:
        upper: The transposed Cholesky factors of the effects' precisions.
        solved: The factors' inverses times the cross-products with the other columns.
        rest: The other columns' Schur complements.
    """

    upper: jax.Array
    solved: jax.Array
    rest: jax.Array

    @classmethod
    def of(cls, products: jax.Array, count: int) -> "Eliminated":
        """For the first `count` columns of each matrix."""
        if not count:
            return cls(products[:, :0, :0], products[:, :0], products)
        lower = jnp.linalg.cholesky(np.eye(count) + products[:, :count, :count])
        solved = solve_triangular(lower, products[:, :count, count:], lower=True)
        return cls(lower.mT, solved, products[:, count:, count:] - solved.mT @ solved)

    @property
    def log_det(self) -> jax.Array:
        """The sum of the precisions' log determinants."""
        return 2 * jnp.log(jnp.diagonal(self.upper, axis1=1, axis2=2)).sum()

    def effects(self, errors: jax.Array, later: jax.Array) -> jax.Array:
        """Those with these standardised errors, given the `later` effects. The last column is the response."""
        right = self.solved[..., -1:] - self.solved[..., :-1] @ later[..., None] + errors[..., None]
        return solve_triangular(self.upper, right)[..., 0] if errors.shape[1] else errors
