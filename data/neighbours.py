"""Nearest-neighbour means over time (Goldsmith and Schwartz 2017, section 3.3.1)."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, group_sums, interpolate

MAX_NODES = 2048


@dataclass(frozen=True)
class Neighbours:
    """For each node, the window of nodes that holds its nearest rows.

    The nodes are the distinct times; with more than `MAX_NODES` of them, rows go to the nearest of that many
    quantiles. Rows tied at the edge of a window are all inside it, so that row order cannot matter.
    """

    nodes: Array
    counts: Array
    start: Array
    stop: Array

    @classmethod
    def of(cls, time: Array, fraction: float = 0.2) -> "Neighbours":
        """Find the window around each node that holds this `fraction` of the rows."""
        nodes = np.unique(time)
        if len(nodes) > MAX_NODES:
            nodes = nodes[np.linspace(0, len(nodes) - 1, MAX_NODES).round().astype(int)]
        counts = np.bincount(_nearest(nodes, time), minlength=len(nodes))
        ordered = np.repeat(nodes, counts)
        k = max(int(np.ceil(fraction * len(time) - 1e-9)), 1)
        # The best run of k rows starts where the row that it would gain is no nearer than the row it would lose.
        first = np.searchsorted((ordered[:-k] + ordered[k:]) / 2, nodes)
        radius = np.maximum(nodes - ordered[first], ordered[first + k - 1] - nodes)
        radius += 1e-11 * (nodes[-1] - nodes[0]) + 8 * np.spacing(np.abs(nodes).max())  # ties survive a change of units
        return cls(
            nodes, counts, np.searchsorted(nodes, nodes - radius), np.searchsorted(nodes, nodes + radius, "right")
        )

    def sums(self, time: Array, values: Array) -> Array:
        """Sum rows by node. Sums from different chunks of rows add up."""
        return group_sums(values, _nearest(self.nodes, time), len(self.nodes))

    def means(self, sums: Array) -> Array:
        """The mean over each node's window, from sums by node."""
        totals = np.cumsum(np.column_stack([self.counts, sums]), axis=0)
        totals = np.vstack([np.zeros(totals.shape[1]), totals])
        window = totals[self.stop] - totals[self.start]
        return window[:, 1:] / window[:, :1]


def local_mean(time: Array, values: Array, at: Array, fraction: float = 0.2) -> Array:
    """The nearest-neighbour mean of each column of `values`, at the times `at`."""
    neighbours = Neighbours.of(time, fraction)
    return interpolate(at, neighbours.nodes, neighbours.means(neighbours.sums(time, values)))


def _nearest(nodes: Array, time: Array) -> Array:
    return np.searchsorted((nodes[:-1] + nodes[1:]) / 2, time)
