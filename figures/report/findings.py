"""What a fit or a study found, in sentences."""

from functools import partial

import pandas as pd

from ...comparisons.studies.result import Study
from ...inference.concurrent.results.effects import evidence, split_effects, stretches
from ...inference.concurrent.results.result import Fit
from ...support.errors import counted, listing
from ..concurrent.labels import link_label, response_label
from ..studies.marks import LABELS
from ..style import short

_MOST_FINDINGS = 12
_MEANINGS = {
    "exact": "The share of data sets in which the selected terms are the true ones.",
    "found": "The share of the true terms that are selected.",
    "false": "The number of selected terms that have no effect.",
    "false_share": "The share of the selected terms that have no effect.",
    "size": "The number of selected terms.",
    "ise": "The squared error of the estimated functions, integrated over time and summed over terms.",
    "pointwise": "How often a 95% band holds the true value, over the true terms and their times.",
    "simultaneous": "How often a 95% simultaneous band holds a whole true curve.",
    "sd_ratio": "Posterior SDs over those of the exact sampler. 1 is right, and less is too sure.",
    "mean_error": "The distance of posterior means from the sampler's, in its SDs.",
    "inclusion_error": "The largest distance of an inclusion probability from the sampler's.",
    "brier": "The mean squared distance of inclusion probabilities from the truth. Lower is better.",
    "apmse": "The mean squared error of predictions for subjects that were held out.",
    "error_ratio": "That error over the one of the mean curve alone. Below 1, the predictors help.",
    "test_error": "The mean squared error of predictions for new rows.",
    "log_score": "Minus the mean log-likelihood of new rows. Lower is better.",
    "fitted_ratio": "The squared error on the fitted rows, over the response's variance.",
    "cv_ratio": "The cross-validated squared error, over the response's variance.",
    "entropy_loss": "The entropy loss of the estimated covariance, which is infinite unless it is positive definite.",
    "frobenius_loss": "The norm of the covariance's error, over that of the true covariance.",
    "positive_definite": "The share of estimated covariances that are positive definite.",
    "seconds": "The time of the whole call, on one thread.",
}


def fit_findings(fit: Fit) -> list[str]:
    """What was selected, and a sentence on the direction, the size and the times of each such effect."""
    response, count = response_label(fit), len(fit.selected)
    if not fit.settings.select:
        chosen = "No selection was made: every term is in the model."
    elif count:
        offered = f"{count} of {counted(len(fit.inclusion), 'term')} offered"
        chosen = f"Selected as predictors of {response}: {listing(fit.selected, 40)} ({offered})."
    else:
        return [f"No term was selected as a predictor of {response}.", *_still_allowed(fit)]
    design, splits, table = fit.model.design, split_effects(fit), fit.overview().table
    chances, sentences = evidence(fit)["inclusion"], []
    shown = table[
        [
            chances[name] > 0.5 and not (name in design.term_of and design.term_of[name].averaged)
            for name in table.get("term", ())
        ]
    ]
    found = stretches(fit, 0.95, list(shown.get("term", ()))[:_MOST_FINDINGS], given_in=True)
    for _, row in shown.head(_MOST_FINDINGS).iterrows():
        size = f"{_subject(fit, row['term'])} on {link_label(fit)} "
        if row["95% interval"] == "changes sign":
            size += f"changes sign, and runs {row['average effect']}"
        else:
            size += f"averages {row['average effect']} (95% interval {row['95% interval']})"
        sentences.append(f"{short(row['term'], 80)}: {size}. {_timing(fit, found[found['term'] == row['term']])}")
    if len(shown) > _MOST_FINDINGS:
        sentences.append(f"The table below has {counted(len(shown) - _MOST_FINDINGS, 'more effect')}.")
    if fit.settings.select and len(shown):
        sentences.append("The times are given that the term is in.")
    if splits:
        sentences.append(
            "Within subjects, an effect compares a subject's own times. Between them, it compares their means."
        )
    return [chosen, *sentences, *_still_allowed(fit)]


def _still_allowed(fit: Fit) -> list[str]:
    """A sentence on how large the likeliest effects that are not selected could be."""
    rows = [row for row in fit.overview().table.to_dict("records") if row["95% interval"].startswith("if in")]
    sizes = listing(f"{short(row['term'], 80)} {row['95% interval'].partition(': ')[2]}" for row in rows)
    return [f"Were they in, the likeliest other terms could still have these average effects: {sizes}."] * bool(rows)


def _subject(fit: Fit, function: str) -> str:
    term = fit.model.design.term_of.get(function)
    if term is not None and term.shaped:
        return "the later effect of a lasting unit" if term.form == "past" else "the sag of its curve's effect"
    return f"the effect of {'this level' if '[T.' in function else 'one unit'}"


def _timing(fit: Fit, found: pd.DataFrame) -> str:
    if found.empty:
        return "Its simultaneous band includes zero at every time."
    axis, (first, last), phrases = fit.model.axis, fit.domain, []
    for sign, own in found.groupby("sign", sort=False):
        spans = [
            "throughout" if (start, end) == (first, last) else f"from {axis.text(start, 3)} to {axis.text(end, 3)}"
            for start, end in own[["start", "end"]].to_numpy()
        ]
        phrases.append(f"{'positive' if sign == 1 else 'negative'} {' and '.join(spans)}")
    text = ", and ".join(phrases)
    unit = (
        "" if "from" not in text or axis.rule in ("clock", "calendar") else f" ({fit.model.design.encoder.time_label})"
    )
    return f"It is clearly {text}{unit}."


def study_findings(study: Study) -> list[str]:
    """Each leading score's mean for each engine, or its range over the cases."""
    cases, own = len(study.protocol.cases), study.estimates.query("term == '' and replicates > 0")
    sentences = [study.protocol.facts["Quick run"]] if "Quick run" in study.protocol.facts else []
    each = f" of each of {cases} cases. Ranges are over the cases" if cases > 1 else ""
    sentences.append(f"These are means over {counted(study.protocol.replicates, 'replicate')}{each}.")
    for metric in study.metrics:
        parts = []
        for engine, means in own[own["metric"] == metric].groupby("engine", sort=False)["mean"]:
            ends = dict.fromkeys(f"{float(f'{end:.3g}'):g}" for end in (means.min(), means.max()))
            parts.append(f"{engine} {' to '.join(ends)}")
        sentences.append(f"{LABELS.get(metric, metric)}: {'; '.join(parts)}.")
    return sentences


def score_meanings(study: Study) -> pd.DataFrame:
    """The definition of each leading score."""
    known = {} if isinstance(study.protocol.score, partial) and not study.protocol.headline else _MEANINGS
    meanings = [known.get(metric, "A score of your own.") for metric in study.metrics]
    return pd.DataFrame({"score": study.metrics, "meaning": meanings})
