"""Figures of coefficient functions and inclusion probabilities, for any model that has them."""

import pandas as pd
from matplotlib.figure import Figure

from .style import BLUE, GREY, panels, short, single, zero_line

MOST_PANELS = 24
_MOST_BARS = 40


def curve_panels(curves: pd.DataFrame, titles: dict[str, str], x_label: str, y_label: str, note: str) -> Figure:
    """One panel for each term of a frame with `term, time, estimate` and perhaps `lower, upper`."""
    figure, grid = panels(len(titles))
    for axes, (term, title) in zip(grid, titles.items(), strict=True):
        own = curves[curves["term"] == term]
        if "lower" in own:
            axes.fill_between(own["time"], own["lower"], own["upper"], color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(own["time"], own["estimate"], color=BLUE)
        if term != "Intercept":
            zero_line(axes)
        axes.set(title=title, xlabel=x_label)
    figure.supylabel(y_label, fontsize=10)
    figure.suptitle(note, fontsize=10, wrap=True)
    return figure


def inclusion_bars(inclusion: pd.Series) -> Figure:
    """Horizontal bars for the most probable terms, in colour where the probability is above one half."""
    shown = inclusion.sort_values(ascending=False, kind="stable").iloc[:_MOST_BARS]
    figure, axes = single(0.9 + 0.19 * len(shown))
    axes.barh(range(len(shown)), shown, color=[BLUE if value > 0.5 else GREY for value in shown])
    axes.set_yticks(range(len(shown)), [short(term) for term in shown.index])
    axes.axvline(0.5, color="black", linestyle=":", linewidth=0.8)
    axes.set(xlim=(0, 1), ylim=(max(len(shown), 1) - 0.4, -0.6), xlabel="Posterior inclusion probability")
    if len(shown) < len(inclusion):
        axes.set_title(f"The {len(shown)} most probable of {len(inclusion)} terms")
    return figure
