"""The chains of the `nuts` engine."""

import time
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.infer.hmc import HMCState, hmc

from .....models.concurrent.prior import Prior
from .....support.precision import double_precision
from .....support.progress import Tally
from ....linalg import one_thread
from ....selection.indicators import draw_states
from ...link.corrected import CorrectedDraws
from ...residual.integrated import AnySummaries
from ...residual.whitened import WhitenedSummaries
from ..record import Options
from .collapsed import CollapsedDraws
from .density import Chart, Data, Density, Fixed, Given
from .sampling import Chain, Position, Trace

_STATS = ("diverging", "n_steps", "acceptance_rate", "energy", "step_size")
# Under a family, these uncorrected draws bring a chain to where the sites are a fair guide.
_APPROACH = 3


class _Kernel:
    """NUTS compiled once for all the chains of a process."""

    def __init__(self, summaries: AnySummaries, prior: Prior, n_components: int, options: Options) -> None:
        density = self.density = Density(summaries, prior, n_components)
        init, sample = hmc(potential_fn_gen=lambda *given: lambda z: density.potential(z, *given), algo="NUTS")
        settings = {"target_accept_prob": options["target_accept"], "max_tree_depth": options["max_tree_depth"]}

        def start(z: ArrayLike, key: jax.Array, *given: object) -> HMCState:
            return init(
                z, options["warmup"], step_size=0.5, trajectory_length=None, model_args=given, rng_key=key, **settings
            )

        def move(
            state: HMCState, chart: Chart, fixed: Fixed, data: Data
        ) -> tuple[HMCState, jax.Array, jax.Array | None]:
            if isinstance(data, Given):  # the collapsed draws have changed the density
                energy, gradient = jax.value_and_grad(density.potential)(state.z, chart, fixed, data)
                state = state._replace(potential_energy=energy, z_grad=gradient)
            state = sample(state, model_args=(chart, fixed, data))
            stats = state.diverging, state.num_steps, state.accept_prob, state.energy, state.adapt_state.step_size
            needed = None  # by the draws of the states
            if not isinstance(data, Given):
                needed = density.state_probabilities(state.z, chart, fixed, data)
            elif not density.parts.gaussian:
                needed = density.linear_predictor(state.z, chart, fixed, data)
            return state, jnp.concatenate([jnp.array(stats), state.z]), needed

        self.start, self.move = jax.jit(start), jax.jit(move)


def run_chains(
    summaries: AnySummaries, prior: Prior, chains: Sequence[Chain], options: Options, tally: Tally
) -> list[Trace]:
    """Run one process's share of the chains, with one compiled kernel for them all."""
    with double_precision(), one_thread():
        kernel = _Kernel(summaries, prior, chains[0].start.components.shape[1], options)
        return list(map(partial(_run_chain, kernel, summaries, prior, options, tally), chains))


def _run_chain(
    kernel: _Kernel, summaries: AnySummaries, prior: Prior, options: Options, tally: Tally, chain: Chain
) -> Trace:
    position, rng = chain.start, chain.rng
    summed, collapsed = options["indicators"] == "summed", CollapsedDraws(summaries, prior, rng)
    chart, earlier = Chart.around(position, summaries, prior, summed, chain.variances_cov), None
    if chain.learnt is not None:
        collapsed.schedule, chart, earlier = chain.learnt
    fixed = jax.device_put((chart, kernel.density.fixed()))

    def draw_collapsed(position: Position, adapt: bool) -> tuple[Position, Given]:
        position, _, projected, squares = collapsed(position, adapt)
        return position, Given(position.states, position.coefficients, projected, np.float64(squares))

    data: Data
    corrected, parts = None, kernel.density.parts
    if summed:
        data = kernel.density.statistics()
    elif isinstance(summaries, WhitenedSummaries) and not parts.gaussian:
        corrected = CorrectedDraws(summaries.panels.joined(), parts, prior.coefficients, rng)
        for _ in range(0 if chain.done else _APPROACH):
            position = collapsed(position).position
        data = Given(position.states, position.coefficients, np.empty(0), np.float64(0))
    else:
        position, data = draw_collapsed(position, not chain.done)
    state = kernel.start(rng.uniform(-1, 1, chart.size), jax.random.PRNGKey(rng.integers(2**31)), *fixed, data)
    state = state if earlier is None else earlier
    for _ in range(2):  # compile before the clock starts; the state's types settle after one move
        state = jax.block_until_ready(kernel.move(state, *fixed, data))[0]._replace(i=state.i)

    trace, began = Trace.empty(prior), time.perf_counter()
    for iteration in chain.iterations(options, tally):
        state, packed, needed = kernel.move(state, *fixed, data)
        stats, z = np.split(np.asarray(packed), [len(_STATS)])
        position = chart.position(z, position)
        if summed:
            probabilities = np.asarray(needed)
            position = position._replace(states=draw_states(probabilities, rng))
        elif corrected and isinstance(data, Given):
            states, b = corrected(*position[:3], position.slab_precision, position.variances, np.asarray(needed))
            position = position._replace(states=states, coefficients=b)
            data = data._replace(states=states, coefficients=b)
            probabilities = corrected.probabilities
        else:
            position, data = draw_collapsed(position, iteration < 0)
            probabilities = collapsed.probabilities
        if iteration >= 0:
            trace.add(position, probabilities, dict(zip(_STATS, stats, strict=True)))
    trace.seconds = time.perf_counter() - began
    trace.onward = chain.at(position, options, (collapsed.schedule, chart, jax.device_get(state)))
    return trace
