"""The guides and the ascent of the `svi` engine."""

import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.handlers import substitute
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.svi import SVIState
from numpyro.optim import Adam

from ....support.arrays import Array
from ....support.errors import DataError
from ....support.precision import double_precision
from ...posterior import Posterior
from ...selection import draw_states
from ..components import Components
from ..estimate import Estimate
from ..sampling.chains import Trace, estimate_from, start_chain
from ..sampling.density import Density, SiteMap, structure_of
from ..sampling.position import Position
from ..statistics import Active, Statistics
from ..task import Options, Task

WINDOW = 200
_PARTICLES = 4
_SLOWDOWN = 3.0
_N_SLOWDOWNS = 4


class _Guide:
    """The guide's factors over consecutive parts of the `SiteMap`'s vector, and over the scores."""

    def __init__(
        self, site_map: SiteMap, options: Options, scores: tuple[Array, Array] | None, rng: np.random.Generator
    ) -> None:
        self.kind, self.scores = options["guide"], scores
        self.sizes = {name: part.stop - part.start for name, part in site_map.slices.items()}
        if self.kind != "supplement":
            self.sizes = {"all": site_map.size}
        self.factor = 0.01 * rng.standard_normal((site_map.size, min(options["rank"], site_map.size)))

    def factors(self) -> dict[str, dist.Distribution]:
        """The factor of each slice of the vector, at the current values of NumPyro's parameters."""
        chosen: dict[str, dist.Distribution] = {}
        for name, size in self.sizes.items():
            location = numpyro.param(f"{name}_location", jnp.zeros(size))
            scale = jnp.exp(numpyro.param(f"{name}_log_scale", jnp.full(size, -0.5)))
            if self.kind == "lowrank":
                chosen[name] = dist.LowRankMultivariateNormal(location, numpyro.param("factor", self.factor), scale**2)
            elif name in ("b", "components"):
                root = scale[:, None] * _unit_lower(name, (size, size))
                chosen[name] = dist.MultivariateNormal(location, scale_tril=root)
            else:
                chosen[name] = dist.Normal(location, scale).to_event(1)
        return chosen

    def __call__(self, density: Density) -> None:
        for name, factor in self.factors().items():
            numpyro.sample(name, factor)
        if self.scores is not None:
            mean, root = self.scores
            scale = jnp.exp(numpyro.param("scores_log_scale", jnp.zeros(mean.shape)))
            location = mean + jnp.einsum("iqr,ir->iq", root, numpyro.param("scores_location", jnp.zeros(mean.shape)))
            root = root @ (scale[:, :, None] * _unit_lower("scores", root.shape))
            numpyro.sample("scores", dist.MultivariateNormal(location, scale_tril=root).to_event(1))


def _unit_lower(name: str, shape: tuple[int, ...]) -> jax.Array:
    """Dividing by the root of the size keeps the summed noise of a row's many entries from swamping its variance."""
    return jnp.tril(numpyro.param(f"{name}_lower", jnp.zeros(shape)), -1) / np.sqrt(shape[-1]) + np.eye(shape[-1])


def _free(name: str, shape: tuple[int, ...]) -> ArrayLike:
    return numpyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)).mask(False))


