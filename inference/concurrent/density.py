"""The NumPyro model's density on an unconstrained vector of about unit scale, for NUTS and SVI.

A coefficient's posterior SD can be a millionth of another's, which no single step size or learning rate can serve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.handlers import block, condition, substitute, trace
from numpyro.infer.util import potential_energy
from scipy.special import logit

from ...data.arrays import Array
from ...models.concurrent.prior import Prior
from ...models.concurrent.summaries import Summaries
from ...models.concurrent.summary_model import Statistics, summary_model
from ...models.spike_slab import InverseGamma
from ..evidence import solve
from .integrated import Active, Whitening
from .sampling import Position


class Chart(NamedTuple):
    """The unconstrained value of each site is its `centre` plus its `unit` times its part of the vector."""

    centre: dict[str, Any]
    unit: dict[str, Any]

    @classmethod
    def around(cls, position: Position, summaries: Summaries, prior: Prior, summed: bool) -> "Chart":
        """Centre on a position. With `summed`, b is a site too, centred and scaled by its conditional law there."""
        slab, components, n = prior.coefficients, position.components, summaries.n_rows
        sites: dict[str, tuple[Any, Any]] = {"noise_variance": (-np.log(position.tau), np.sqrt(2 / n))}
        if isinstance(slab.slab, InverseGamma):
            sites["slab_variance"] = -np.log(position.slab_precision), 0.5
        if components.shape[1]:
            law = prior.component_given(components)
            sites["component_variance"] = -np.log(law.precision), 0.5
            information = position.tau * summaries.gram.sum(axis=0).diagonal()[:, None]
            sites["components"] = components, (information + law.precision / prior.component_profile[:, None]) ** -0.5
        if summed:
            variance = slab.chosen(slab.variances(position.slab_precision), position.states)
            whitening = Whitening.at(summaries, components, position.tau)
            system = Active.of(summaries, np.arange(len(variance)), None).integrated(summaries, whitening)[1:]
            mean, root, _ = solve(*system, variance, position.tau)
            sites["b"] = mean, np.linalg.norm(root, axis=0) / np.sqrt(position.tau)
            counts = slab.rate + slab.pool_counts(np.eye(slab.n_states)[position.states])
            sites["rate"] = logit(counts[:, 0] / counts.sum(axis=1)), 0.5
        centre = {name: np.asarray(value) for name, (value, _) in sites.items()}
        return cls(
            centre, {name: np.broadcast_to(unit, centre[name].shape).copy() for name, (_, unit) in sites.items()}
        )

    @property
    def slices(self) -> dict[str, slice]:
        names = sorted(self.centre)
        ends = np.cumsum([0, *(self.centre[name].size for name in names)]).tolist()
        return {name: slice(start, stop) for name, start, stop in zip(names, ends, ends[1:], strict=False)}

    @property
    def size(self) -> int:
        return sum(value.size for value in self.centre.values())

    def sites(self, z: Any) -> dict[str, Any]:
        return {
            name: self.centre[name] + self.unit[name] * z[part].reshape(self.centre[name].shape)
            for name, part in self.slices.items()
        }

    def position(self, z: Array, start: Position) -> Position:
        """`start` with the sites' values at `z`."""
        sites = self.sites(z)
        return start._replace(
            coefficients=sites.get("b", start.coefficients),
            components=sites.get("components", start.components),
            tau=float(np.exp(-sites["noise_variance"])),
            slab_precision=np.exp(-sites["slab_variance"]) if "slab_variance" in sites else start.slab_precision,
        )


class Given(NamedTuple):
    """The collapsed draws that NUTS conditions on, with the residuals' two statistics."""

    states: Any
    coefficients: Any
    projected: Any
    squares: Any


class Density:
    """The model on one data set. Large arrays are arguments of its methods, which keeps compilation quick."""

    def __init__(self, summaries: Summaries, prior: Prior, n_components: int) -> None:
        self.prior, self.n_components, self.n_rows = prior, n_components, summaries.n_rows

    def potential(self, z: Any, chart: Chart, gram: Any, data: Statistics | Given, *, scores: Any = None) -> Any:
        """Minus the log joint density at `z`. `Statistics` sums the states out; `Given` fixes them and b."""
        sites = chart.sites(z) | ({} if scores is None else {"scores": scores})
        log_jacobian = sum(jnp.log(unit).sum() for unit in chart.unit.values())
        with block():  # hides the model's sites from an enclosing SVI
            return potential_energy(self._model(gram, data, scores is not None), (), {}, sites) - log_jacobian

    def state_probabilities(self, z: Any, chart: Chart, gram: Any, data: Statistics) -> Any:
        """(T, S) the law of the summed-out states at `z`."""
        sites = {name: jnp.exp(value) if "variance" in name else value for name, value in chart.sites(z).items()}
        model = substitute(self._model(gram, data, False), sites | {"rate": jax.nn.sigmoid(sites["rate"])})
        return trace(model).get_trace()["state_probability"]["value"]

    def _model(self, gram: Any, data: Statistics | Given, with_scores: bool) -> Any:
        def model() -> None:
            residuals = data.residuals if isinstance(data, Statistics) else lambda b: (data.projected, data.squares)
            options = {"summed": isinstance(data, Statistics), "with_scores": with_scores}
            summary_model(gram, self.n_rows, residuals, prior=self.prior, n_components=self.n_components, **options)

        if isinstance(data, Statistics):
            return model
        # Given the states, nothing that NUTS moves depends on the rate.
        rate = np.full(len(self.prior.coefficients.rate), 0.5)
        return condition(model, {"state": data.states, "b": data.coefficients, "rate": rate})
