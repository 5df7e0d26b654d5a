"""The serial process in JAX, along series that are padded to (L, S). `rho` is the correlation with the row before."""

from typing import Any

import jax
import jax.numpy as jnp


def colour(shocks: jax.Array, rho: jax.Array) -> jax.Array:
    """The process of unit variance that has these standard normal shocks."""

    def step(state: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return (state := row[0] * state + row[1]), state

    return jax.lax.scan(step, 0 * rho[0], (rho, jnp.sqrt(1 - rho**2) * shocks))[1]


def whiten(values: jax.Array, share: jax.Array | float, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Kalman's filter along each series: the standardised innovations (L, S, c), and their variances (L, S)."""

    def step(state: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        (mean, variance), (value, rho) = state, row
        mean, variance = rho[:, None] * mean, rho**2 * variance + share * (1 - rho**2)
        total = variance + 1 - share
        state = mean + (variance / total)[:, None] * (value - mean), variance * (1 - share) / total
        return state, ((value - mean) / jnp.sqrt(total)[:, None], total)

    return jax.lax.scan(step, (0 * values[0], 0 * rho[0]), (values, rho))[1]
