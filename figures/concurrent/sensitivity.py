"""Figures of one model under several priors."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ...comparisons.sensitivity import AS_FITTED, Sensitivity
from ..style import COLOURS, GREY, LINES, panels, short, zero_line
from .labels import link_label, time_axis

_MOST_TERMS, _MOST_PANELS = 30, 12


def inclusion(result: Sensitivity) -> Figure:
    """The leading terms' probabilities under each prior."""
    table = result.inclusion.loc[result.terms[:_MOST_TERMS]]
    figure, (axes,) = panels(1, size=(2.4 + 0.62 * table.shape[1], 1.7 + 0.27 * len(table)))
    axes.imshow(table, cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        colour, weight = "white" if value > 0.65 else "black", "bold" if value > 0.5 else "normal"
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=8, color=colour, fontweight=weight)
    constants = [label.partition("=")[0] for label in table.columns]
    for place in np.flatnonzero(np.array(constants[1:]) != constants[:-1]):
        axes.axvline(place + 0.5, color="white", linewidth=3)
    axes.set_xticks(range(table.shape[1]), table.columns, rotation=35, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(table)), [short(term, 26) for term in table.index])
    axes.set_title("Inclusion probability under each prior; the selected terms in bold")
    return figure


def coefficients(result: Sensitivity) -> Figure:
    """The fitted 95% band in grey, and the estimate under each other prior."""
    first = result.fits[AS_FITTED]
    columns = first.model.design.functions_of(result.terms)[:_MOST_PANELS] or ["Intercept"]
    figure, grid = panels(len(columns), size=(3.2, 2.6))
    figure.set_figwidth(max(figure.get_figwidth(), 8.0))
    constants = [label.partition("=")[0] for label in result.fits]
    for index, (label, fit) in enumerate(result.fits.items()):
        curves, earlier = fit.coef(terms=columns), constants[:index].count(constants[index])
        colour = COLOURS[(list(dict.fromkeys(constants)).index(constants[index]) - 1) % len(COLOURS)]
        for axes, column in zip(grid, columns, strict=True):
            own = curves[curves["term"] == column]
            if index:
                axes.plot(own["time"], own["estimate"], color=colour, ls=LINES[earlier % len(LINES)], lw=1, label=label)
                continue
            axes.fill_between(own["time"], own["lower"], own["upper"], color=GREY, alpha=0.25, linewidth=0)
            axes.plot(own["time"], own["estimate"], color="black", linewidth=1.8, label=f"{label}, with its 95% band")
            axes.set(title=short(column, 28))
            zero_line(axes)
            time_axis(axes, first)
    figure.supylabel(f"Effect on {link_label(first)}", fontsize=10)
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=int(figure.get_figwidth() / 2.5)
    )
    return figure


KINDS: dict[str, Callable[..., Figure]] = {"inclusion": inclusion, "coefficients": coefficients}


def available(result: Sensitivity) -> list[str]:
    """The kinds that this result can draw. Without any term there is no inclusion."""
    return [kind for kind in KINDS if result.terms or kind != "inclusion"]
