"""Centre and scale the response and the predictors."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, interpolate
from ..support.choices import Standardizing
from .moments import Moments
from .neighbours import Neighbours
from .rows import Rows, Source

LOCAL_SD_FLOOR = 0.2


@dataclass(frozen=True)
class Scaling:
    """Centre and scale of each column as curves over time, the response first.

    Attributes:
        nodes: (n,) times between which the curves are linear; one node where they are constant.
        centre, scale: (n, 1 + P)
        within: (1 + P,) columns from which the subject's own mean is subtracted first.
        floored: (1 + P,) columns whose local SD was raised to `LOCAL_SD_FLOOR` of the overall SD somewhere.
        sd: (1 + P,) one standard deviation of each column in the model's units: 1, unless it enters as given.
    """

    nodes: Array
    centre: Array
    scale: Array
    within: Array
    floored: Array
    sd: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """The centre and the scale (T, 1 + P) at the times `t`."""
        return interpolate(t, self.nodes, self.centre), interpolate(t, self.nodes, self.scale)


def learn_scaling(rows: Source, moments: Moments, rule: Standardizing, scale_response: bool) -> Scaling:
    """Learn a rule: "global", "local", "subject" or False.

    Every rule but False centres the response. `scale_response` gives it mean 0 and unit variance under any rule.
    """
    sd = moments.usable_sd
    nodes, centre, scale = np.zeros(1), moments.mean[None].copy(), sd[None].copy()
    within, floored = np.zeros(len(sd), dtype=bool), np.zeros(len(sd), dtype=bool)
    if rule == "local":
        nodes, centre, scale = _local_curves(rows, moments.mean)
        floored[1:] = scale.min(axis=0)[1:] < LOCAL_SD_FLOOR * sd[1:]
        scale = np.maximum(scale, LOCAL_SD_FLOOR * sd)
    elif rule == "subject":
        within[1:] = moments.within_squares[1:] > 0
        centre[0, within] = 0.0
        scale[0, within] = np.sqrt(moments.within_squares[within] / (moments.counts - 1).sum())
    elif rule is False:
        centre[0, int(scale_response) :], scale[:] = 0.0, 1.0
    scale[:, 0] = sd[0] if scale_response else 1.0
    return Scaling(nodes, centre, scale, within, floored, sd if rule is False else np.ones(len(sd)))


def _local_curves(rows: Source, mean: Array) -> tuple[Array, Array, Array]:
    """The local mean, and the root local mean of squared residuals, each taken about the mean at its own time."""
    neighbours = Neighbours.of(rows.time)

    def powers(chunk: Rows) -> Array:
        centred = chunk.net_values - mean
        return neighbours.sums(chunk.time, np.hstack([centred, centred**2]))

    sums, squares = np.hsplit(np.asarray(sum(rows.map(powers))), 2)
    centre = neighbours.means(sums)
    variance = neighbours.means(squares - 2 * centre * sums + neighbours.counts[:, None] * centre**2)
    return neighbours.nodes, mean + centre, np.sqrt(np.maximum(variance, 0.0))
