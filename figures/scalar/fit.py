"""Figures of a fit to a scalar response."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ...inference.scalar.result import ScalarFit
from ...support.choices import Scale
from ...support.errors import DataError
from ...support.text import probability_text
from ..style import GREY, line_style, short, single, zero_line
from ..terms import MOST_PANELS, curve_panels, inclusion_bars


def coefficients(fit: ScalarFit, level: float = 0.95, scale: Scale = "raw") -> Figure:
    """The coefficient functions, the selected first; with scalars alone, their coefficients."""
    table = fit.coef(level, scale)
    if not fit.design.curves:
        figure, axes = single(1.0 + 0.2 * len(table))
        axes.barh([short(name) for name in table["term"][1:]], table["estimate"][1:], color=line_style(0)["color"])
        axes.set(xlabel="Coefficient", ylim=(len(table) - 1.4, -0.6))
        return figure
    names = sorted(fit.design.curves, key=lambda name: name not in fit.selected)[:MOST_PANELS]

    def status(name: str) -> str:
        if fit.method == "spike_slab":
            return f" ({probability_text(fit.inclusion[name])})"
        return "" if name in fit.selected else " (out)"

    note = f"Estimates with {level:.0%} pointwise bands" if "lower" in table else "Estimates"
    if fit.method == "spike_slab":
        note += " (inclusion probability)"
    return curve_panels(
        table, {name: short(name, 24) + status(name) for name in names}, "Position", "Coefficient function", note
    )


def path(fit: ScalarFit) -> Figure:
    """The size of each term against lambda, or against the LARS step."""
    if fit.coef_path is None:
        raise DataError(f"{fit.method} has no path to plot. group_lasso and flars have one.")
    name = "lam" if fit.method == "group_lasso" else "step"
    figure, axes = single()
    named = list(fit.coef_path.iloc[:, np.argsort(-(fit.coef_path != 0).sum().to_numpy(), kind="stable")[:10]].columns)
    axes.plot(fit.path[name], fit.coef_path.drop(columns=named), color=GREY, linewidth=0.6)
    lines = [axes.plot(fit.path[name], fit.coef_path[term], **line_style(k))[0] for k, term in enumerate(named)]
    axes.axvline(fit.details[name], color="black", linestyle=":", linewidth=0.8)
    zero_line(axes)
    figure.legend(lines, [short(term, 20) for term in named], loc="outside right upper")
    if name == "lam":
        axes.set(xscale="log", xlabel="lambda (dotted: chosen)", ylabel="Norm of the standardised coefficient")
        axes.xaxis.set(inverted=True, major_formatter="{x:g}", minor_formatter="")
    else:
        axes.set(xlabel="Step (dotted: chosen)", ylabel="A scalar's coefficient, or a curve's norm")
        axes.locator_params(axis="x", integer=True)
    return figure


def cv(fit: ScalarFit) -> Figure:
    """The cross-validated deviance over phi and lambda, each phi with its own range of lambda."""
    if fit.cv is None:
        raise DataError("This fit was not cross-validated. Use group_lasso with a grid for lam or phi.")
    figure, axes = single(3.0)
    phis, (low, high) = fit.cv["phi"].unique(), fit.cv["error"].quantile([0, 0.8])
    for row, (_, own) in enumerate(fit.cv.groupby("phi")):
        position = np.log10(own["lam"].to_numpy())
        half = np.abs(np.diff(position)).min(initial=1.0) / 2
        edges = np.concatenate([[position[0] + half], (position[1:] + position[:-1]) / 2, [position[-1] - half]])
        mesh = axes.pcolormesh(edges, [row - 0.5, row + 0.5], [own["error"]], vmin=low, vmax=high, cmap="viridis")
    axes.plot(np.log10(fit.details["lam"]), list(phis).index(fit.details["phi"]), "w*", markersize=12)
    axes.set_yticks(range(len(phis)), [f"{phi:g}" for phi in phis])
    axes.set(xlabel="log10 lambda (star: chosen)", ylabel="phi")
    figure.colorbar(mesh, label="Held-out mean deviance", extend="max")
    return figure


def inclusion(fit: ScalarFit) -> Figure:
    """A bar for each of the most probable terms of a spike-and-slab fit."""
    if fit.method != "spike_slab":
        raise DataError(f"{fit.method} gives no inclusion probabilities. Use flcm.spike_slab.")
    return inclusion_bars(fit.inclusion)


KINDS: dict[str, Callable[..., Figure]] = {
    function.__name__: function for function in (coefficients, path, cv, inclusion)
}


def available(fit: ScalarFit) -> list[str]:
    """The kinds that this fit can draw."""
    lacking = {"path": fit.coef_path is None, "cv": fit.cv is None, "inclusion": fit.method != "spike_slab"}
    return [kind for kind in KINDS if not lacking.get(kind)]
