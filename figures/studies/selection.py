"""Figures 2 and 3 of Goldsmith and Schwartz (2017)."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...comparisons.studies.papers.selection import NO_COMPONENTS
from ...comparisons.studies.result import Study
from .marks import (
    BARS,
    BOXES,
    LABELS,
    boxes,
    bundle,
    cases,
    colour,
    dodged,
    finish,
    grid,
    intervals,
    label_groups,
    log_scale,
    middle_case,
    rows_of,
    truth_of,
)

_LEAST_ERROR = 1e-6


def methods(study: Study, components: bool) -> list[str]:
    """The engines with residual components, or those without."""
    return [name for name in study.curves["engine"].unique() if name.endswith(NO_COMPONENTS) != components]


def estimates(study: Study, components: bool) -> Figure:
    """Every replicate's functions over the truth in one case, above their squared errors in all cases."""
    case = middle_case(study, "n_subjects", 50)
    ticks, name = cases(study)
    engines, truth = methods(study, components), truth_of(study, case)
    curves = rows_of(study.curves, case=case)
    terms = curves["term"].unique()
    figure, axes = grid(len(engines) + 1, len(terms))
    for column, term in zip(axes.T, terms, strict=True):
        true = rows_of(truth.coef(), term=term)
        for panel, engine in zip(column, engines, strict=False):
            bundle(panel, rows_of(curves, term=term, engine=engine), colour(study, engine))
            panel.plot(true["time"], true["value"], "k--", linewidth=1.3)
            panel.set(xlabel="Time", ylabel="Coefficient", title=f"{term}: {engine.removesuffix(NO_COMPONENTS)}")
            panel.sharey(axes[0, 0])
        errors = rows_of(study.table, term=term, metric="ise")
        boxes(column[-1], study, errors.assign(value=errors["value"].clip(lower=_LEAST_ERROR)), engines, "case", ticks)
        log_scale(column[-1])
        column[-1].set(xlabel=name, ylabel="Integrated\nsquared error", title=term)
    shown = curves["estimate"][curves["engine"].isin(engines)]
    axes[0, 0].set_ylim(shown.min(), shown.max())
    caption = f"Curves at {case}. {BOXES} Errors below {_LEAST_ERROR:g} are drawn there."
    return finish(figure, study, caption, engines, [Line2D([], [], color="black", linestyle="--", label="truth")])


def selection(study: Study, components: bool) -> Figure:
    """The true and the null terms selected, the model's size and the time, by case and engine."""
    engines = methods(study, components)
    ticks, name = cases(study)
    selecting = [engine for engine in engines if not engine.startswith("slab-only")] or engines
    figure, ((found, false), (size, seconds)) = grid(2, 2, (4.4, 2.8))
    whole = rows_of(study.table, term="")
    intervals(found, study, rows_of(study.estimates, term="", metric="found"), selecting, ticks)
    intervals(false, study, rows_of(study.estimates, term="", metric="false"), selecting, ticks)
    found.set(ylabel="Share of true terms selected", ylim=(-0.03, 1.03))
    false.set_ylabel("Null terms selected")

    sizes = rows_of(whole, metric="size")
    for engine, places in zip(selecting, dodged(len(selecting), len(ticks)), strict=True):
        counts = rows_of(sizes, engine=engine).groupby(["case", "value"]).size().reset_index(name="count")
        place = places[pd.Index(ticks).get_indexer(counts["case"])]
        half = 0.38 / len(selecting) * np.sqrt(counts["count"] / study.protocol.replicates)
        size.hlines(counts["value"], place - half, place + half, color=colour(study, engine), linewidth=2.2)
    label_groups(size, ticks)
    size.set_ylabel(f"{LABELS['size']}\n(bar length: root of the share)")

    # A cross-validated fit has a second time, for one value of v0, which is what the paper shows.
    times = whole[whole["metric"].isin(["one_fit_seconds", "seconds"])].sort_values("metric", kind="stable")
    boxes(seconds, study, times.drop_duplicates(["case", "replicate", "engine"]), engines, "case", ticks)
    log_scale(seconds)
    seconds.set_ylabel("Seconds for one fit,\nwithout cross-validation")
    for axes in (found, false, size, seconds):
        axes.set_xlabel(name)
    return finish(figure, study, f"{BARS} {BOXES}", engines)
