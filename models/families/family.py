"""The record that describes a family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...support.arrays import Array


class Observed(NamedTuple):
    """Rows as a family sees them. The arrays broadcast against a linear predictor."""

    y: Array
    trials: Array
    weights: Array


class Sites(NamedTuple):
    """Normal observations of the linear predictor that stand in for rows: each one's value and precision."""

    value: Array
    weight: Array


class Shape(NamedTuple):
    """A family's own parameter, `floor + exp(x)`, where x has a hyperbolic secant prior with this centre and width."""

    name: str
    floor: float
    centre: float
    width: float


@dataclass(frozen=True, kw_only=True)
class Family:
    """The law of a response given its linear predictor `eta`. `shape` holds the values of its `parameters`.

    Attributes:
        link_name: "identity" makes the first parameter the noise's squared scale, and the weights precisions. Under any
            other link, a weight multiplies its row's log density.
        mean: The mean of one trial at a linear predictor.
        link: The inverse of `mean`.
        admits: Whether each value can be a response, given its number of trials.
        support: Those values in words.
        log_density: A function of the rows, `eta` and `shape`.
        cdf: The chance of at most each row's response, likewise.
        draw: New responses, from the same and a generator.
        law: The same law in NumPyro, from `numpyro.distributions`, the rows, `eta` and `shape`.
        start: Rough sites from the rows alone.
        augment: Draws sites given which the likelihood is exactly normal, where the family has such.
        ratio: What the exponential of an effect is called.
        least_curvature: A site's weight is at least this times its squared slope. A density that is not log-concave
            needs that.
    """

    link_name: str
    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    admits: Callable[[Array, Array | float], Array]
    support: str
    log_density: Callable[[Observed, Array, Array], Array]
    cdf: Callable[[Observed, Array, Array], Array]
    draw: Callable[[Observed, Array, Array, np.random.Generator], Array]
    law: Callable[[Any, Observed, Any, Any], Any]
    start: Callable[[Observed], Sites]
    augment: Callable[[Observed, Array, Array, np.random.Generator], Sites] | None = None
    parameters: tuple[Shape, ...] = ()
    ratio: str | None = None
    least_curvature: float = 0.0

    @property
    def additive(self) -> bool:
        """Whether the response is the linear predictor plus noise. Otherwise it is a whole number."""
        return self.link_name == "identity"


@dataclass(frozen=True, kw_only=True)
class CanonicalFamily(Family):
    """An exponential family with its canonical link, which the scalar models need.

    Attributes:
        variance: The variance at a mean, up to the dispersion.
        deviance: Each row's deviance, from the response and the linear predictor.
    """

    variance: Callable[[Array], Array]
    deviance: Callable[[Array, Array], Array]
