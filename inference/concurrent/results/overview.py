"""What a concurrent fit says about itself in plain words."""

import numpy as np
import pandas as pd

from ....data.formula.parsing import display
from ....data.scaling import LOCAL_SD_FLOOR
from ....models.adaptive import DEFAULTS
from ....models.concurrent import PARTS
from ....support.errors import counted, listing
from ....support.text import Overview, aligned_numbers, factor_text, probability_text
from ..sampling.diagnosis import sampler_status
from .core import FitCore
from .effects import allowed_effects, named_curves, split_effects
from .model import Curve
from .residual_parts import sloped_functions

_RUNNERS_UP = 5
_NOTABLY_WIDER = 1.1


def overview(fit: FitCore) -> Overview:
    """The facts, the table of leading terms and the notes of a fit's summary."""
    settings, formula = fit.settings, fit.model.design.encoder.formula
    low, high = map(fit.model.axis.text, fit.domain)
    prior = f"{settings.prior} prior, " if settings.bayesian else ""
    if settings.bayesian and settings.select and fit.v0:
        prior += f"v0 = {fit.v0:.3g}{' by cross-validation' if len(settings.v0 or ()) > 1 else ''}, "
    changed = zip(settings.constants._asdict().items(), DEFAULTS, strict=True)
    prior += "".join(f"{name} = {constant_text(value)}, " for (name, value), usual in changed if value != usual)
    selected = f"{len(fit.selected)} of {counted(len(fit.inclusion), 'term')}"
    if fit.selected:
        selected += f": {listing(fit.selected, 40)}"
    span = f"{fit.model.design.encoder.time_label} from {low} to {high}"
    if settings.period is not None:
        cycle = f"{settings.period:g} {fit.model.axis.unit or ''}".strip()
        span = f"{fit.model.design.encoder.time_label}, in cycles of {cycle}"
    days = "" if fit.n_days is None else f"{fit.n_days:,} series ({fit.model.design.encoder.day}) in "
    facts = {
        "Formula": formula.text,
        **({"Response": response} if (response := response_text(fit)) else {}),
        "Data": f"{fit.n_rows:,} rows from {days}{fit.n_subjects:,} subjects; {span}",
        "Method": f"{settings.description} ({settings.method}); {prior}{fit.n_basis} basis functions",
        "Status": status(fit),
        "Selected": selected if settings.select else "no selection: every term is in",
        "Residuals": "; ".join([*_noise_text(fit), residual_text(fit)]),
    }
    if fit.checks is not None:
        failed = fit.checks.table.query("~holds")["assumption"]
        passed = f"all {len(fit.checks.table)} hold"
        facts["Checks"] = f"FAILED: {'; '.join(failed)} (see the notes)" if len(failed) else passed
    table = _table(fit)
    return Overview("Functional linear concurrent model", facts, table, _notes(fit, table))


def response_text(fit: FitCore) -> str:
    """The family with its link, its event, and any trials and weights. Empty for a plain Gaussian response."""
    formula = fit.model.design.encoder.formula
    named = [f"{role} from {name}" for role, name in formula.outcome.columns.items()]
    if fit.event is not None:
        named.insert(0, f"the event is {display(formula.response)} = {fit.event}")
    if not named and fit.model.likelihood.exact:
        return ""
    return "; ".join([f"{fit.family}, with the {fit.model.family.link_name} link", *named])


def _noise_text(fit: FitCore) -> list[str]:
    own, weighted = fit.family_parameters, fit.model.design.encoder.formula.outcome.weights is not None
    where = " at the mean weight" if weighted else ""
    if fit.model.likelihood.exact:
        return [f"noise SD {fit.sigma:.4g}{where}"]
    if words := fit.model.family.words:
        return [words.format(**own, where=where)]
    return [f"{name} {value:.3g}" for name, value in own.items()]


def constant_text(value: float | tuple[float, ...]) -> str:
    """One of a prior's constants, such as "2" or "0.6/0.3/0.1"."""
    return "/".join(f"{own:.3g}" for own in np.atleast_1d(value))


def residual_text(fit: FitCore) -> str:
    """The parts of the residual beside the noise, in words."""
    model, estimate = fit.model, fit.model.estimate
    shares = ", ".join(f"{share:.1%}" for share in fit.fpca.explained)
    words = [counted(fit.n_components, "component") + (f" ({shares})" if shares else "")]
    for name in estimate.parts.names:
        current = estimate.parts.of_part(name, estimate.variances)
        words.append(PARTS[name].words(current, model.design.encoder.labels, model.basis.length))
    return "; ".join(words)


