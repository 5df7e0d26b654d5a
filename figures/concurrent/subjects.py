"""Figures of a concurrent fit's subjects: their data, their own curves and their scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ...data.columns import label_text
from ...data.formula.encoding import INTERCEPT
from ...data.formula.parsing import display
from ...data.neighbours import local_mean
from ...data.rows import series_keys
from ...inference.concurrent.results.residual_parts import own_functions, sloped_functions
from ...inference.concurrent.results.result import Fit
from ...support.arrays import Array
from ...support.errors import DataError, check_choice, check_count
from ..style import BLUE, GREY, panels, short, single, title, zero_line
from ..terms import MOST_PANELS
from .labels import leading_terms, link_label, time_axis

_NAMED = 5


def _some(fit: Fit, count: int, n_subjects: int) -> Array:
    return np.random.default_rng(fit.settings.seed).permutation(count)[: check_count("n_subjects", n_subjects, 1)]


def data(fit: Fit, n_subjects: int = 40, columns: str | Sequence[str] | None = None) -> Figure:
    """The response and up to three leading predictors, or any `columns`, for some subjects or, with days, some days."""
    encoder, terms = fit.model.design.encoder, fit.model.design.terms
    rows = replace(fit.rows, values=encoder.as_written(fit.rows.values))
    names = [display(encoder.formula.response), *encoder.columns]
    if columns is None:
        leading = (terms[term] for term in leading_terms(fit))
        plain = (name for term in leading for name in (term.predictors if term.shaped else term.columns))
        columns = [names[0], *dict.fromkeys(name for name in plain if name in names)][:4]
    known, wanted = {name: [name] for name in names} | encoder.terms, [columns] if isinstance(columns, str) else columns
    for name in wanted:
        check_choice("column of the fit:", name, known)
    shown = [name for own in wanted for name in known[own]]
    keys, series = np.unique(series_keys(rows), return_inverse=True)
    own = [rows.take(np.flatnonzero(series == number)) for number in _some(fit, len(keys), n_subjects)]
    (figure, grid), t = panels(len(shown)), np.linspace(rows.time.min(), rows.time.max(), 101)
    for axes, name in zip(grid, shown, strict=True):
        column = names.index(name)
        for subject in own:
            order = np.argsort(subject.time)
            axes.plot(subject.time[order], subject.values[order, column], ".-", color=GREY, alpha=0.5, lw=0.6, ms=2)
        axes.plot(t, local_mean(rows.time, rows.values[:, [column]], t, 0.1), color=BLUE, linewidth=2)
        axes.set(ylabel=short(name))
        time_axis(axes, fit)
    figure.suptitle(
        f"{len(own)} of {len(keys):,} {'series' if fit.n_days else 'subjects'}, and the local mean of all", fontsize=10
    )
    return figure


def subject_effects(fit: Fit, n_subjects: int = 40) -> Figure:
    """Some subjects' own functions around the common one, for the predictors on which they differ."""
    if not (names := sloped_functions(fit.model)):
        raise DataError("This fit's subjects have no slopes of their own. To give them some, add 'slopes' to residual.")
    shares = fit.residual_parts.groupby("term")["share"].sum()
    names, t = sorted(names, key=lambda name: -shares.get(name, 0.0))[:MOST_PANELS], fit.model.basis.grid(41)
    chosen = _some(fit, fit.n_subjects, n_subjects)
    own, curves = own_functions(fit, t, names)[0, chosen], fit.model.curves(t)
    figure, grid = panels(len(names))
    for k, (axes, name) in enumerate(zip(grid, names, strict=True)):
        axes.plot(t, own[:, k].T, color=GREY, alpha=0.6, linewidth=0.6)
        axes.plot(t, curves[name].at(fit.model.estimate.coefficients.mean), color=BLUE, linewidth=2)
        zero_line(axes)
        axes.set(title=title(name))
        time_axis(axes, fit)
    figure.suptitle(f"{len(chosen)} of {fit.n_subjects:,} subjects, and the common effect", fontsize=10)
    figure.supylabel(f"Change in {link_label(fit)} per unit", fontsize=10)
    return figure


def typical_curve(fit: Fit, t: Array) -> Array:
    """The linear predictor with every predictor at its centre."""
    intercept = fit.model.curves(t, "standardized").get(INTERCEPT)
    return np.zeros(len(t)) if intercept is None else intercept.at(fit.model.estimate.coefficients.mean)


def subject_curves(fit: Fit, n_subjects: int = 40) -> Figure:
    """Some subjects' own curves around the common one, with every predictor at its centre."""
    scores, model, t = _scores(fit), fit.model, fit.model.basis.grid()
    chosen, common = _some(fit, fit.n_subjects, n_subjects), typical_curve(fit, t)
    own = model.design.response_scale * model.basis(t) @ model.loadings @ scores[chosen].T
    figure, axes = single()
    axes.plot(t, common[:, None] + own, color=GREY, alpha=0.6, linewidth=0.6)
    axes.plot(t, common, color=BLUE, linewidth=2)
    axes.set(ylabel=f"{link_label(fit)}, at the predictors' means")
    time_axis(axes, fit)
    figure.suptitle(f"{len(chosen)} of {fit.n_subjects:,} subjects' own curves, and the common one", fontsize=10)
    return figure


def scores(fit: Fit, ids: bool = True) -> Figure:
    """Subjects' scores on the first two components, or in order on the only one. The furthest are named."""
    values = _scores(fit)[:, :2]
    names = [f"PC{q + 1} ({share:.1%}), in SDs" for q, share in enumerate(fit.fpca.explained[:2])]
    distance = np.square(values).sum(axis=1)
    figure, (axes,) = panels(1, size=(5.0, 3.8))
    if values.shape[1] == 1:
        values, names = np.column_stack([1 + values[:, 0].argsort().argsort(), values]), ["Subjects in order", *names]
    else:
        axes.axvline(0, color=GREY, linewidth=0.7, zorder=0)
    zero_line(axes)
    axes.scatter(values[:, 0], values[:, 1], s=12, color=BLUE, alpha=0.7, linewidths=0)
    assert fit.fpca.scores is not None
    named: list[Array] = []
    for subject in np.argsort(-distance)[: _NAMED if ids else 0]:
        place = (values[subject] - values.min(axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)
        if all((np.abs(place - other) > [0.2, 0.05]).any() for other in named):  # labels must not overlap
            name, left = short(label_text(fit.fpca.scores.index[subject]), 14), place[0] > 0.5
            offset, side = ((-5, 0), "right") if left else ((5, 0), "left")
            axes.annotate(name, values[subject], offset, textcoords="offset points", fontsize=8, ha=side, va="center")
            named.append(place)
    axes.margins(0.08)
    axes.set(xlabel=names[0], ylabel=names[1])
    return figure


def _scores(fit: Fit) -> Array:
    if fit.training is None or not fit.n_components:
        raise DataError("This fit has no scores: it has no residual components, or was saved with data=False.")
    return fit.training.scores
