"""A number that all subjects share, with its prior: a parameter of a family, or of a part of the residual."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np

LIKELIHOOD = "likelihood"


class Parameter(NamedTuple):
    """The engines hold it as a real number x, whose prior is a hyperbolic secant with this `centre` and `width`.

    Attributes:
        transform: What x is: the "log" or the "logit" of the parameter less its `floor`, or the parameter "itself".
            For a "variance" it is the log too, and the width 2 then gives the SD a half-Cauchy prior.
        column: Tells apart those of one name: a predictor's column of `Rows.values`, or a basis function.
        part: The name of the part that it belongs to.
        site: Its name in the NumPyro model, where the usual one would mislead.
    """

    name: str
    transform: Literal["variance", "log", "logit", "itself"] = "variance"
    centre: float = 0.0
    width: float = 2.0
    floor: float = 0.0
    column: int = 0
    part: str = LIKELIHOOD
    site: str | None = None

    def value(self, x: Any, xp: ModuleType = np) -> Any:
        """The parameter at x, in NumPy or in JAX."""
        if self.transform == "itself":
            return x
        return self.floor + xp.exp(-xp.logaddexp(0.0, -x) if self.transform == "logit" else x)

    def to_site(self, x: Any) -> Any:
        """The value of its own site in the NumPyro model: the SD of a variance, and otherwise x."""
        return np.exp(x / 2) if self.transform == "variance" else x

    def from_site(self, value: Any, xp: ModuleType = np) -> Any:
        """The inverse of `to_site`."""
        return 2 * xp.log(value) if self.transform == "variance" else value


def values_at(parameters: Sequence[Parameter], x: Any, xp: ModuleType = np) -> Any:
    """The values (..., n) of n parameters, from an array that starts with their n real numbers."""
    return xp.stack([own.value(x[..., k], xp) for k, own in enumerate(parameters)], -1) if parameters else x[..., :0]
