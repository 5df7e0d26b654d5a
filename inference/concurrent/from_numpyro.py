"""`flcm.from_numpyro`: draws or a guide for a fit's NumPyro model, as a `Fit`. JAX loads on first use."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.arrays import Array
from ...support.errors import DataError, check_count, listing
from ...support.precision import double_precision
from ...support.progress import shows_wait
from ..linalg import one_thread
from ..selection import Evidence, conditional_probabilities, draw_states, inclusion
from .engines.catalogue import list_engines
from .estimate import Estimate
from .pipeline import Prepared, conclude
from .problem import Problem
from .results.result import Fit
from .sampling.chains import Trace, estimate_from
from .sampling.diagnosis import diagnose, sampler_status
from .statistics import IntegratedScores

if TYPE_CHECKING:
    from .results.numpyro_forms import BoundModel

Sites = dict[str, Array]
_CHECKED_DRAWS, _STUCK = 60, 0.1


@shows_wait("Reading the draws")
def from_numpyro(
    model: Callable[..., None],
    draws: object = None,
    *,
    guide: Callable[..., object] | None = None,
    params: object = None,
    name: str = "numpyro",
    n_draws: int = 4000,
) -> Fit:
    """Turn your own inference on a fit's NumPyro model into a `Fit`, with bands, figures and a place in `compare`.

    Args:
        model: What `Fit.numpyro_model` returned.
        draws: A NumPyro `MCMC` that has run, or each site's constrained values as (chains, draws, ...) or (draws, ...).
        guide: In place of `draws`, a guide for the model, such as an AutoGuide.
        params: The guide's fitted parameters, or the result of `SVI.run`, whose losses then show whether it converged.
        name: What to call the method.
        n_draws: How many draws to take from a guide.

    Returns:
        The fit. Draws are judged as the package's samplers are, and against the exact odds of each term.

    Raises:
        DataError: The model is not a fit's, or a site is missing, undefined or of the wrong shape.
    """
    from .results.numpyro_forms import BoundModel

    if not isinstance(model, BoundModel) or not isinstance(model.fit, Fit):
        raise DataError("model must be what fit.numpyro_model() returned, without any handler or wrapper around it.")
    if (draws is None) == (guide is None):
        raise DataError("Give either draws, or a guide with its params.")
    if not isinstance(name, str) or not name.strip() or name in list_engines():
        raise DataError(f"name must be text that is not an engine's name, not {name!r}.")
    kind = "a sampler's draws" if guide is None else "a guide"
    options = {key: value for key, value in model.fit.settings.options.items() if key in ("folds", "explained")}
    settings = replace(model.fit.settings, method=name, description=f"{kind} from NumPyro's model", options=options)
    problem = replace(model.fit.problem, settings=replace(settings, v0=(model.v0,) if model.v0 else None))
    with double_precision():
        sites, stats = _of_sampler(draws) if guide is None else _of_guide(model, guide, params, n_draws)
        traces = _traces(model, _checked(model, sites), stats)
    with one_thread():
        estimate = estimate_from(traces, model.fit.model.estimate.parts)
        if guide is None:
            estimate = _judged(problem, estimate, traces, model.v0)
        else:
            estimate = _with_losses(estimate, getattr(params, "losses", None))
        return conclude(problem, Prepared.of(model.fit), estimate, model.v0)


def _of_sampler(draws: Any) -> tuple[Sites, Sites]:
    if hasattr(draws, "get_samples"):
        extra = draws.get_extra_fields(group_by_chain=True)
        return draws.get_samples(group_by_chain=True), {name: extra[name] for name in {"diverging"} & set(extra)}
    if not isinstance(draws, Mapping):
        raise DataError(f"draws must be an MCMC that has run, or arrays by site, not a {type(draws).__name__}.")
    return dict(draws), {}


def _of_guide(model: "BoundModel", guide: Callable[..., object], params: Any, count: int) -> tuple[Sites, Sites]:
    """Draws of the latent sites, with `log p - log q` at each."""
    import jax
    from numpyro.handlers import seed
    from numpyro.infer.util import log_density

    values = getattr(params, "params", params) or {}
    if not isinstance(values, Mapping):
        raise DataError(f"params must be the result of SVI.run, or its params, not a {type(params).__name__}.")

    def one(key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        log_q, trace = log_density(seed(guide, key), (), {}, values)
        if unset := [name for name, site in trace.items() if site["type"] == "param" and name not in values]:
            raise DataError(f"The guide's {listing(unset)} must be among params. Pass the result of SVI.run.")
        if lacking := [name for name in model.start if name not in trace]:
            raise DataError(f"The guide has no site {listing(lacking)}. Build it for this same model.")
        sites = {name: trace[name]["value"] for name in model.start}
        return sites, log_density(model, (), {}, sites)[0] - log_q

    keys = jax.random.split(jax.random.key(model.fit.settings.seed), check_count("n_draws", count, 100))
    model.start  # noqa: B018  (it runs the model, which must not happen under tracing)
    sites, ratios = jax.lax.map(one, keys)
    return sites, {"log_ratio": ratios}


def _checked(model: "BoundModel", given: Mapping[str, Any]) -> Sites:
    """The sites that a `Fit` needs, each as (chains, draws, ...)."""
    unused = {"component_variance", "serial_shocks", *model.structure.zero_effects(0)}
    wanted = {name: value for name, value in model.start.items() if name not in unused}
    positive = ["noise_variance", "slab_variance", "subject_variance"]
    positive += [site for site, own in model.structure.parameter_sites.items() if own.transform == "variance"]
    if lacking := [name for name in wanted if name not in given]:
        raise DataError(f"The draws have no site {listing(lacking)}. Pass every site of this model, by its name.")
    lead = np.shape(given["b"])[:-1]
    if len(lead) not in (1, 2) or lead[-1] < 8:
        raise DataError(f"b has {lead} draws. Give 8 draws or more, as (chains, draws, ...) or (draws, ...).")
    sites = {name: np.asarray(given[name], dtype=value.dtype) for name, value in wanted.items()}
    for name, values in sites.items():
        if values.shape != (*lead, *wanted[name].shape):
            raise DataError(
                f"The draws of {name} have the shape {values.shape}, where this model needs "
                f"{(*lead, *wanted[name].shape)}. Pass the model that they were drawn for."
            )
        high = np.inf if name in positive else {"rate": 1.0}.get(name)
        if not np.isfinite(values).all() or (high is not None and not ((values > 0) & (values <= high)).all()):
            raise DataError(
                f"Some draws of {name} are undefined or impossible. If they are unconstrained values, apply the "
                "postprocess_fn of initialize_model first."
            )
    if not np.ptp(sites.get("noise_variance", sites["b"][..., 0])):
        raise DataError(
            "All the draws are the same, so there is no posterior. Use a sampler that moves, or a guide that varies."
        )
    return {name: values if len(lead) == 2 else values[None] for name, values in sites.items()}


def _traces(model: "BoundModel", sites: Sites, stats: Sites) -> list[Trace]:
    import jax
    from numpyro.handlers import seed, substitute, trace

    from ...models.concurrent.prior_jax import sample_parameters

    prior, start = model.structure.prior, model.position
    slab, shape = prior.coefficients, sites["b"].shape[:2]

    def chances_at(own: Sites) -> jax.Array:
        program = substitute(seed(partial(sample_parameters, prior, 0, summed=True), 0), own)
        return trace(program).get_trace()["state_probability"]["value"]

    if model.summed:
        chances = np.asarray(jax.jit(jax.vmap(jax.vmap(chances_at)))(sites))
        states = draw_states(chances, np.random.default_rng(model.fit.settings.seed))
    else:
        states, chances = sites["state"], np.eye(slab.n_states)[sites["state"]]
    b = sites["b"] * (slab.chosen(slab.reach, states) | (model.v0 > 0))
    sites = sites | model.structure.gathered_sites(sites) | {"state": states, "b": b}
    traces = [Trace([], []) for _ in b]
    stats = {name: np.reshape(np.asarray(values), shape) for name, values in stats.items()}
    for at in np.ndindex(shape):
        position = start.with_sites({name: values[at] for name, values in sites.items()})
        traces[at[0]].add(position, chances[at], {name: float(values[at]) for name, values in stats.items()})
    return traces


def _judged(problem: Problem, estimate: Estimate, traces: list[Trace], v0: float) -> Estimate:
    """Chains that never cross between the spike and the slab can agree with each other, and pass R-hat.

    So the share of draws that have each term in is set against its chance with the coefficients integrated out. For a
    sampler that mixes, those have the same mean.
    """
    assert estimate.samples is not None
    diagnostics = diagnose(problem, estimate, estimate.samples)
    converged, status = sampler_status(diagnostics, estimate.samples, None)
    positions, prior = [own for trace in traces for own in trace.positions], problem.prior(v0, estimate.parts)
    panels, exact = problem.likelihood.settled_at(problem.panels, estimate), []
    for place in np.linspace(0, len(positions) - 1, _CHECKED_DRAWS).astype(int):
        states, _, components, tau, precision, values = positions[place]
        statistics = problem.statistics(estimate.parts, values, panels=panels)
        information = statistics.information(IntegratedScores.at(statistics, components, tau).factors, dense=v0 > 0)
        scan = Evidence(information, prior.coefficients, precision, tau).scan(states)
        exact.append(inclusion(conditional_probabilities(scan)))
    chance, error = np.mean(exact, axis=0), np.std(exact, axis=0) / np.sqrt(len(exact))
    if len(stuck := np.flatnonzero(np.abs(chance - estimate.inclusion) > _STUCK + 3 * error)):
        terms = list(problem.design.terms)
        found = listing(f"{terms[k]} ({estimate.inclusion[k]:.2f} against {chance[k]:.2f})" for k in stuck)
        converged = False
        status = (
            f"NOT converged: the chains do not cross between the spike and the slab. These terms' inclusion is "
            f"far from what the draws themselves imply: {found}. Use method='gibbs', or a wider spike."
        )
    return replace(estimate, diagnostics=diagnostics, converged=converged, status=status)


def _with_losses(estimate: Estimate, losses: Any) -> Estimate:
    """A guide has converged if its last tenth of steps gained at most 1, beyond noise, over the tenth before."""
    if losses is None or len(losses) < 1000:
        return replace(estimate, status="a guide whose convergence was not judged, for want of SVI.run's 1,000 steps")
    elbo = -np.asarray(losses, dtype=float)
    before, last = elbo[-2 * (len(elbo) // 10) :].reshape(2, -1)
    gain = last.mean() - before.mean()
    if abs(gain) <= 1 + 3 * np.diff(last).std() / np.sqrt(len(last)):
        return replace(estimate, elbo=elbo)
    status = f"NOT converged: the ELBO changed by {gain:.1f} over the last tenth of its steps. Run SVI for longer."
    return replace(estimate, elbo=elbo, converged=False, status=status)
