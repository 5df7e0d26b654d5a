"""NumPyro's No-U-Turn sampler on the model, with the scores integrated out.

With `indicators="collapsed"`, each iteration draws the states and the coefficients exactly, as the Gibbs sampler
does, and NUTS moves the components and all variances. That is right at any v0. With `"summed"`, NUTS moves everything
on the mixture density, and cannot cross between a narrow spike and the slab.
"""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from ...models.concurrent.prior import Prior
from ...models.concurrent.summaries import Summaries
from ...models.concurrent.summary_model import Statistics
from ..indicators import draw_states
from ..linalg import one_thread
from ..precision import double_precision
from ..progress import Tally
from .density import Chart, Density, Given
from .gibbs import CollapsedDraws
from .sampling import Chain, Position, Trace

_STATS = ("diverging", "n_steps", "acceptance_rate", "energy", "step_size")


class _Kernel:
    """NUTS compiled once for all the chains of a process."""

    def __init__(self, summaries: Summaries, prior: Prior, n_components: int, options: dict[str, Any]) -> None:
        density = Density(summaries, prior, n_components)
        init, sample = hmc(potential_fn_gen=lambda *given: lambda z: density.potential(z, *given), algo="NUTS")
        settings = {"target_accept_prob": options["target_accept"], "max_tree_depth": options["max_tree_depth"]}

        def start(z: Any, key: Any, *given: Any) -> Any:
            return init(
                z, options["warmup"], step_size=0.5, trajectory_length=None, model_args=given, rng_key=key, **settings
            )

        def move(state: Any, chart: Chart, gram: Any, data: Statistics | Given) -> tuple[Any, Any, Any]:
            if isinstance(data, Given):  # the collapsed draws have changed the density
                energy, gradient = jax.value_and_grad(density.potential)(state.z, chart, gram, data)
                state = state._replace(potential_energy=energy, z_grad=gradient)
            state = sample(state, model_args=(chart, gram, data))
            stats = state.diverging, state.num_steps, state.accept_prob, state.energy, state.adapt_state.step_size
            law = density.state_probabilities(state.z, chart, gram, data) if isinstance(data, Statistics) else None
            return state, jnp.concatenate([jnp.array(stats), state.z]), law

        self.start, self.move = jax.jit(start), jax.jit(move)


def run_chains(
    summaries: Summaries, prior: Prior, chains: Sequence[Chain], options: dict[str, Any], tally: Tally
) -> list[Trace]:
    with double_precision(), one_thread():
        kernel = _Kernel(summaries, prior, chains[0].start.components.shape[1], options)
        return list(map(partial(_run_chain, kernel, summaries, prior, options, tally), chains))


def _run_chain(
    kernel: _Kernel, summaries: Summaries, prior: Prior, options: dict[str, Any], tally: Tally, chain: Chain
) -> Trace:
    number, position, rng = chain
    summed, collapsed = options["indicators"] == "summed", CollapsedDraws(summaries, prior, rng)
    chart = Chart.around(position, summaries, prior, summed)
    fixed = jax.device_put((chart, summaries.gram))

    def draw_collapsed(position: Position, adapt: bool) -> tuple[Position, Given]:
        position, _, projected, squares = collapsed(position, adapt)
        return position, Given(position.states, position.coefficients, projected, np.float64(squares))

    data: Statistics | Given
    position, data = (position, Statistics.of(summaries)) if summed else draw_collapsed(position, True)
    state = kernel.start(rng.uniform(-1, 1, chart.size), jax.random.PRNGKey(rng.integers(2**31)), *fixed, data)
    for _ in range(2):  # compile before the clock starts; the state's types settle after one move
        state = jax.block_until_ready(kernel.move(state, *fixed, data))[0]._replace(i=state.i)

    trace, began = Trace.empty(prior), time.perf_counter()
    for iteration in range(-options["warmup"], options["draws"]):
        state, packed, law = kernel.move(state, *fixed, data)
        stats, z = np.split(np.asarray(packed), [len(_STATS)])
        position = chart.position(z, position)
        if summed:
            probabilities = np.asarray(law)
            position = position._replace(states=draw_states(probabilities, rng))
        else:
            position, data = draw_collapsed(position, iteration < 0)
            probabilities = collapsed.probabilities
        if iteration >= 0:
            trace.add(position, probabilities, dict(zip(_STATS, stats, strict=True)))
        tally.report(number, iteration + options["warmup"] + 1)
    trace.seconds = time.perf_counter() - began
    return trace
