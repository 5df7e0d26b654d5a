"""Figures of a concurrent fit."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy.special import ndtri

from ...data.neighbours import local_mean
from ...data.rows import series_keys
from ...inference.concurrent.residual.fpca import ResidualComponents
from ...inference.concurrent.results.residual_parts import own_functions, sloped_columns
from ...inference.concurrent.results.result import Fit
from ...support.choices import Band, Scale
from ...support.errors import DataError
from ...support.text import probability_text
from ..style import BLUE, GREY, ORANGE, line_style, panels, short, single, zero_line
from ..terms import MOST_PANELS, curve_panels, inclusion_bars
from .chains import predictive, ranks, trace
from .counts import calibration, has_counts, rootogram
from .labels import leading_terms, link_label, residual_label, residual_trend, response_label, time_axis

_MOST_POINTS = 5000


def data(fit: Fit, n_subjects: int = 40) -> Figure:
    """The response and up to three leading predictors, for some subjects or, with days, for some days."""
    rows, design = fit.rows, fit.model.design
    names = design.encoder.columns
    leading = [name for term in leading_terms(fit) for name in design.terms[term] if name in names][:3]
    keys, series = np.unique(series_keys(rows), return_inverse=True)
    chosen = np.random.default_rng(fit.settings.seed).permutation(len(keys))[:n_subjects]
    own = [rows.take(np.flatnonzero(series == number)) for number in chosen]
    figure, grid = panels(1 + len(leading))
    grid_times = fit.model.basis.grid()
    for axes, name in zip(grid, [None, *leading], strict=True):
        column = 0 if name is None else 1 + names.index(name)
        for subject in own:
            order = np.argsort(subject.time)
            axes.plot(subject.time[order], subject.values[order, column], ".-", color=GREY, alpha=0.5, lw=0.6, ms=2)
        axes.plot(grid_times, local_mean(rows.time, rows.values[:, [column]], grid_times, 0.1), color=BLUE, linewidth=2)
        axes.set(ylabel=response_label(fit) if name is None else short(name))
        time_axis(axes, fit)
    figure.suptitle(
        f"{len(own)} of {len(keys):,} {'series' if fit.n_days else 'subjects'}, and the local mean of all", fontsize=10
    )
    return figure


def coefficients(
    fit: Fit,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    band: Band = "pointwise",
    scale: Scale = "raw",
) -> Figure:
    """The selected terms' coefficient functions, or those of `terms`."""
    curves = fit.coef(level=level, band=band, scale=scale, terms=leading_terms(fit) if terms is None else terms)
    term_of = {column: term for term, columns in fit.model.design.terms.items() for column in columns}
    columns, titles = list(curves["term"].unique()), {}
    for name in columns[: MOST_PANELS if terms is None else None]:
        inclusion = fit.inclusion.get(term_of.get(name)) if fit.settings.select else None
        titles[name] = short(name, 26) + ("" if inclusion is None else f" ({probability_text(inclusion)})")
    note = f"Estimates with {level:.0%} {band} bands"
    if fit.settings.select:
        note += " (inclusion probability)"
    if terms is None and not fit.selected:
        note = f"No term is selected. {note}"
    elif terms is None and (len(titles) < len(columns) or len(fit.selected) > MOST_PANELS):
        note += f"; the first {len(titles)} are shown"
    unit = "unit" if scale == "raw" else "SD"
    figure = curve_panels(curves, titles, "", f"Change in {link_label(fit)} per {unit}", note)
    for axes in figure.axes:
        time_axis(axes, fit)
    return figure


