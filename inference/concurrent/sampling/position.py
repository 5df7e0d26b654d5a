"""Where a chain is, and the same as the values of NumPyro's sites."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ....models.concurrent import NO_VARIANCES, Prior, Variances
from ....support.arrays import Array


class Position(NamedTuple):
    """Where a chain is: states (T,), b (n,), B (K, Q), 1/sigma^2, the slab precisions (G,), and the parts' values."""

    states: Array
    coefficients: Array
    components: Array
    tau: float
    slab_precision: Array
    variances: Variances = NO_VARIANCES

    def sites(self, prior: Prior) -> dict[str, Array]:
        """The values of all the sites but the effects'. The rates and omega are at their conditional means."""
        slab = prior.coefficients
        counts = slab.rate + slab.pool_counts(np.eye(slab.n_states)[self.states])
        return {
            "noise_variance": np.asarray(1 / self.tau),
            "rate": counts[:, 0] / counts.sum(axis=1),
            "slab_variance": 1 / self.slab_precision,
            "state": self.states,
            "b": self.coefficients,
            "component_variance": 1 / prior.component_given(self.components).precision,
            "components": self.components,
            "parts": self.variances.shared,
            "log_spread": self.variances.subjects,
        }

    def with_sites(self, sites: Mapping[str, Array]) -> "Position":
        """The position with the values of those sites that are given."""
        return Position(
            sites.get("state", self.states),
            sites.get("b", self.coefficients),
            sites.get("components", self.components),
            1 / float(sites["noise_variance"]) if "noise_variance" in sites else self.tau,
            1 / sites["slab_variance"] if "slab_variance" in sites else self.slab_precision,
            Variances(sites.get("parts", self.variances.shared), sites.get("log_spread", self.variances.subjects)),
        )
