"""Figures 4 to 8 of Goldsmith and Schwartz (2017), for any data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...comparisons.studies.result import Study
from ..style import BLUE, GREY, RED, short, zero_line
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
    log_scale_if_wide,
    middle_case,
    points,
    rows_of,
)

_MOST_TERMS = 45
_PER_SD = "Effect of one SD"


def frequency(study: Study) -> Figure:
    """The share of splits in which each term is selected, at one training size."""
    case = middle_case(study, "n_training", 100)
    table = rows_of(study.table, case=case, metric="selected")
    engines = list(table["engine"].unique())
    # A term that was constant in a training set has no row there, and was not selected.
    counts = table.groupby("engine")["replicate"].nunique()
    shares = table.pivot_table("value", "term", "engine", "sum") / counts
    offered = ~shares.index.str.startswith("mean(") | (shares.max(axis=1) >= 0.05)
    shares = shares[offered].loc[lambda own: own.max(axis=1).sort_values(ascending=False, kind="stable").index]
    shown = shares.iloc[:_MOST_TERMS]
    figure, ((axes,),) = grid(1, 1, (7.5, 1.0 + 0.19 * len(shown)))
    for engine, place in zip(engines, dodged(len(engines), len(shown)), strict=True):
        share = shown[engine]
        axes.errorbar(share, place, xerr=2 * np.sqrt(share * (1 - share) / counts[engine]), **points(study, engine))
    axes.set_yticks(range(len(shown)), map(short, shown.index))
    axes.set(
        xlim=(-0.02, 1.02),
        ylim=(len(shown) - 0.4, -0.6),
        xlabel=f"Share of splits that select it, at {case}",
        ylabel="Term",
    )
    axes.grid(axis="y", color="0.93")
    cut = f" The first {len(shown)} terms." if len(shown) < len(shares) else ""
    return finish(
        figure, study, f"{BARS}\nSubjects' means are shown where offered, if selected in 5% of splits.{cut}", engines
    )


def prediction_error(study: Study) -> Figure:
    """Boxes of each engine's error on the validation subjects, with a panel for each training size."""
    ticks, name = cases(study)
    figure, (row,) = grid(1, len(ticks), (2.7, 3.4))
    for axes, (case, tick) in zip(row, ticks.items(), strict=True):
        errors = rows_of(study.table, case=case, metric="apmse")
        boxes(axes, study, errors, study.engines, "case", {case: tick})
        log_scale_if_wide(axes, errors["value"], 5)
        axes.set_xlabel(name)
    row[0].set_ylabel(f"{LABELS['apmse']}\nof {short(study.protocol.facts['Response'])}")
    return finish(figure, study, f"{BOXES} Each panel has its own scale.", study.engines)


def curves(study: Study) -> Figure:
    """Every split's estimate of the kept terms, by engine, at one training size."""
    case = middle_case(study, "n_training", 100)
    table = rows_of(study.curves, case=case)
    single = study.protocol.facts["Single predictor"]
    terms = sorted(table["term"].unique(), key=lambda term: not term.startswith(single))
    engines = list(table["engine"].unique())
    figure, axes = grid(len(terms), len(engines), sharey=True)
    for row, term in zip(axes, terms, strict=True):
        for panel, engine in zip(row, engines, strict=True):
            own = rows_of(table, term=term, engine=engine)
            if own.empty:
                panel.remove()
                continue
            bundle(panel, own, colour(study, engine))
            zero_line(panel)
            panel.set(
                title=f"{short(term, 18)}: {short(engine, 18)}",
                xlabel=short(study.protocol.facts["Time"]),
                ylabel=_PER_SD,
            )
            panel.tick_params(labelleft=True)
    return finish(figure, study, f"Estimates of {short(study.protocol.facts['Response'])}'s coefficients at {case}.")


def whole_data(study: Study) -> Figure:
    """Each engine's functions from all the subjects, with the kept terms in colour."""
    assert study.whole is not None
    table, facts = study.whole.curves, study.protocol.facts
    table = table[~table["term"].str.startswith("[")]
    kept = study.curves["term"].unique().tolist()
    kept.sort(key=lambda term: not term.startswith(facts["Single predictor"]))
    styles: dict[str, dict[str, Any]] = {
        term: {"color": shade, "linestyle": line}
        for term, shade, line in zip(kept, (BLUE, RED), ("-", "--"), strict=False)
    }
    figure, (row,) = grid(1, len(study.whole.engines), (3.4, 3.0), sharey=True)
    for axes, engine in zip(row, study.whole.engines, strict=True):
        own = rows_of(table, engine=engine)
        bundle(axes, own[~own["term"].isin(kept)], GREY, "term")
        for term, style in styles.items():
            axes.plot("time", "estimate", data=rows_of(own, term=term), linewidth=1.8, **style)
        size = rows_of(study.whole.table, engine=engine, metric="size")["value"].item()
        axes.set(
            title=f"{engine}: {size:.0f} in the model",
            xlabel=short(facts["Time"]),
            ylabel=f"{_PER_SD} on {short(facts['Response'], 24)}",
        )
    handles = [Line2D([], [], label=short(term), **style) for term, style in styles.items()]
    handles.append(Line2D([], [], color=GREY, label="other terms"))
    return finish(figure, study, "Coefficient functions from all the subjects.", handles=handles, replicated=False)


def components(study: Study) -> Figure:
    """The first two residual components of the fit to all the subjects."""
    assert study.whole is not None
    shares, facts = rows_of(study.whole.table, metric="explained"), study.protocol.facts
    engine = "published" if "published" in set(shares["engine"]) else shares["engine"].iloc[0]
    shares = rows_of(shares, engine=engine).iloc[:2]
    figure, (row,) = grid(1, len(shares), (3.8, 2.8), sharey=True)
    for axes, term, share in zip(row, shares["term"], shares["value"], strict=True):
        own = rows_of(study.whole.curves, engine=engine, term=term)
        plus = axes.plot(own["time"], own["estimate"], color=BLUE, label="score of +1 SD")
        minus = axes.plot(own["time"], -own["estimate"], color=RED, linestyle="--", label="score of -1 SD")
        zero_line(axes)
        axes.set(
            title=f"{term.strip('[]')}: {share:.0%} of the smooth variance",
            xlabel=short(facts["Time"]),
            ylabel=f"Shift in {short(facts['Response'], 24)}",
        )
    caption = f"Residual components of the {engine} fit to all the subjects."
    return finish(figure, study, caption, handles=plus + minus, replicated=False)
