"""Double precision for JAX, within a scope."""

from contextlib import AbstractContextManager
from typing import Any


def double_precision() -> AbstractContextManager[Any]:
    """Use float64 inside a `with` block, leaving the user's global JAX settings alone."""
    import jax

    return jax.enable_x64(True)
