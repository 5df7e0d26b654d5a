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

from ....models.concurrent import Prior
from ....support.arrays import Array
from ....support.errors import DataError, counted
from ....support.precision import double_precision
from ...posterior import Posterior
from ...selection import Evidence, climb, draw_states
from ..components import Components
from ..estimate import Estimate
from ..sampling.chains import Trace, estimate_from, start_chain
from ..sampling.density import Density, SiteMap, structure_of
from ..sampling.position import Position
from ..statistics import Active, IntegratedScores, Statistics
from ..task import Options, Task

WINDOW = 200
_PARTICLES = 4
_SLOWDOWN = 3.0
_N_SLOWDOWNS = 4
_STUCK = 0.99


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
    The fit has converged when that happens for the fifth time. If after a window another model has more evidence, the
    guide starts afresh around that one.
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
        slowdowns, fresh, visited, last = 0, state, [start.states.tobytes()], -np.inf
        for _ in task.progress.track(range(max(options["max_iter"] // WINDOW, 1)), "Optimising", open_ended=True):
            state, losses = advance(state, rate / _SLOWDOWN**slowdowns, density)
            elbos.append(-np.asarray(losses))
            if not np.isfinite(elbos[-1]).all():
                raise DataError("SVI's ELBO became infinite or undefined. Lower learning_rate, or use method='vb'.")
            noise = elbos[-1].std() * np.sqrt(2 / WINDOW)
            slowdowns, last = slowdowns + (elbos[-1].mean() - last <= options["tol"] + noise), elbos[-1].mean()
            centre = np.concatenate([svi.get_params(state)[f"{name}_location"] for name in guide.sizes])
            position = start.with_sites(site_map.constrained(centre))
            if (states := _better_states(position, statistics, prior)).tobytes() not in visited:
                visited.append(states.tobytes())
                start, slowdowns, state, last = position._replace(states=states), 0, fresh, -np.inf
                site_map = _moved(site_map, centre, SiteMap.around(start, _at(statistics, start), structure, cov))
                density = density._replace(site_map=jax.device_put(site_map))
            elif slowdowns > _N_SLOWDOWNS:
                break
        draws, log_ratios, chances = map(np.asarray, sample(svi.get_params(state), draw_key, density))

    trace = Trace([], [])
    for z, log_ratio, own, states in zip(draws, log_ratios, chances, draw_states(chances, rng), strict=True):
        trace.add(start._replace(states=states).with_sites(site_map.constrained(z)), own, {"log_ratio": log_ratio})
    estimate, converged = estimate_from([trace], statistics.parts), bool(slowdowns > _N_SLOWDOWNS)
    stuck = _stuck(start.states, estimate) if converged else None
    return replace(
        estimate, elbo=np.concatenate(elbos), converged=converged and not stuck, status=stuck, setup_seconds=setup
    )


def _at(statistics: Statistics, position: Position) -> Statistics:
    return statistics.at(position.variances, np.empty(0, dtype=int))


def _better_states(position: Position, statistics: Statistics, prior: Prior) -> Array:
    """The best model that single moves reach, with the coefficients integrated out and all else at the position."""
    statistics = _at(statistics, position)
    factors = IntegratedScores.at(statistics, position.components, position.tau).factors
    information = statistics.information(factors, dense=True)
    evidence = Evidence(information, prior.coefficients, position.slab_precision, position.tau)
    return climb(evidence, evidence.scan(position.states)).states


def _moved(old: SiteMap, z: Array, new: SiteMap) -> SiteMap:
    """The new map, with every site that no model bears on centred where the old one has it at `z`."""
    kept = {name: value for name, value in old.sites(z).items() if name not in ("b", "rate")}
    return new._replace(centre=new.centre | kept)


def _stuck(states: Array, estimate: Estimate) -> str | None:
    """What to say if the guide has not come to the terms that the evidence calls for."""
    if not (missed := int((np.abs((states > 0) - estimate.inclusion) > _STUCK).sum())):
        return None
    return (
        f"NOT converged: the guide could not move {counted(missed, 'term')} in or out as the evidence calls for. "
        "Use method='vb' or 'gibbs' for the selection."
    )


def _first_scores(statistics: Statistics, start: Position, posterior: Posterior) -> tuple[Array, Array]:
    """The scores' conditional means (I, Q) and roots of their covariances at the start."""
    components = Components.point(start.components)
    roots, _ = components.score_roots(statistics.gram, start.tau)
    projected, _ = Active.of(statistics, posterior.support).residuals(statistics, posterior.mean[posterior.support])
    return components.score_means(roots, projected, start.tau), np.linalg.cholesky(roots.mT @ roots)
