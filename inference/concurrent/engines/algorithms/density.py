"""The NumPyro model's density on an unconstrained vector of about unit scale, for NUTS and SVI.

A coefficient's posterior SD can be a millionth of another's, which no single step size or learning rate can serve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.handlers import block, condition, substitute, trace
from numpyro.infer.util import potential_energy
from scipy.special import logit

from .....models.concurrent.family_model import effect_shapes, family_model
from .....models.concurrent.parts import NO_PARTS, Variances
from .....models.concurrent.parts_model import Layout, integrated_model
from .....models.concurrent.prior import Prior
from .....models.concurrent.summary_model import Statistics, summary_model
from .....models.spike_slab import InverseGamma
from .....support.arrays import Array
from ....selection.evidence import solve
from ...residual.integrated import Active, AnySummaries, Whitening
from ...residual.whitened import WhitenedSummaries
from .sampling import Position


class Chart(NamedTuple):
    """The unconstrained value of each site is its `centre` plus its `unit` times its part of the vector."""

    centre: dict[str, Array]
    unit: dict[str, Array]

    @classmethod
    def around(
        cls, position: Position, summaries: AnySummaries, prior: Prior, summed: bool, cov: Array | None = None
    ) -> "Chart":
        """Centre on a position. With `summed`, b is a site too, centred and scaled by its conditional law there.

        `cov` is a guess at `Estimate.variances_cov`.
        """
        slab, components, n = prior.coefficients, position.components, summaries.n_rows
        sites: dict[str, tuple[Array | float, Array | float]] = {}
        if not prior.noise_is_known:
            sites["noise_variance"] = -np.log(position.tau), np.sqrt(2 / n)
        if isinstance(slab.slab, InverseGamma):
            sites["slab_variance"] = -np.log(position.slab_precision), 0.5
        if components.shape[1]:
            law = prior.component_given(components)
            sites["component_variance"] = -np.log(law.precision), 0.5
            information = position.tau * summaries.gram.sum(axis=0).diagonal()[:, None]
            sites["components"] = components, (information + law.precision / prior.component_profile[:, None]) ** -0.5
        if isinstance(summaries, WhitenedSummaries) and cov is not None:
            sites["parts"] = position.variances.shared, np.minimum(np.sqrt(cov.diagonal()[:-1]), 1.0)
            if dof := summaries.parts.spread_dof:
                sites["log_spread"] = position.variances.subjects, np.sqrt(2 / (dof + summaries.counts))
            for name, shape in effect_shapes(summaries.panels, summaries.parts, components.shape[1]).items():
                sites[name] = np.zeros(shape), 1.0
        if summed:
            variance = slab.chosen(slab.variances(position.slab_precision), position.states)
            whitening = Whitening.at(summaries, components, position.tau)
            system = Active.of(summaries, np.arange(len(variance)), None).integrated(whitening)[1:]
            mean, root, _ = solve(*system, variance, position.tau)
            sites["b"] = mean, np.linalg.norm(root, axis=0) / np.sqrt(position.tau)
            counts = slab.rate + slab.pool_counts(np.eye(slab.n_states)[position.states])
            sites["rate"] = logit(counts[:, 0] / counts.sum(axis=1)), 0.5
        centre = {name: np.asarray(value) for name, (value, _) in sites.items() if np.size(value)}
        units = {name: np.broadcast_to(sites[name][1], value.shape).copy() for name, value in centre.items()}
        return cls(centre, units)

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

    def position(self, z: Array, start: Position) -> Position:
        """`start` with the sites' values at `z`."""
        sites = self.sites(z)
        return start._replace(
            coefficients=sites.get("b", start.coefficients),
            components=sites.get("components", start.components),
            tau=float(np.exp(-sites.get("noise_variance", 0.0))),
            slab_precision=np.exp(-sites["slab_variance"]) if "slab_variance" in sites else start.slab_precision,
            variances=Variances(
                sites.get("parts", start.variances.shared), sites.get("log_spread", start.variances.subjects)
            ),
        )