def status(fit: FitCore) -> str:
    """Whether the engine converged, and if not, what to change."""
    estimate = fit.model.estimate
    if estimate.status is not None:
        return estimate.status
    if estimate.diagnostics is not None and estimate.samples is not None:
        return sampler_status(estimate.diagnostics, estimate.samples, fit.settings.options)[1]
    options = fit.settings.options
    if fit.converged and fit.elbo is None:
        return "solved, after whitening" if options.get("prewhiten") else "solved"
    if fit.converged and fit.elbo is not None:
        # A fit that holds draws has estimated its ELBO from them, so the trace's last stretch is averaged.
        elbo = fit.elbo[-1] if estimate.samples is None else fit.elbo[-200:].mean()
        return f"converged after {counted(len(fit.elbo), 'iteration')}; ELBO {elbo:.2f}"
    if estimate.smoothing is not None:
        return "NOT converged in its smoothing weights. Give them with smoothing=."
    if fit.elbo is None or not {"tol", "max_iter"} <= options.keys():
        return f"NOT converged, by the test of the engine {fit.method!r}. Change its options, or use another method."
    return (
        f"NOT converged: expected changes below tol={options['tol']:g} within "
        f"max_iter={options['max_iter']} iterations. Fit again with a larger max_iter."
    )


def stand_in_message(pairs: list[tuple[str, str]]) -> str:
    """The warning about pairs of terms that can stand in for each other, with its remedy."""
    return (
        f"These correlated terms can stand in for each other: {listing((f'{a} and {b}' for a, b in pairs), 8)}. "
        "Read each pair together, or settle it with keep= or by dropping one."
    )


def contested_message(terms: list[str]) -> str:
    """The warning about terms on which competing optima disagree, with its remedy."""
    return (
        f"Another optimum fits about as well, and disagrees on {listing(terms, 8)}, so read those probabilities as "
        "undecided. flcm.sensitivity(fit) shows how they move with the residual."
    )


def _table(fit: FitCore) -> pd.DataFrame:
    model, inclusion = fit.model, fit.inclusion
    shown = inclusion.sort_values(ascending=False, kind="stable").index
    shown = shown[shown.isin([*fit.selected, *shown.difference(fit.selected, sort=False)[:_RUNNERS_UP]])]
    table, curves = allowed_effects(fit, 0.95, shown), named_curves(fit, fit.time_quantiles)
    term_of = model.design.term_of
    rows = []
    # The effect within subjects is that of x itself, which need not stand twice.
    repeated = {split.column for split in split_effects(fit).values()} & set(model.design.encoder.columns)
    table = table[~table.index.isin(repeated)]
    for name, (chance, varies, estimate, lower, upper, if_in) in table.iterrows():
        row = {"term": name}
        if fit.settings.bayesian:
            row["inclusion"] = probability_text(chance)
        elif model.estimate.smoothing is not None:
            row["edf"] = f"{fit.smoothing['edf'][term_of[name].name]:.1f}" if name in term_of else ""
        if fit.weighs_shapes:
            row["varies"] = factor_text(varies) if chance > 0.5 and not np.isnan(varies) else ""
        ends = _sign_change(fit, curves[str(name)]) if chance > 0.5 else None
        if ends is None:
            precision = upper - lower or 4 * float(model.mean_and_sd(curves[str(name)].averaged())[1][0])
            centre, low, high = aligned_numbers([estimate, lower, upper], precision)
            interval = f"{'if in: ' * if_in}{low} to {high}" if lower or upper else "0 to 0"
            row |= {"average effect": centre, "95% interval": interval}
        else:
            low, high = aligned_numbers(ends, min(upper - lower, ends[1] - ends[0]))
            row |= {"average effect": f"from {low} to {high}", "95% interval": "changes sign"}
        if model.family.ratio:
            ratios = [f"{own:#.3g}".rstrip(".") for own in np.exp(np.minimum(ends or [estimate, lower, upper], 700.0))]
            row[model.family.ratio] = ("from {} to {}" if ends else "{} ({} to {})").format(*ratios)
        rows.append(row)
    return pd.DataFrame(rows)


