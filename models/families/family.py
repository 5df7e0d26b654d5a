"""The record that describes a family."""

from collections.abc import Callable
from typing import NamedTuple

from ...support.arrays import Array


class Family(NamedTuple):
    """The law of a response, with its canonical link.

    Attributes:
        mean: The mean at a linear predictor.
        link: The inverse of `mean`.
        variance: The variance at a mean, up to the dispersion.
        deviance: Each row's deviance, from the response and the linear predictor.
        admits: Whether each value can be a response.
        support: Those values in words.
    """

    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    deviance: Callable[[Array, Array], Array]
    admits: Callable[[Array], Array]
    support: str
