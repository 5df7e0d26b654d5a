"""The report page of a concurrent fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...inference.concurrent.results.overview import status
from ...inference.concurrent.results.result import Fit
from ...support.text import probability_text
from ..concurrent.chains import misfits
from ..concurrent.labels import link_label, residual_label, residual_trend, response_label
from ..concurrent.subjects import typical_curve
from ..plot import plot_kinds
from ..style import GREY, ORANGE
from .charts import Page, Section, band, images, line, numbers, points, view, x_axis
from .findings import fit_findings
from .pages import MOST_CURVES, dropped, inclusion_section, time_axis, verdict

_MOST_SUBJECTS = 100
_MOST_SUBJECT_ROWS = 150
_MOST_POINTS = 3000


def fit_page(fit: Fit) -> Page:
    """The findings and their curves, the checks, and then the details of a concurrent fit."""
    failed = fit.checks.messages() if fit.checks else []
    lead = fit_findings(fit) if fit.converged else [verdict(False, status(fit)), *fit_findings(fit)]
    lead += [*dropped(fit.omissions), *([verdict(True, "")] if fit.converged else [])]
    if failed:
        lead.append("A check failed, so the bands and the selection may not hold. See the checks below.")
    text = "An effect is an association, with the other terms held fixed. Marks on the time axis show where rows lie."
    sections = [Section("effects", "Effects", text, images=images(fit, ["coefficients"]))]
    if fit.settings.select and len(fit.inclusion):
        sections.append(_predictors(fit))
    if fit.checks:
        sections.append(_checks(fit))
    if "predictive" in plot_kinds(fit):
        unlike = misfits(fit)
        sections.append(_predictive(fit, unlike))
        if unlike:
            lead.append(f"Data simulated from the fit differ from yours in {' and '.join(unlike)}. See below.")
    n_leading = len(sections)
    sections.append(_coefficients(fit))
    if fit.settings.select and len(fit.inclusion):
        sections.append(replace(inclusion_section(fit.inclusion), images=images(fit, ["heat_map"])))
    rows = fit.residuals().assign(time=fit.rows.time, subject=fit.rows.subject) if fit.has_rows else None
    if rows is not None:
        sections.append(_subjects(fit, rows))
    if fit.model.estimate.parts:
        sections.append(_parts(fit))
    if fit.n_components:
        sections.append(_components(fit))
    if rows is not None:
        sections.append(_residuals(fit, rows))
    figures = images(fit, ["elbo", "trace", "ranks", "tuning", "r_squared"])
    return Page(
        lead,
        fit.converged and not failed,
        [*sections, Section("diagnostics", "Diagnostics", f"Status: {status(fit)}", images=figures)],
        n_leading,
    )


def _predictors(fit: Fit) -> Section:
    table = fit.predictors().sort_values("probability", ascending=False, kind="stable")
    shown = table.head(max(int((table["probability"] > 0.5).sum()), MOST_CURVES))
    shown = shown.loc[:, shown.any()].map(lambda chance: probability_text(chance) if chance else "")
    text = "The probability that each predictor matters in any way, and then in each way that was on offer."
    if len(shown) < len(table):
        text += f" The {len(shown)} most probable of {len(table)} are shown."
    figures = images(fit, ["partial_effect", "lag_effect"])
    return Section("predictors", "Predictors", text, table=shown.reset_index(), images=figures)


def _coefficients(fit: Fit) -> Section:
    ranked = fit.inclusion.sort_values(ascending=False, kind="stable").index[: len(fit.probable) + 10]
    labels = {
        column: column + (f" (inclusion {probability_text(fit.inclusion[term])})" if fit.settings.select else "")
        for term in ranked
        for column in fit.model.design.terms[term].functions
    }
    t = fit.model.basis.grid()
    labels = dict(list(labels.items())[:MOST_CURVES]) | {
        name: name for name in fit.model.curves(t[:1]) if name == "Intercept"
    }
    pointwise = fit.coef(terms=list(labels), band="pointwise").groupby("term")
    whole = fit.coef(terms=list(labels), band="simultaneous").groupby("term")
    views = []
    for column, label in labels.items():
        inner, outer = pointwise.get_group(column), whole.get_group(column)
        traces = [
            band(t, outer["lower"], outer["upper"], "95% for the whole curve", opacity=0.12),
            band(t, inner["lower"], inner["upper"], "95% at each time"),
            line(t, inner["estimate"], "Estimate"),
        ]
        y_title = link_label(fit) if column == "Intercept" else f"Change in {link_label(fit)} per unit"
        views.append(view(label, traces, time_axis(fit), y_title))
    text = f"The change in {link_label(fit)} with one unit of each of the most probable terms, at each time."
    return Section("coefficients", "Coefficient functions", text, views, "Term")


def _subjects(fit: Fit, rows: pd.DataFrame) -> Section:
    chosen = np.unique(np.linspace(0, fit.n_subjects - 1, _MOST_SUBJECTS).round())
    rows, levels = rows[rows["subject"].isin(chosen)], ["subject", *(["day"] if fit.n_days else [])]
    if fit.n_days:  # each subject's first days
        rows = rows[
            rows.groupby("subject")["day"].transform(lambda day: pd.factorize(day)[0]) < _MOST_SUBJECTS // len(chosen)
        ]
    views, thinned = [], False
    for _, own in rows.sort_values("time").groupby(levels, observed=True):
        thinned |= len(own) > _MOST_SUBJECT_ROWS
        own = own.iloc[:: -(-len(own) // _MOST_SUBJECT_ROWS)]
        traces = [
            points(own["time"], own["observed"], "Observed", "black"),
            line(own["time"], own["population"], "From the predictors", ORANGE, "dash") | {"mode": "lines+markers"},
            line(own["time"], own["fitted"], "With the subject's own effects") | {"mode": "lines+markers"},
        ]
        day = f", {fit.model.design.encoder.day} {own['day'].iloc[0]}" if fit.n_days else ""
        views.append(view(f"{own['id'].iloc[0]}{day}", traces, time_axis(fit), response_label(fit)))
    text = "Observed and fitted values"
    if len(views) < (fit.n_days or fit.n_subjects):
        text += f", for {len(views)} of the {fit.n_days or fit.n_subjects:,} {'series' if fit.n_days else 'subjects'}"
    return Section("subjects", "Subjects", text + (". Long series are thinned." if thinned else "."), views, "Subject")


def _checks(fit: Fit) -> Section:
    table = fit.check().drop(columns="figure")
    text = "Whether the assumptions behind the bands and the selection hold in these data."
    return Section("checks", "Checks", text, table=table.assign(holds=np.where(table["holds"], "yes", "NO")))


def _predictive(fit: Fit, unlike: list[str]) -> Section:
    text = "New subjects were simulated from the fit, at the observed times and predictors. "
    if unlike:
        text += (
            f"They differ from the data in {' and '.join(unlike)}, so prediction intervals may be off. The quantile "
        )
        text += "plots show whether skew or heavy tails are the cause. Then consider a transform or another family."
    else:
        text += "They do not differ materially from the data."
    return Section("predictive", "Predictive check", text, images=images(fit, ["predictive", "quantiles"]))


def _parts(fit: Fit) -> Section:
    table = fit.residual_parts
    table = table.assign(sd=table["sd"].map("{:.3g}".format), share=table["share"].map("{:.1%}".format))
    text = "What the predictors leave, by source. A slope's SD is per unit of its term. "
    text += "A spread's is how much the noise's SD varies." if fit.model.family.exact else ""
    text += "" if fit.model.family.additive else f"All are on the {fit.model.family.link_name} scale."
    return Section(
        "parts",
        "Parts of the residual",
        text,
        table=table.rename(columns={"sd": "SD"}),
        images=images(fit, ["subject_effects"]),
    )


def _components(fit: Fit) -> Section:
    model, t = fit.model, fit.model.basis.grid()
    mean, views = typical_curve(fit, t), []
    for q, direction in enumerate((model.design.response_scale * model.basis(t) @ model.loadings).T):
        traces = [line(t, mean, "A typical subject", GREY, "dash"), line(t, mean + direction, "With this score")]
        chart = view(f"PC{q + 1} ({fit.fpca.explained[q]:.1%})", traces, time_axis(fit), link_label(fit))
        chart["layout"]["yaxis"]["range"] = numbers(
            [(mean - 3 * abs(direction)).min(), (mean + 3 * abs(direction)).max()]
        )
        views.append(chart | {"direction": numbers(direction)})
    text = "The main ways in which subjects differ beyond what the predictors explain."
    return Section(
        "components",
        "Residual components",
        text,
        views,
        "Component",
        "Score, in standard deviations",
        images(fit, ["subject_curves", "scores"]),
    )


def _residuals(fit: Fit, rows: pd.DataFrame) -> Section:
    shown = rows.sample(min(len(rows), _MOST_POINTS), random_state=np.random.default_rng(fit.settings.seed))
    views = []
    for column, axis in (("time", time_axis(fit)), ("fitted", x_axis(f"Fitted {response_label(fit)}"))):
        at, trend = residual_trend(rows, column)
        traces = [points(shown[column], shown["residual"], "Residual", GREY, 4), line(at, trend, "Local mean")]
        views.append(view({"time": "time", "fitted": "fitted values"}[column], traces, axis, residual_label(fit)))
    text = "A trend here means that the model misses something, as does a changing spread that it does not list."
    if len(shown) < len(rows):
        text += f" {len(shown):,} of the {len(rows):,} rows are shown."
    return Section("residuals", "Residuals", text, views, "Against", images=images(fit, ["calibration", "rootogram"]))
