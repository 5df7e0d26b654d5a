"""The chains of the `nuts` engine."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.infer.hmc import HMCState, hmc

from ....models.concurrent import Prior
from ....models.concurrent.collapsed import ResidualSums
from ....models.concurrent.generative import Structure
from ....support.arrays import Array
from ....support.precision import double_precision
from ....support.progress import Tally
from ...linalg import one_thread
from ...selection import draw_states
from ..statistics import Statistics
from ..task import Options
from .chains import Chain, Trace
from .collapsed import CollapsedDraws
from .density import Density, Held, SiteMap, structure_of
from .metropolis import MetropolisDraws
from .position import Position

_STATS = ("diverging", "n_steps", "acceptance_rate", "energy", "step_size")
# Under a family, these uncorrected draws bring a chain to where the pseudo-observations are a fair guide.
_APPROACH = 3


class _Kernel:
    """NUTS compiled once for all the chains of a process."""

    def __init__(self, structure: Structure, options: Options) -> None:
        init, sample = hmc(
            potential_fn_gen=lambda density: partial(density.potential, structure=structure), algo="NUTS"
        )
        init = partial(init, target_accept_prob=options["target_accept"], max_tree_depth=options["max_tree_depth"])
        # The site that the draws of the states need, if they need one.
        needed = "state_probability" if structure.summed else None if structure.family.exact else "linear_predictor"

        def start(z: ArrayLike, key: jax.Array, density: Density) -> HMCState:
            return init(z, options["warmup"], step_size=0.5, trajectory_length=None, model_args=(density,), rng_key=key)

        def move(state: HMCState, density: Density) -> tuple[HMCState, jax.Array, jax.Array | None]:
            if density.held is not None:  # those draws have changed it
                energy, gradient = jax.value_and_grad(density.potential)(state.z, structure)
                state = state._replace(potential_energy=energy, z_grad=gradient)
            state = sample(state, model_args=(density,))
            stats = state.diverging, state.num_steps, state.accept_prob, state.energy, state.adapt_state.step_size
            value = density.value(needed, state.z, structure) if needed else None
            return state, jnp.concatenate([jnp.array(stats), state.z]), value

        self.structure, self.start, self.move = structure, jax.jit(start), jax.jit(move)


def run_chains(
    statistics: Statistics, prior: Prior, chains: Sequence[Chain], options: Options, tally: Tally
) -> list[Trace]:
    """Run one process's share of the chains, with one compiled kernel for them all."""
    structure = structure_of(statistics, prior, chains[0].start.components.shape[1], options["indicators"] == "summed")
    with double_precision(), one_thread():
        return list(map(partial(_run_chain, _Kernel(structure, options), statistics, options, tally), chains))


def _run_chain(kernel: _Kernel, statistics: Statistics, options: Options, tally: Tally, chain: Chain) -> Trace:
    position, rng, structure = chain.start, chain.rng, kernel.structure
    collapsed, metropolis = CollapsedDraws(statistics, structure.prior, rng), None
    site_map, earlier = SiteMap.around(position, statistics, structure, chain.variances_cov), None
    if chain.learnt is not None:
        collapsed.schedule, site_map, earlier = chain.learnt
    density = jax.device_put(Density(site_map, statistics.arrays(structure.summed)))

    def draw_selection(position: Position, needed: Any, adapt: bool) -> tuple[Position, Held | None, Array]:
        """The states and, unless NUTS moves them, the coefficients; with an estimate of the states' probabilities."""
        if structure.summed:
            return position._replace(states=draw_states(np.asarray(needed), rng)), None, np.asarray(needed)
        if metropolis is not None:
            position = metropolis(position, np.asarray(needed))
            return position, Held(*position[:2]), metropolis.probabilities
        position, _, projected, squares = collapsed(position, adapt)
        return position, Held(*position[:2], ResidualSums(projected, np.float64(squares))), collapsed.probabilities

    held = None
    if not structure.summed and statistics.likelihood.exact:
        position, held, _ = draw_selection(position, None, not chain.done)
    elif not structure.summed:
        for _ in range(0 if chain.done else _APPROACH):
            position = collapsed(position).position
        metropolis, held = MetropolisDraws(statistics, structure.prior.coefficients, rng), Held(*position[:2])
    density = density._replace(held=held)
    state = kernel.start(rng.uniform(-1, 1, site_map.size), jax.random.PRNGKey(rng.integers(2**31)), density)
    state = state if earlier is None else earlier
    for _ in range(2):  # compile before the clock starts; the state's types settle after one move
        state = jax.block_until_ready(kernel.move(state, density))[0]._replace(i=state.i)

    def move(position: Position, adapt: bool) -> tuple[Position, Array, dict[str, float]]:
        nonlocal state, held
        state, packed, needed = kernel.move(state, density._replace(held=held))
        stats, z = np.split(np.asarray(packed), [len(_STATS)])
        position, held, probabilities = draw_selection(position.with_sites(site_map.constrained(z)), needed, adapt)
        return position, probabilities, dict(zip(_STATS, stats, strict=True))

    return chain._replace(start=position).run(
        move, lambda: (collapsed.schedule, site_map, jax.device_get(state)), options, tally
    )
