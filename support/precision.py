"""Double precision for JAX, within a scope."""

from contextlib import AbstractContextManager


def double_precision() -> AbstractContextManager[object]:
    """Use float64 inside a `with` block, leaving the user's global JAX settings alone."""
    import jax

    return jax.enable_x64(True)
