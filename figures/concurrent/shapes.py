"""Figures of a predictor's whole effect: against its value, and against how long ago it changed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...inference.concurrent.results.predictors import leading_predictors
from ...inference.concurrent.results.result import Fit
from ...support.errors import DataError
from ...support.inputs import Times
from ..style import line_style, panels, short, title, zero_line
from ..terms import MOST_PANELS
from .labels import link_label


def partial_effect(
    fit: Fit, x: str | Sequence[str] | None = None, t: Times | None = None, level: float = 0.95
) -> Figure:
    """The whole effect of each predictor that acts through a curve, or of those in `x`, at some times."""
    names = _shown(x, leading_predictors(fit, "nonlinear") or leading_predictors(fit))
    figure, grid = panels(len(names), size=(3.2, 2.6))
    for axes, name in zip(grid, names, strict=True):
        table = fit.partial_effect(name, t=_times(fit, t), level=level)
        _by_time(axes, fit, table, "value", fit.model.design.encoder.typical[name].continuous)
        axes.set(xlabel=short(name))
    return _labelled(figure, fit, f"Against the predictor's median, with {level:.0%} pointwise bands")


def lag_effect(
    fit: Fit,
    x: str | Sequence[str] | None = None,
    t: Times | None = None,
    level: float = 0.95,
    cumulative: bool = False,
) -> Figure:
    """The effect by lag of each predictor that acts with a delay, or of those in `x`, at some times."""
    names = _shown(x, leading_predictors(fit, "past"))
    figure, grid = panels(len(names), size=(3.2, 2.6))
    for axes, name in zip(grid, names, strict=True):
        _by_time(axes, fit, fit.lag_effect(name, t=_times(fit, t), level=level, cumulative=cumulative), "lag", True)
        axes.set(title=title(name), xlabel=f"Lag ({fit.model.axis.unit or short(fit.model.design.encoder.time_label)})")
    lasting = "since then" if cumulative else f"for one step of {fit.step:.3g}"
    return _labelled(figure, fit, f"One unit higher {lasting}, with {level:.0%} pointwise bands")


def _shown(given: str | Sequence[str] | None, leading: list[str]) -> list[str]:
    names = leading[:MOST_PANELS] if given is None else [given] if isinstance(given, str) else list(given)
    if not names:
        raise DataError("No selected predictor has such an effect to draw. Name one with x=.")
    return names


def _times(fit: Fit, t: Times | None) -> Times:
    return np.unique(fit.model.basis.wrapped(fit.time_quantiles[[15, 50, 85]])) if t is None else t


def _by_time(axes: Axes, fit: Fit, table: pd.DataFrame, along: str, continuous: bool) -> None:
    """A line with its band for each time, or for a few values their points with bars."""
    for index, (time, own) in enumerate(groups := table.groupby("time", sort=False)):
        style = line_style(index) | {"label": fit.model.axis.text(fit.model.times([time])[0], 3)}
        if continuous:
            axes.fill_between(own[along], own["lower"], own["upper"], color=style["color"], alpha=0.13, linewidth=0)
            axes.plot(own[along], own["estimate"], **style)
            continue
        labelled = own[along].dtype.kind not in "fiu"
        at = np.arange(len(own)) if labelled else own[along].to_numpy()
        beside = at + 0.03 * np.ptp(at) * (index - (groups.ngroups - 1) / 2)
        axes.vlines(beside, own["lower"], own["upper"], color=style["color"], linewidth=1)
        axes.plot(beside, own["estimate"], marker="o", markersize=3, **style | ({"linestyle": ""} if labelled else {}))
        axes.set_xticks(at, [short(value, 12) if labelled else f"{value:g}" for value in own[along]])
    zero_line(axes)


def _labelled(figure: Figure, fit: Fit, note: str) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    time = short(fit.model.design.encoder.time_label)
    figure.legend(handles, labels, title=time, loc="outside lower center", ncols=min(len(labels), 6))
    figure.supylabel(f"Change in {link_label(fit)}", fontsize=10)
    figure.suptitle(note, fontsize=10, wrap=True)
    return figure