def subject_effects(fit: Fit, n_subjects: int = 40) -> Figure:
    """Some subjects' own functions around the common one, for the predictors on which they differ."""
    shares = fit.residual_parts.query("term != ''").groupby("term")["share"].sum()
    if shares.empty:
        raise DataError("This fit's subjects have no slopes of their own. To give them some, add 'slopes' to residual.")
    names, t = list(shares.sort_values(ascending=False).index[:MOST_PANELS]), fit.model.basis.grid(41)
    chosen = np.random.default_rng(fit.settings.seed).permutation(fit.n_subjects)[:n_subjects]
    own, curves = own_functions(fit, t, names)[0, chosen], fit.model.curves(t)
    figure, grid = panels(len(names))
    for k, (axes, name) in enumerate(zip(grid, names, strict=True)):
        axes.plot(t, own[:, k].T, color=GREY, alpha=0.6, linewidth=0.6)
        axes.plot(t, curves[name].at(fit.model.estimate.coefficients.mean), color=BLUE, linewidth=2)
        zero_line(axes)
        axes.set(title=short(name, 26))
        time_axis(axes, fit)
    figure.suptitle(f"{len(chosen)} of {fit.n_subjects:,} subjects, and the common effect", fontsize=10)
    figure.supylabel(f"Change in {link_label(fit)} per unit", fontsize=10)
    return figure


def inclusion(fit: Fit) -> Figure:
    """A bar for each of the most probable terms."""
    return inclusion_bars(fit.inclusion)


def components(fit: Fit) -> Figure:
    """Each component at plus and minus one SD of its score, as in Goldsmith and Schwartz's Figure 8."""
    fpca = _components(fit)
    figure, grid = panels(fit.n_components)
    for axes, (name, curve), variance, share in zip(
        grid, fpca.functions.items(), fpca.eigenvalues, fpca.explained, strict=True
    ):
        axes.plot(np.sqrt(variance) * curve, color=BLUE, label="+1 SD")
        axes.plot(-np.sqrt(variance) * curve, color=ORANGE, linestyle="--", label="-1 SD")
        zero_line(axes)
        axes.set(title=f"{name}: {share:.1%}")
        time_axis(axes, fit)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supylabel(f"Shift in {link_label(fit)}", fontsize=10)
    return figure


def scree(fit: Fit) -> Figure:
    """Each component's share of the smooth residual variance, and their running total."""
    shares, ranks = 100 * _components(fit).explained, np.arange(1, fit.n_components + 1)
    figure, axes = single(3.0)
    axes.bar(ranks, shares, color=BLUE, label="Each")
    axes.plot(ranks, shares.cumsum(), "o-", color=ORANGE, label="Cumulative")
    axes.set(xticks=ranks, ylim=(0, 105), xlabel="Component", ylabel="Smooth residual variance explained (%)")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def tuning(fit: Fit) -> Figure:
    """The cross-validated error, and the path of inclusion against v0."""
    if fit.tuning is None:
        raise DataError("This fit was not cross-validated. Fit with v0='cv', or a grid for v0 or n_basis.")
    scores, path = fit.tuning.scores, fit.tuning.path
    figure, grid = panels(2 if len(path) > 1 else 1, size=(4.6, 3.4))
    grid[0].set(ylabel="Held-out mean squared error (with its SE)")
    if len(path) == 1:
        grid[0].errorbar(scores["n_basis"], scores["error"], scores["standard_error"], fmt="o-", color=BLUE, capsize=2)
        grid[0].set(xticks=scores["n_basis"], xlabel="Basis functions")
        return figure
    for index, (size, own) in enumerate(scores.groupby("n_basis")):
        style = line_style(index) | {"marker": "o", "capsize": 2, "label": f"{size} basis functions"}
        grid[0].errorbar(own["v0"], own["error"], own["standard_error"], **style)
    grid[0].legend()
    named = list(path.mean().sort_values(ascending=False, kind="stable").index[:7])
    grid[1].plot(path.drop(columns=named), color=GREY, linewidth=0.6, alpha=0.6)
    lines = [grid[1].plot(path[term], **line_style(index))[0] for index, term in enumerate(named)]
    grid[1].legend(lines, [short(term, 20) for term in named], loc="center left", bbox_to_anchor=(1, 0.5))
    grid[1].set(ylabel="Inclusion probability")
    for axes in grid:
        axes.axvline(fit.v0, color="black", linestyle=":", linewidth=0.8)
        axes.set(xlabel="Spike variance v0 (dotted: chosen)")
        if path.index[0] > 0 and path.index[-1] > 20 * path.index[0]:
            axes.set_xscale("log")
            axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    return figure


