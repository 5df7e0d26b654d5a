"""The posterior of the coefficients, given that some terms are in the model."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ....support.errors import DataError, listing
from ...posterior import Among, Draws, Mixture, Posterior
from .core import FitCore


def posterior_given_in(fit: FitCore, terms: Collection[str]) -> Posterior:
    """It comes from those of the engine's models or draws that have the terms, if there are enough.

    Otherwise the one term that is out joins the best model of `vb`, with everything else held as it is there.
    """
    if (key := frozenset(terms)) not in fit.known_posteriors:
        fit.known_posteriors[key] = _among_own(fit, terms) or _added(fit, terms)
    return fit.known_posteriors[key]


def can_put_in(fit: FitCore, terms: Collection[str]) -> bool:
    """Whether that has an answer for a set of one term."""
    return fit.model.estimate.additions is not None or _among_own(fit, terms) is not None


def _places(fit: FitCore, terms: Collection[str]) -> list[int]:
    return [place for place, name in enumerate(fit.model.design.terms) if name in terms]


def _among_own(fit: FitCore, terms: Collection[str]) -> Posterior | None:
    estimate, policy, places = fit.model.estimate, fit.settings.policy, _places(fit, terms)
    posterior, likely = estimate.coefficients, bool((estimate.inclusion[places] > 0.5).all())
    if isinstance(posterior, Mixture) and estimate.models is not None:
        states, least = estimate.models[0], policy.given_models
    elif isinstance(posterior, Draws) and estimate.samples is not None:
        states, least = estimate.samples.flat().states, policy.given_draws
    else:  # it has one model only
        return posterior if likely else None
    chosen = np.count_nonzero(states[:, places], axis=1) == len(places)
    if chosen.all():
        return posterior
    if chosen.sum() < (2 if likely else least):
        return None
    if isinstance(posterior, Draws):
        return replace(posterior, values=posterior.values[chosen])
    return Among(posterior.size, posterior.support, posterior, chosen)


def _added(fit: FitCore, terms: Collection[str]) -> Posterior:
    additions, places = fit.model.estimate.additions, _places(fit, terms)
    if additions is None:
        raise DataError(
            f"This fit cannot say what {listing(terms)} would be if it were in: method={fit.method!r} does not record "
            "that, or the fit is from an earlier release. Fit again with the default method, or with keep=."
        )
    if len(out := [place for place in places if not additions.states[place]] or places[:1]) > 1:
        raise DataError(
            f"given_in can put one term in, and {listing(terms)} hold several that are out. Fit with keep=."
        )
    support, matrix, vector, weights, variances = additions.adding(out[0])
    # As in the fit, the variances between subjects rest on no more values than there are subjects.
    own, dof = fit.model.estimate.coefficients, np.full(len(support), fit.n_subjects - 1.0)
    widening = own.widening if isinstance(own, Mixture) else 1.0
    return Mixture(own.size, support, matrix, vector, additions.tau, weights, variances, dof, widening)
