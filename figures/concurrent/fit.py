"""Figures of a concurrent fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy.special import ndtri

from ...inference.concurrent.fpca import ResidualComponents
from ...inference.concurrent.results.predictors import leading_predictors
from ...inference.concurrent.results.residual_parts import sloped_columns
from ...inference.concurrent.results.result import Fit
from ...support.errors import DataError
from ..style import BLUE, GREY, ORANGE, line_style, panels, short, single, zero_line
from ..terms import inclusion_bars
from .chains import predictive, ranks, trace
from .counts import calibration, rootogram
from .effects import coefficients, heat_map
from .labels import link_label, residual_label, residual_trend, response_label, time_axis
from .shapes import lag_effect, partial_effect
from .subjects import data, scores, subject_curves, subject_effects

_MOST_POINTS = 5000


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
    if fit.model.estimate.factors is not None and fit.model.estimate.models is not None and len(trace) > 1:
        gain, trace = trace.iloc[-1] - trace.iloc[-2], trace.iloc[:-1]
        text = f"The ascent in the best model. Averaging over models then adds {gain:.1f}, for {fit.elbo[-1]:.1f}."
        figure.suptitle(text, fontsize=10)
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
    figure, (by_time, by_fit, in_order) = panels(3, size=(3.3, 3.0))
    for axes, column, label in (
        (by_time, "time", ""),
        (by_fit, "fitted", f"Fitted {response_label(fit)}"),
    ):
        axes.plot(shown[column], shown["residual"], ".", color=GREY, alpha=0.5, markersize=3)
        axes.plot(*residual_trend(rows, column), color=BLUE)
        axes.set(xlabel=label, ylabel=residual_label(fit))
    time_axis(by_time, fit)
    _quantile_plot(in_order, rows["residual"], f"{residual_label(fit)}s in order", not fit.model.family.exact)
    if len(shown) < len(rows):
        figure.suptitle(f"{len(shown):,} of {len(rows):,} rows", fontsize=10)
    return figure


def quantiles(fit: Fit) -> Figure:
    """Normal quantile plots of the rows' residuals and, without a link, of the subjects' mean errors."""
    rows, additive = fit.residuals(), fit.model.family.additive
    figure, grid = panels(2 if additive else 1, size=(3.8, 3.2))
    _quantile_plot(grid[0], rows["residual"], f"{residual_label(fit)}s of rows", not fit.model.family.exact)
    if additive:
        means = (rows["observed"] - rows["population"]).groupby(fit.rows.subject).mean()
        _quantile_plot(grid[1], means, "Subjects' mean errors")
    note = "Normal values would lie on the line."
    if fit.model.estimate.parts.scales or fit.model.estimate.parts.scale_functions:
        note += "\nThe uneven spread that the fit allows for also bends the rows' plot."
    figure.suptitle(note, fontsize=10)
    return figure


def _quantile_plot(axes: Axes, values: pd.Series, label: str, standard: bool = False) -> None:
    count = min(len(values), _MOST_POINTS)
    levels = (np.arange(count) + 0.5) / count
    axes.plot(ndtri(levels), np.quantile(values, levels, method="hazen"), ".", color=GREY, markersize=3)
    axes.axline((0, 0 if standard else values.mean()), slope=1 if standard else values.std(), color=BLUE)
    axes.set(xlabel="Normal quantile", ylabel=label)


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
        heat_map,
        partial_effect,
        lag_effect,
        inclusion,
        subject_curves,
        subject_effects,
        data,
        components,
        scree,
        scores,
        tuning,
        elbo,
        residuals,
        quantiles,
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
        "rootogram": not fit.has_rows or not fit.model.has_counts,
        "heat_map": fit.inclusion.empty,
        "partial_effect": not leading_predictors(fit, "nonlinear"),
        "lag_effect": not leading_predictors(fit, "past"),
    } | dict.fromkeys(("data", "residuals", "quantiles", "r_squared"), not fit.has_rows)
    lacking |= dict.fromkeys(("subject_curves", "scores"), fit.training is None or not fit.n_components)
    return [kind for kind in KINDS if not lacking.get(kind)]
