"""The NumPyro model's density on an unconstrained vector of about unit scale, for NUTS and SVI.

A coefficient's posterior SD can be a millionth of another's, which no single step size or learning rate can serve.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.handlers import block, condition, substitute, trace
from numpyro.infer.util import potential_energy
from scipy.special import logit

from ....models.concurrent import Prior
from ....models.concurrent.collapsed import ResidualSums, SumArrays, collapsed_model
from ....models.concurrent.covariance.covariance_jax import RowArrays
from ....models.concurrent.generative import Structure
from ....models.spike_slab import InverseGamma
from ....support.arrays import Array
from ...selection import solve
from ..statistics import Active, IntegratedScores, Statistics
from .position import Position

_POSITIVE = "noise_variance", "slab_variance", "component_variance"


class SiteMap(NamedTuple):
    """Maps a vector to the sites: each one's unconstrained value is its `centre` plus its `unit` times its slice."""

    centre: dict[str, Array]
    unit: dict[str, Array]

    @classmethod
    def around(
        cls, position: Position, statistics: Statistics, structure: Structure, cov: Array | None = None
    ) -> "SiteMap":
        """Centre on a position. If the states are summed out, b is a site too, scaled by its conditional SD.

        `cov` is a guess at `Estimate.variances_cov`.
        """
        prior, tau, parts = structure.prior, position.tau, structure.parts
        values, slab = position.sites(prior), prior.coefficients
        information = tau * statistics.gram.sum(axis=0).diagonal()[:, None]
        units: dict[str, Array | float] = {
            "component_variance": 0.5,
            "components": (information + 1 / np.outer(prior.component_profile, values["component_variance"])) ** -0.5,
            "parts": 1.0 if cov is None else np.minimum(np.sqrt(cov.diagonal()[:-1]), 1.0),
            "log_spread": parts.scales.posterior_sd(statistics.counts),
        }
        if not prior.noise_is_known:
            units["noise_variance"] = np.sqrt(2 / statistics.n_rows)
        if isinstance(slab.slab, InverseGamma):
            units["slab_variance"] = 0.5
        if statistics.panels is not None and not statistics.likelihood.exact:  # the effects cannot be integrated out
            effects = structure.zero_effects(statistics.panels.moments.n_series)
            values, units = values | effects, units | dict.fromkeys(effects, 1.0)
        if structure.summed:
            variance = slab.model_variances(position.states, position.slab_precision)
            scores = IntegratedScores.at(statistics, position.components, tau)
            system = Active.of(statistics, np.arange(len(variance))).integrated(scores)[1:]
            values["b"], root, _ = solve(*system, variance, tau)
            units |= {"b": np.linalg.norm(root, axis=0) / np.sqrt(tau), "rate": 0.5}
        real = {"rate": logit} | dict.fromkeys(_POSITIVE, np.log)
        centre = {name: np.asarray(real.get(name, np.asarray)(values[name])) for name in units if values[name].size}
        return cls(centre, {name: np.broadcast_to(units[name], own.shape).copy() for name, own in centre.items()})

    @property
    def slices(self) -> dict[str, slice]:
        """Each site's part of the vector, in the order of the sites' names."""
        names = sorted(self.centre)
        ends = np.cumsum([0, *(self.centre[name].size for name in names)]).tolist()
        return {name: slice(start, stop) for name, start, stop in zip(names, ends, ends[1:], strict=False)}

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(value.size for value in self.centre.values())

    def sites(self, z: Array | jax.Array) -> dict[str, Any]:
        """Each site's unconstrained value at `z`, as the same kind of array as `z`."""
        return {
            name: self.centre[name] + self.unit[name] * z[part].reshape(self.centre[name].shape)
            for name, part in self.slices.items()
        }

    def constrained(self, z: Array | jax.Array, xp: ModuleType = np) -> dict[str, Any]:
        """Each site's own value at `z`."""
        sites = {name: xp.exp(value) if name in _POSITIVE else value for name, value in self.sites(z).items()}
        return sites | ({"rate": 1 / (1 + xp.exp(-sites["rate"]))} if "rate" in sites else {})


class Held(NamedTuple):
    """The collapsed draws that NUTS conditions on, with the sums of their residuals where it needs them."""

    states: Array
    coefficients: Array
    residuals: ResidualSums | None = None


class Density(NamedTuple):
    """`collapsed_model` on one data set, as arrays that can be arguments of compiled code. That keeps compiling quick.

    Without draws that are `held`, the states are summed out.
    """

    site_map: SiteMap
    data: RowArrays | SumArrays
    held: Held | None = None

    def potential(self, z: jax.Array, structure: Structure, scores: ArrayLike | None = None) -> jax.Array:
        """Minus the log joint density at `z`. The scores are integrated out unless they are given."""
        sites = self.site_map.sites(z) | ({} if scores is None else {"scores": scores})
        log_jacobian = sum(jnp.log(unit).sum() for unit in self.site_map.unit.values())
        with block():  # hides the model's sites from an enclosing SVI
            return potential_energy(self._model(structure, scores is not None), (), {}, sites) - log_jacobian

    def value(self, site: str, z: jax.Array, structure: Structure) -> jax.Array:
        """That of a deterministic site at `z`."""
        model = substitute(self._model(structure, False), self.site_map.constrained(z, jnp))
        return trace(model).get_trace()[site]["value"]

    def _model(self, structure: Structure, with_scores: bool) -> Callable[[], None]:
        model = partial(collapsed_model, self.data, structure, with_scores)
        if self.held is None:
            return model
        rate = np.full(len(structure.prior.coefficients.rate), 0.5)  # given the states, nothing that moves needs it
        given = {"state": self.held.states, "b": self.held.coefficients, "rate": rate}
        return condition(partial(model, self.held.residuals), given)


def structure_of(statistics: Statistics, prior: Prior, n_components: int, summed: bool) -> Structure:
    """The model of these statistics."""
    return Structure(prior, n_components, statistics.n_subjects, statistics.parts, statistics.likelihood.family, summed)
