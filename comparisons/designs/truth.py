"""The known truth of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...support.arrays import Array

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Truth:
    """The model from which a simulation was drawn.

    Attributes:
        functions: The coefficient functions that are not zero, by term. Each maps an array of times to its values.
        terms: Every term, with or without an effect.
        sigma: The standard deviation of the noise.
        domain: The first and the last time.
        shapes: The terms `nonlinear(x)` and `past(x)` that have an effect. Their functions, and x's, are not given.
    """

    functions: dict[str, Curve]
    terms: list[str]
    sigma: float = 1.0
    domain: tuple[float, float] = (0.0, 1.0)
    shapes: tuple[str, ...] = ()

    @property
    def selected(self) -> list[str]:
        """The terms that have an effect, which a perfect selection would find."""
        return list(self.functions)

    def grid(self) -> Array:
        """Lay out the times at which estimates are scored.

        Returns:
            101 even times over the domain.
        """
        return np.linspace(*self.domain, 101)

    def coef(self, t: ArrayLike | None = None) -> pd.DataFrame:
        """Evaluate the true coefficient functions.

        Args:
            t: The times, by default those of `grid`.

        Returns:
            A frame with `term, time, value`, the null terms included.
        """
        time = self.grid() if t is None else np.atleast_1d(np.asarray(t, dtype=float))
        values = np.concatenate([self.functions.get(term, np.zeros_like)(time) for term in self.terms])
        return pd.DataFrame(
            {"term": np.repeat(self.terms, len(time)), "time": np.tile(time, len(self.terms)), "value": values}
        )
