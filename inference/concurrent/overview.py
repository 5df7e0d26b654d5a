"""What a concurrent fit says about itself in plain words."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...data.errors import listing
from ...data.scaling import LOCAL_SD_FLOOR
from ..text import Overview, factor_text, probability_text
from .fitted import Curve
from .sampling import sampler_status

if TYPE_CHECKING:
    from .result import Fit

METHODS = {
    "vb": "structured variational Bayes",
    "supplement": "the supplement's mean-field updates",
    "cavi": "exact mean-field variational Bayes",
    "gibbs": "collapsed Gibbs sampling",
    "nuts": "the No-U-Turn sampler",
    "svi": "stochastic variational inference",
    "ols": "least squares",
    "pspline": "P-splines",
}
_RUNNERS_UP = 5


def overview(fit: "Fit") -> Overview:
    settings, formula = fit.settings, fit.model.design.encoder.formula
    low, high = map(fit.model.axis.text, fit.domain)
    prior = f"{settings.prior} prior, " if settings.bayesian else ""
    if settings.bayesian and settings.select and fit.v0:
        prior += f"v0 = {fit.v0:.3g}{' by cross-validation' if len(settings.v0 or ()) > 1 else ''}, "
    shares = ", ".join(f"{share:.1%}" for share in fit.fpca.explained)
    components = f"{fit.n_components} component{'s' * (fit.n_components != 1)}" + (f" ({shares})" if shares else "")
    selected = f"{len(fit.selected)} of {len(fit.inclusion)} terms" + (
        f": {listing(fit.selected, 40)}" if fit.selected else ""
    )
    span = f"{fit.model.design.encoder.time_label} from {low} to {high}"
    facts = {
        "Formula": formula.text,
        "Data": f"{fit.n_rows:,} rows from {fit.n_subjects:,} subjects; {span}",
        "Method": f"{METHODS[settings.method]} ({settings.method}); {prior}{fit.n_basis} basis functions",
        "Status": status(fit),
        "Selected": selected if settings.select else f"no selection: all {len(fit.inclusion)} terms are in",
        "Residuals": f"noise SD {fit.sigma:.4g}; {components}",
    }
    return Overview("Functional linear concurrent model", facts, _table(fit), _notes(fit))


def status(fit: "Fit") -> str:
    """Whether the engine converged, and if not, what to change."""
    estimate = fit.model.estimate
    if estimate.diagnostics is not None and estimate.samples is not None:
        return sampler_status(estimate.diagnostics, estimate.samples, fit.settings.options)[1]
    if fit.elbo is None:
        whitened = ", after whitening" * bool(fit.settings.options.get("prewhiten"))
        return (
            f"solved{whitened}"
            if fit.converged
            else "NOT converged in its smoothing weights. Give them with smoothing=."
        )
    if fit.converged:
        # SVI's trace is noisy, so its last stretch is averaged.
        bound = fit.elbo[-200:].mean() if fit.method == "svi" else fit.elbo[-1]
        return f"converged after {len(fit.elbo):,} iterations; ELBO {bound:.2f}"
    return (
        f"NOT converged: expected changes below tol={fit.settings.options['tol']:g} within "
        f"max_iter={fit.settings.options['max_iter']} iterations. Fit again with a larger max_iter."
    )


def stand_in_message(pairs: list[tuple[str, str]]) -> str:
    return (
        f"These correlated terms can stand in for each other: {listing((f'{a} and {b}' for a, b in pairs), 8)}. "
        "Read each pair together, or settle it with keep= or by dropping one."
    )


def _table(fit: "Fit") -> pd.DataFrame:
    model, inclusion = fit.model, fit.inclusion
    shown = inclusion.sort_values(ascending=False, kind="stable").index[: len(fit.selected) + _RUNNERS_UP]
    curves = model.curves(fit.time_quantiles)
    varies = fit.time_varying()["bayes_factor"] if fit.settings.adaptive and fit.settings.bayesian else None
    rows = []
    for term in shown:
        for column in model.design.terms[term]:
            curve = curves[column]
            average = Curve(curve.coordinates, curve.weights.mean(axis=0, keepdims=True), np.zeros(1))
            estimate, lower, upper = (float(value[0]) for value in model.band(average, 0.025))
            size = (
                {"inclusion": probability_text(inclusion[term])}
                if fit.settings.bayesian
                else {"edf": f"{fit.smoothing['edf'][term]:.1f}"}
            )
            row = {"term": column} | size
            if varies is not None:
                row["varies"] = factor_text(varies[term]) if term in fit.selected else ""
            rows.append(row | {"average effect": f"{estimate:.3g}", "95% interval": f"{lower:.3g} to {upper:.3g}"})
    return pd.DataFrame(rows)


def _notes(fit: "Fit") -> list[str]:
    design, settings = fit.model.design, fit.settings
    notes = ["Effects are per unit of the predictor, averaged over the observed times."]
    if settings.adaptive and settings.bayesian and fit.selected:
        notes[0] += " 'varies' is the Bayes factor for an effect that changes with time, against a constant one."
    if (hidden := len(fit.inclusion) - len(fit.selected) - _RUNNERS_UP) > 0:
        notes.append(f"The {hidden} least probable terms are not shown.")
    if design.mean_terms:
        notes.append(
            "mean(x) is the subject's mean of x, shrunk when it has few rows; its effect is how far the effect between "
            "subjects differs from that within them. Predictions take it from the subject's rows in the new data and "
            "the history."
        )
    if design.scaling.floored.any():
        floored = np.array(design.encoder.columns)[design.scaling.floored[1:]]
        notes.append(
            f"At some times these barely vary, so their local SD is held at "
            f"{LOCAL_SD_FLOOR:.0%} of the overall SD: {listing(floored)}."
        )
    if settings.v0 and len(settings.v0) > 2 and fit.v0 in (settings.v0[0], settings.v0[-1]):
        notes.append("The chosen v0 is at the edge of its grid; a wider grid may predict better.")
    if fit.stand_ins:
        notes.append(stand_in_message(fit.stand_ins))
    return notes + fit.model.axis.note() + fit.omissions.messages()
