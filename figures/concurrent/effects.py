"""Figures of a concurrent fit's effects."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...inference.concurrent.results.effects import evidence, split_effects, stretches
from ...inference.concurrent.results.result import Fit
from ...support.choices import Band, Scale
from ...support.errors import check_choice
from ...support.text import probability_text
from ..style import BLUE, GREY, RED, panels, short, title
from ..terms import MOST_PANELS, curve_panels
from .labels import leading_terms, link_label, time_axis

_MOST_MARKS, _MOST_ROWS = 400, 40


def coefficients(
    fit: Fit,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    band: Band = "pointwise",
    scale: Scale = "raw",
    robust: bool = False,
    derivative: int = 0,
    rug: bool = True,
    when: bool = True,
    given_in: bool = False,
) -> Figure:
    """The selected terms' coefficient functions, or those of `terms`."""
    shown = _named_by_side(fit, leading_terms(fit), scale) if terms is None else terms
    curves = fit.coef(
        level=level, band=band, scale=scale, terms=shown, robust=robust, derivative=derivative, given_in=given_in
    )
    columns = list(curves["term"].unique())
    names = columns[: MOST_PANELS if terms is None else None]
    inclusion = evidence(fit)["inclusion"] if fit.settings.select else {}
    titles = {
        name: title(name, f" ({probability_text(inclusion[name])})" if name in inclusion else "") for name in names
    }
    note = f"Estimates with {level:.0%} {'robust ' if robust else ''}{band} bands{_if_in(fit) * given_in}"
    if fit.settings.select:
        note += " (inclusion probability)"
    if terms is None and not fit.probable:
        note = f"No term is selected. {note}"
    elif terms is None and (len(titles) < len(columns) or len(fit.probable) > MOST_PANELS):
        note += f"; the first {len(titles)} are shown"
    likely = [name for name in names if given_in or inclusion.get(name, 1.0) > 0.5]
    marked = stretches(fit, level, likely if when and not derivative else [], robust, given_in=True)
    if len(marked):
        note += f".\nBars: where the simultaneous band excludes zero{_if_in(fit)}."
    unit = ("unit" if scale == "raw" else "SD") + (", per unit of time" if derivative else "")
    label = textwrap.fill(f"Change in {link_label(fit)} per {unit}", 30 * -(-len(names) // 4))
    figure = curve_panels(curves, titles, "", label, note)
    for axes, name in zip(figure.axes, names, strict=True):
        time_axis(axes, fit)
        axes.margins(y=0.12)
        for start, end, sign in marked.loc[marked["term"] == name, ["start", "end", "sign"]].to_numpy():
            axes.axvspan(start, end, 0.965, 1, color=RED if sign > 0 else BLUE, linewidth=0)
        if rug:
            _rug(axes, fit)
    return figure


def _if_in(fit: Fit) -> str:
    return ", given that the term is in" * fit.settings.select


def _named_by_side(fit: Fit, terms: list[str], scale: Scale) -> list[str]:
    """These terms' columns, with x and a selected mean(x) as the effects within and between subjects."""
    sides = {split.column: name for name, split in split_effects(fit).items() if scale == "raw"}
    known = fit.model.design.terms
    return [sides.get(name, name) for term in terms for name in (known[term].functions if term in known else [term])]


def _rug(axes: Axes, fit: Fit) -> None:
    """The observed times. Many are thinned evenly by rank, so that the marks keep their density."""
    times = np.sort(fit.model.basis.wrapped(fit.rows.time if fit.has_rows else fit.time_quantiles))
    times = np.unique(times[np.linspace(0, len(times) - 1, _MOST_MARKS).round().astype(int)])
    axes.vlines(times, 0, 0.035, color=GREY, linewidth=0.5, alpha=0.8, transform=axes.get_xaxis_transform())


def heat_map(fit: Fit, terms: str | Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """Every effect over time per SD of its predictor, from the most probable down, averaged over the models."""
    design, t = fit.model.design, fit.model.basis.grid()
    known = {name: [name] for name in design.functions_of(design.terms)} | {
        name: term.functions for name, term in design.terms.items()
    }
    wanted = fit.inclusion.sort_values(ascending=False, kind="stable").index if terms is None else np.atleast_1d(terms)
    for term in wanted:
        check_choice("term", term, known)
    columns = [name for term in wanted for name in known[term]]
    names = columns[: _MOST_ROWS if terms is None else None]
    curves = fit.model.curves(t, "standardized")
    values = np.array([curves[name].at(fit.model.estimate.coefficients.mean) for name in names])
    figure, (axes,) = panels(1, size=(7.0, 1.7 + 0.2 * len(names)))
    limit = float(np.abs(values).max()) or 1.0
    mesh = axes.pcolormesh(t, np.arange(len(names)), values, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    marked = stretches(
        fit, level, [name for term in fit.probable for name in known[term] if name in names], given_in=True
    )
    axes.hlines([names.index(name) for name in marked["term"]], marked["start"], marked["end"], "black", linewidth=0.9)
    axes.set_yticks(range(len(names)), [short(name) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlim=fit.domain)
    time_axis(axes, fit)
    label = f"Change in {link_label(fit)} per SD"
    figure.colorbar(mesh, ax=axes, label=label, location="bottom", shrink=0.6, aspect=30, pad=0.02)
    cut = f" The first {len(names)} are shown." if len(names) < len(columns) else ""
    figure.suptitle(f"Lines: where the {level:.0%} simultaneous band excludes zero{_if_in(fit)}.{cut}", fontsize=10)
    return figure