def _sign_change(fit: FitCore, curve: Curve) -> tuple[float, float] | None:
    """The least and the greatest value of a curve whose pointwise band lies above zero, and elsewhere below it."""
    estimate = curve.at(fit.model.estimate.coefficients.mean)
    if not estimate.min() < 0 < estimate.max():
        return None
    _, lower, upper = fit.model.band(curve, 0.025)
    return (float(estimate.min()), float(estimate.max())) if upper.min() < 0 < lower.max() else None


def _has_few_events(fit: FitCore) -> bool:
    """Whether a variational fit is of a binary response whose rarer class has fewer rows than there are subjects."""
    design = fit.model.design
    if not fit.model.family.events or fit.elbo is None or design.encoder.formula.outcome.trials is not None:
        return False
    share = float(fit.model.family.mean(design.scaling.centre[0, 0]))
    return min(share, 1 - share) * fit.n_rows < fit.n_subjects


def _form_notes(fit: FitCore) -> list[str]:
    """How to read the rows of terms that are not plain effects."""
    design, notes = fit.model.design, []
    shapes = {term.form for term in design.terms.values() if term.shaped}
    if "nonlinear" in shapes:
        notes.append(
            "nonlinear(x) is what a curve in x adds to its line. Its effect is how far the curve sags below its chord "
            "over x's middle 90%: positive for a U, negative for a plateau. x is selected with it, and its own "
            "probability is that of a net slope. partial_effect(x) gives the whole curve."
        )
    if "past" in shapes:
        notes.append(
            "past(x) weighs x's earlier values. Its effect is what a lasting change of one unit adds in the end to "
            "that of x. lag_effect(x) gives it by lag."
        )
    if design.encoder.recoding is not None and any(len(term.factors) > 1 for term in design.terms.values()):
        notes.append(
            "Beside a product, a term's probability is for its effect at typical values of the other predictors. "
            "Its coefficient is as the formula codes it: at their zeros or reference levels."
        )
    return notes


def _notes(fit: FitCore, table: pd.DataFrame) -> list[str]:
    design, settings = fit.model.design, fit.settings
    notes = ["Effects are per unit of the predictor, averaged over the observed times."]
    if (table.get("95% interval", pd.Series()) == "changes sign").any():
        notes[0] += " For one that changes sign, the range of its estimate stands in place of the average."
    if fit.weighs_shapes and fit.selected:
        notes[0] += " 'varies' is the Bayes factor for an effect that changes with time, against a constant one."
    if table.get("95% interval", pd.Series(dtype=str)).str.startswith("if in").any():
        notes.append("'if in' gives the effect that the data still allow for a term that is not selected, were it in.")
    notes += _form_notes(fit)
    if ratio := fit.model.family.ratio:
        notes.append(
            f"Effects are on the {fit.model.family.link_name} scale, and the {ratio} is the exponential of the average "
            "effect. Both are conditional on the subject: they compare rows with the same own effects."
        )
    if _has_few_events(fit):
        notes.append(
            "With under one event a subject, this method's bands can be a quarter too narrow, and the intercept's "
            "more. Use method='gibbs' for the final fit."
        )
    if (hidden := len(fit.inclusion) - len(fit.selected) - _RUNNERS_UP) > 0:
        notes.append(f"Not shown: {counted(hidden, 'less probable term')}. effects() lists them all.")
    if any(term.averaged for term in design.terms.values()):
        notes.append(
            "mean(x) is the subject's mean of x, shrunk when it has few rows. Its effect is the effect of x between "
            "subjects, less that within them and that of any earlier values. Predictions take it from the subject's "
            "rows in the new data and the history."
        )
    inside, differing = design.functions_of(fit.selected), sloped_functions(fit.model, clear=True)
    if own := [name for name in differing if name in inside]:
        notes.append(f"Differs between subjects, around the common effect: {listing(own, 20)}. See subject_effects().")
    if own := [name for name in differing if name not in inside]:
        notes.append(f"Differs between subjects, no common effect: {listing(own, 20)}.")
    if (factors := fit.model.band_widening) is not None:
        largest = np.maximum.reduceat(factors, np.flatnonzero(np.diff(design.column_term, prepend=-1)))
        wider = dict(zip(design.terms, largest, strict=True))
        if own := [f"{name} by {wider[name] - 1:.0%}" for name in fit.selected if wider[name] > _NOTABLY_WIDER]:
            notes.append(f"Subjects disagree more than the model allows, so bands are widened: {listing(own, 20)}.")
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
    if fit.contested:
        notes.append(contested_message(fit.contested))
    return notes + (fit.checks.messages() if fit.checks else []) + fit.model.axis.note() + fit.omissions.messages()
