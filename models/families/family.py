"""The record that describes a family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...support.arrays import Array
from ..parameters import Parameter


class Observed(NamedTuple):
    """Rows as a family sees them. The arrays broadcast against a linear predictor."""

    y: Array
    trials: Array
    weights: Array


class PseudoObservations(NamedTuple):
    """Normal observations of the linear predictor that stand in for rows."""

    value: Array
    precision: Array


@dataclass(frozen=True, kw_only=True)
class Family:
    """The distribution of a response given its linear predictor `eta`, and the values `phi` of its `parameters`.

    Attributes:
        link_name: "identity" makes the first parameter the noise's squared scale, and the weights precisions. Under any
            other link, a weight multiplies its row's log density.
        mean: The mean of one trial at a linear predictor.
        link: The inverse of `mean`.
        admits: Whether each value can be a response, given its number of trials.
        support: Those values in words.
        log_density: A function of the rows, `eta` and `phi`.
        cdf: The chance of at most each row's response, likewise.
        draw: New responses, from the same and a generator.
        distribution: The same in NumPyro, from `numpyro.distributions`, the rows, `eta` and `phi`.
        start: Rough pseudo-observations from the rows alone.
        augment: Draws pseudo-observations given which the likelihood is exactly normal, where the family has such.
        parameters: Its own, or a function of the response's distinct values that gives them.
        discrete: Whether the response is a whole number.
        events: Whether it counts the events in some trials.
        exact: Whether it is normal, with the model's sigma^2 as its variance. The rows are then their own
            pseudo-observations.
        words: How the summary gives its parameters, as a template. `where` is the weight that a scale holds at.
        robust: The family to turn to when there are outliers.
        ratio: What the exponential of an effect is called.
        least_curvature: A pseudo-observation's precision is at least this times its squared gradient. A density with
            heavy tails needs that, since it is not log-concave.
    """

    link_name: str
    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    admits: Callable[[Array, Array | float], Array]
    support: str
    log_density: Callable[[Observed, Array, Array], Array]
    cdf: Callable[[Observed, Array, Array], Array]
    draw: Callable[[Observed, Array, Array, np.random.Generator], Array]
    distribution: Callable[[Any, Observed, Any, Any], Any]
    start: Callable[[Observed], PseudoObservations]
    augment: Callable[[Observed, Array, Array, np.random.Generator], PseudoObservations] | None = None
    parameters: tuple[Parameter, ...] | Callable[[Array], tuple[Parameter, ...]] = ()
    discrete: bool = False
    events: bool = False
    exact: bool = False
    words: str | None = None
    robust: str | None = None
    ratio: str | None = None
    least_curvature: float = 0.0

    @property
    def additive(self) -> bool:
        """Whether the response is the linear predictor plus noise."""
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