def ascend(task: Task, options: Options) -> Estimate:
    """Adam on the ELBO, in windows of `WINDOW` steps.

    When a window's mean gains no more than `tol` plus its standard error, the learning rate is divided by three.
    The fit has converged when that happens for the fifth time.
    """
    statistics, prior, began = task.summaries, task.prior, time.perf_counter()
    assert task.start is not None and task.start.factors is not None
    factors = task.start.factors
    _, start, rng, cov, *_ = start_chain(task, prior, options["init"], 0)
    start = start._replace(
        components=factors.components.mean, tau=factors.noise.precision, variances=task.start.variances
    )
    structure = structure_of(statistics, prior, factors.components.rank, summed=True)
    site_map = SiteMap.around(start, statistics, structure, cov)
    own_scores = options["guide"] == "supplement" and structure.n_components and statistics.likelihood.exact
    scores = _first_scores(statistics, start, task.start.coefficients) if own_scores else None
    guide = _Guide(site_map, options, scores, rng)

    def model(density: Density) -> None:
        z = jnp.concatenate([_free(name, (size,)) for name, size in guide.sizes.items()])
        own = None if scores is None else _free("scores", scores[0].shape)
        numpyro.factor("joint", -density.potential(z, structure, own))

    svi = SVI(model, guide, Adam(options["learning_rate"]), Trace_ELBO(_PARTICLES))

    def window(state: SVIState, rate: float, density: Density) -> tuple[SVIState, jax.Array]:
        svi.optim = Adam(rate)
        return jax.lax.scan(lambda state, _: svi.update(state, density), state, length=min(WINDOW, options["max_iter"]))

    def draw(params: dict[str, jax.Array], key: jax.Array, density: Density) -> tuple[jax.Array, jax.Array, jax.Array]:
        chosen = list(substitute(guide.factors, params)().values())
        keys = jax.random.split(key, len(chosen))
        parts = [factor.sample(key, (options["draws"],)) for factor, key in zip(chosen, keys, strict=True)]
        z = jnp.concatenate(parts, axis=1)
        log_q = sum(factor.log_prob(part) for factor, part in zip(chosen, parts, strict=True))
        energy, chances = jax.lax.map(
            lambda z: (density.potential(z, structure), density.value("state_probability", z, structure)), z
        )
        return z, -energy - log_q, chances

    with double_precision():
        density = jax.device_put(Density(site_map, statistics.arrays(every_column=True)))
        fit_key, draw_key = jax.random.split(jax.random.PRNGKey(rng.integers(2**31)))
        state, rate = jax.jit(svi.init)(fit_key, density), np.float64(options["learning_rate"])
        state = jax.tree.map(np.asarray, state)  # firm types, which the compiled window returns too
        advance = jax.jit(window).lower(state, rate, density).compile()
        svi.optim = Adam(rate)
        sample = jax.jit(draw).lower(svi.get_params(state), draw_key, density).compile()
        setup = time.perf_counter() - began

        elbos: list[Array] = []
        slowdowns = 0
        for _ in task.progress.track(range(max(options["max_iter"] // WINDOW, 1)), "Optimising", open_ended=True):
            state, losses = advance(state, rate / _SLOWDOWN**slowdowns, density)
            elbos.append(-np.asarray(losses))
            if not np.isfinite(elbos[-1]).all():
                raise DataError("SVI's ELBO became infinite or undefined. Lower learning_rate, or use method='vb'.")
            noise = elbos[-1].std() * np.sqrt(2 / WINDOW)
            slowdowns += len(elbos) > 1 and elbos[-1].mean() - elbos[-2].mean() <= options["tol"] + noise
            if slowdowns > _N_SLOWDOWNS:
                break
        draws, log_ratios, chances = map(np.asarray, sample(svi.get_params(state), draw_key, density))

    trace = Trace([], [])
    for z, log_ratio, own, states in zip(draws, log_ratios, chances, draw_states(chances, rng), strict=True):
        trace.add(start._replace(states=states).with_sites(site_map.constrained(z)), own, {"log_ratio": log_ratio})
    estimate, converged = estimate_from([trace], statistics.parts), bool(slowdowns > _N_SLOWDOWNS)
    return replace(estimate, elbo=np.concatenate(elbos), converged=converged, setup_seconds=setup)


def _first_scores(statistics: Statistics, start: Position, posterior: Posterior) -> tuple[Array, Array]:
    """The scores' conditional means (I, Q) and roots of their covariances at the start."""
    components = Components.point(start.components)
    roots, _ = components.score_roots(statistics.gram, start.tau)
    projected, _ = Active.of(statistics, posterior.support).residuals(statistics, posterior.mean[posterior.support])
    return components.score_means(roots, projected, start.tau), np.linalg.cholesky(roots.mT @ roots)