def elbo(fit: Fit) -> Figure:
    """The whole trace of the bound, and its second half."""
    if fit.elbo is None:
        raise DataError(f"method={fit.method!r} has no lower bound to plot. The variational methods have one.")
    trace = pd.Series(fit.elbo, np.arange(1, len(fit.elbo) + 1))
    figure, grid = panels(2, size=(4.0, 3.0))
    for axes, part, title in zip(grid, (trace, trace.iloc[len(trace) // 2 :]), ("All", "Second half"), strict=True):
        axes.plot(part, ".-" if len(part) < 60 else "-", color=BLUE)
        axes.set(title=title, xlabel="Iteration", ylabel="Evidence lower bound")
        axes.ticklabel_format(useOffset=False)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def residuals(fit: Fit) -> Figure:
    """Residuals against time and the fit, and against normal quantiles."""
    rows = fit.residuals().assign(time=fit.rows.time)
    shown = rows.sample(min(len(rows), _MOST_POINTS), random_state=np.random.default_rng(fit.settings.seed))
    figure, (by_time, by_fit, quantiles) = panels(3, size=(3.3, 3.0))
    for axes, column, label in (
        (by_time, "time", ""),
        (by_fit, "fitted", f"Fitted {response_label(fit)}"),
    ):
        axes.plot(shown[column], shown["residual"], ".", color=GREY, alpha=0.5, markersize=3)
        axes.plot(*residual_trend(rows, column), color=BLUE)
        axes.set(xlabel=label, ylabel=residual_label(fit))
    time_axis(by_time, fit)
    levels = (np.arange(len(shown)) + 0.5) / len(shown)
    quantiles.plot(ndtri(levels), np.quantile(rows["residual"], levels), ".", color=GREY, markersize=3)
    centre, slope = (rows["residual"].mean(), rows["residual"].std()) if fit.family == "gaussian" else (0, 1)
    quantiles.axline((0, centre), slope=slope, color=BLUE)
    quantiles.set(xlabel="Normal quantile", ylabel=f"{residual_label(fit)}s in order")
    if len(shown) < len(rows):
        figure.suptitle(f"{len(shown):,} of {len(rows):,} rows", fontsize=10)
    return figure


def r_squared(fit: Fit) -> Figure:
    """The share of variance explained over time, with and without the subjects' own effects."""
    table = fit.r_squared()
    figure, axes = single(3.0)
    axes.plot(table["time"], table["population"], label="Predictors", **line_style(0))
    axes.plot(table["time"], table["subject"], label="Predictors and own effects", **line_style(1))
    time_axis(axes, fit)
    axes.set(ylabel="Share of variance explained", ylim=(min(0, table["population"].min()), 1))
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def _components(fit: Fit) -> ResidualComponents:
    if not fit.n_components:
        raise DataError("This fit has no residual components to plot. Fit with n_components of 1 or more.")
    return fit.fpca


KINDS: dict[str, Callable[..., Figure]] = {
    function.__name__: function
    for function in (
        coefficients,
        inclusion,
        subject_effects,
        data,
        components,
        scree,
        tuning,
        elbo,
        residuals,
        r_squared,
        trace,
        ranks,
        predictive,
        calibration,
        rootogram,
    )
}


def available(fit: Fit) -> list[str]:
    """The kinds that this fit can draw."""
    lacking = {
        "inclusion": not fit.settings.select or fit.inclusion.empty,
        "subject_effects": not (fit.has_rows and sloped_columns(fit.model)),
        "components": not fit.n_components,
        "scree": not fit.n_components,
        "tuning": fit.tuning is None,
        "elbo": fit.elbo is None,
        "trace": fit.model.estimate.diagnostics is None,
        "ranks": fit.model.estimate.diagnostics is None,
        "predictive": not fit.has_rows or not fit.settings.bayesian,
        "calibration": not fit.has_rows or fit.model.family.additive,
        "rootogram": not fit.has_rows or not has_counts(fit),
    } | dict.fromkeys(("data", "residuals", "r_squared"), not fit.has_rows)
    return [kind for kind in KINDS if not lacking.get(kind)]