class Given(NamedTuple):
    """The collapsed draws that NUTS conditions on, with the residuals' two statistics."""

    states: Array
    coefficients: Array
    projected: Array
    squares: np.float64


Fixed = jax.Array | Layout
Data = Statistics | Given | None


class Density:
    """The model on one data set. Large arrays are arguments of its methods, which keeps compilation quick."""

    def __init__(self, summaries: AnySummaries, prior: Prior, n_components: int) -> None:
        self.prior, self.n_components, self.n_rows = prior, n_components, summaries.n_rows
        self.n_subjects, self.summaries = summaries.n_subjects, summaries
        self.parts = summaries.parts if isinstance(summaries, WhitenedSummaries) else NO_PARTS

    def fixed(self) -> Array | Layout:
        """The argument that never changes: each subject's G_i, or under further parts the rows."""
        summaries = self.summaries
        return Layout.of(summaries.panels, self.parts) if isinstance(summaries, WhitenedSummaries) else summaries.gram

    def statistics(self) -> Statistics | None:
        """The `data` that sums the states out. Under further parts, the rows are enough."""
        return None if isinstance(self.summaries, WhitenedSummaries) else Statistics.of(self.summaries)

    def potential(
        self, z: jax.Array, chart: Chart, fixed: Fixed, data: Data, *, scores: ArrayLike | None = None
    ) -> jax.Array:
        """Minus the log joint density at `z`. `Given` fixes the states and b, which are otherwise summed out."""
        sites = chart.sites(z) | ({} if scores is None else {"scores": scores})
        log_jacobian = sum(jnp.log(unit).sum() for unit in chart.unit.values())
        weights = 0.0 if self.parts else self.summaries.offset
        with block():  # hides the model's sites from an enclosing SVI
            return (
                potential_energy(self._model(fixed, data, scores is not None), (), {}, sites) - log_jacobian - weights
            )

    def state_probabilities(self, z: jax.Array, chart: Chart, fixed: Fixed, data: Statistics | None) -> jax.Array:
        """The (T, S) law of the summed-out states at `z`."""
        return self._value("state_probability", z, chart, fixed, data)

    def linear_predictor(self, z: jax.Array, chart: Chart, fixed: Fixed, data: Given) -> jax.Array:
        """That (N,) of a family's rows at `z`."""
        return self._value("linear_predictor", z, chart, fixed, data)

    def _value(self, site: str, z: jax.Array, chart: Chart, fixed: Fixed, data: Data) -> jax.Array:
        sites = {name: jnp.exp(value) if "variance" in name else value for name, value in chart.sites(z).items()}
        sites |= {"rate": jax.nn.sigmoid(sites["rate"])} if "rate" in sites else {}
        return trace(substitute(self._model(fixed, data, False), sites)).get_trace()[site]["value"]

    def _model(self, fixed: Fixed, data: Data, with_scores: bool) -> Callable[[], None]:
        def model() -> None:
            options: dict[str, Any] = {"summed": not isinstance(data, Given), "with_scores": with_scores}
            options |= {"prior": self.prior, "n_components": self.n_components}
            if isinstance(fixed, Layout) and not self.parts.gaussian:
                del options["with_scores"]
                family_model(fixed, self.n_subjects, fixed.observed.y, parts=self.parts, transported=True, **options)
            elif isinstance(fixed, Layout):
                integrated_model(fixed, self.n_subjects, parts=self.parts, **options)
            else:
                assert data is not None
                residuals = data.residuals if isinstance(data, Statistics) else lambda b: (data.projected, data.squares)
                summary_model(fixed, self.n_rows, residuals, **options)

        if not isinstance(data, Given):
            return model
        # Given the states, nothing that NUTS moves depends on the rate.
        rate = np.full(len(self.prior.coefficients.rate), 0.5)
        return condition(model, {"state": data.states, "b": data.coefficients, "rate": rate})
