"""The known truth of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.arrays import Array

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Truth:
    """The coefficient functions that are not zero, by term, and the noise SD."""

    functions: dict[str, Curve]
    terms: list[str]
    sigma: float = 1.0
    domain: tuple[float, float] = (0.0, 1.0)

    @property
    def selected(self) -> list[str]:
        return list(self.functions)

    def grid(self) -> Array:
        return np.linspace(*self.domain, 101)

    def coef(self, t: Any = None) -> pd.DataFrame:
        """A frame with `term, time, value`, the null terms included."""
        time = self.grid() if t is None else np.atleast_1d(np.asarray(t, dtype=float))
        values = np.concatenate([self.functions.get(term, np.zeros_like)(time) for term in self.terms])
        return pd.DataFrame(
            {"term": np.repeat(self.terms, len(time)), "time": np.tile(time, len(self.terms)), "value": values}
        )
