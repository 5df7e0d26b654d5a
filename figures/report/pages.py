"""The report pages of comparisons, scalar fits, covariances and studies, and what all pages share."""

import pandas as pd

from ...comparisons.comparison import Comparison
from ...comparisons.covariances import CovarianceComparison
from ...comparisons.sensitivity import Sensitivity
from ...comparisons.studies.result import Study
from ...data.formula.encoding import Omissions
from ...inference.concurrent.results.result import Fit
from ...inference.covariance.result import CovarianceFit
from ...inference.scalar.result import ScalarFit
from ...support.errors import listing
from ..concurrent.labels import link_label
from ..plot import plot_kinds
from ..style import BLUE, COLOURS, GREY
from .charts import Chart, Page, Section, band, images, line, literal, numbers, view, x_axis
from .findings import score_meanings, study_findings

MOST_CURVES = 40


def comparison_page(comparison: Comparison) -> Page:
    """Each engine's functions over the reference's, with the figures of their errors."""
    exact, views = comparison.fits[comparison.reference], []
    t = exact.model.basis.grid()
    for column in comparison.columns[:MOST_CURVES]:
        traces = []
        for index, (name, fit) in enumerate(comparison.fits.items()):
            curve = fit.coef(terms=column)
            colour = COLOURS[(index - 1) % len(COLOURS)] if index else GREY
            outline = band(t, curve["lower"], curve["upper"], name, colour)
            if index:
                outline |= {"fill": "none", "opacity": 1, "line": {"color": colour, "width": 1, "dash": "dot"}}
            group = {"legendgroup": name}
            traces += [outline | group | {"showlegend": False}, line(t, curve["estimate"], name, colour) | group]
        views.append(view(column, traces, time_axis(exact), f"Effect on {link_label(exact)}"))
    failed = [name for name, fit in comparison.fits.items() if not fit.converged]
    lead = [f"{name}, against {comparison.reference}: {text}" for name, text in comparison.verdicts.items()]
    lead.append(f"{comparison.reference} selected {listing(exact.selected, 40) or 'no term'}.")
    lead += dropped(exact.omissions)
    lead.append(f"NOT converged: {listing(failed)}. See the notes." if failed else "Every engine converged.")
    text = "Means and 95% bands. The reference is grey; click a name to hide an engine."
    figures = images(comparison, ["terms", "inclusion", "accuracy", "marginals", "trace", "ranks", "predictive"])
    sections = [
        Section("coefficients", "Coefficient functions", text, views, "Term"),
        Section("diagnostics", "Diagnostics", f"Each engine against {comparison.reference}.", images=figures),
    ]
    return Page(lead, not failed, sections)


def sensitivity_page(result: Sensitivity) -> Page:
    """Whether the selection rests on the prior, with the figures of inclusion and effects."""
    failed, count = [name for name, fit in result.fits.items() if not fit.converged], len(result.fits)
    lead = [f"The same terms are selected under all {count} priors."]
    if result.fragile:
        lead = [f"Whether these terms are selected depends on the prior: {listing(result.fragile, 40)}."]
    lead.append(f"NOT converged: {listing(failed)}. See the notes." if failed else "Every fit converged.")
    text = "Each prior changes one constant of the fitted one."
    return Page(lead, not failed, [Section("figures", "Figures", text, images=images(result, plot_kinds(result)))])


def scalar_page(fit: ScalarFit) -> Page:
    """The coefficients of a fit to a scalar response, with its inclusion probabilities or its path."""
    lead = [f"Selected as predictors of {fit.response}: {listing(fit.selected, 40) or 'none'}."]
    lead += [*dropped(fit.omissions), verdict(fit.converged, fit.status)]
    table, views = fit.coef(), []
    for name in sorted(fit.design.curves, key=lambda name: name not in fit.selected)[:MOST_CURVES]:
        own = table[table["term"] == name]
        t = own["time"].to_numpy()
        traces = [band(t, own["lower"], own["upper"], "95% at each position")] if "lower" in own else []
        label = name if name in fit.selected else f"{name} (not selected)"
        views.append(
            view(label, [*traces, line(t, own["estimate"], "Estimate")], x_axis("Position"), "Coefficient function")
        )
    text = "How much each stretch of a curve adds to the linear predictor." if views else "Each scalar's coefficient."
    sections = [
        Section(
            "coefficients", "Coefficients", text, views, "Curve", images={} if views else images(fit, ["coefficients"])
        )
    ]
    if fit.method == "spike_slab":
        sections.append(inclusion_section(fit.inclusion))
    if figures := images(fit, ["path", "cv"]):
        sections.append(Section("diagnostics", "Path and tuning", "How the terms enter.", images=figures))
    return Page(lead, fit.converged, sections)


def covariance_page(result: CovarianceFit | CovarianceComparison) -> Page:
    """Every static figure of a covariance, or of a comparison of covariances."""
    fit = result if isinstance(result, CovarianceFit) else result.cholesky
    lead = [*(fit.omissions.messages() or ["No rows were dropped."]), f"The fit has {fit.status}."]
    text = "The covariance for a subject seen at typical times, and the parts that it is built from."
    return Page(lead, fit.converged, [Section("figures", "Figures", text, images=images(result, plot_kinds(result)))])


def study_page(study: Study) -> Page:
    """A study's results and any problems with its fits, the meaning of its scores, and every static figure."""
    problems = study.problems()
    figures = Section(
        "figures", "Figures", "The titles say what the marks mean.", images=images(study, plot_kinds(study))
    )
    lead = study_findings(study) + (problems or ["No fit failed, and none reported that it had not converged."])
    scores = Section("scores", "The scores", "Each is computed for every replicate.", table=score_meanings(study))
    return Page(lead, not problems, [scores, figures])


def dropped(omissions: Omissions) -> list[str]:
    """Sentences on what a fit left out."""
    return omissions.messages() or ["No rows or predictors were dropped."]


def verdict(converged: bool, status: str) -> str:
    """A sentence on whether a fit converged."""
    return "The fit converged." if converged else f"Do not rely on these numbers. The fit has {status}"


def inclusion_section(inclusion: pd.Series) -> Section:
    """A bar chart of the most probable terms, with the selected ones in colour."""
    shown = inclusion.sort_values(ascending=False, kind="stable").iloc[:MOST_CURVES]
    colours = [BLUE if value > 0.5 else GREY for value in shown]
    bars = {"type": "bar", "orientation": "h", "x": numbers(shown), "marker": {"color": colours}, "hoverinfo": "x"}
    chart = view("", [bars], x_axis("Inclusion probability") | {"range": [0, 1]}, "", 110 + 20 * len(shown))
    ticks = {"tickvals": list(range(len(shown))), "ticktext": [literal(term) for term in shown.index]}
    chart["layout"]["yaxis"] |= ticks | {"autorange": "reversed"}
    text = "The probability that each term is in the model. Those above one half are selected."
    if len(shown) < len(inclusion):
        text += f" The first {len(shown)} are shown."
    return Section("inclusion", "Inclusion", text, [chart])


def time_axis(fit: Fit) -> Chart:
    """The horizontal axis of a fit's times."""
    return x_axis(fit.model.design.encoder.time_label, fit.model.axis, fit.domain)
