"""The coverage, the ranks and the selections of engines on a fit's own design."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from ...comparisons.studies.calibration import LEVEL
from ...comparisons.studies.result import Study
from ..concurrent.labels import time_axis
from ..style import GREY, panels, short
from .marks import BARS, colour, dodged, finish, grid, points, rows_of

_MOST_PANELS, _MOST_TERMS, _BINS = 12, 25, 10


def coverage(study: Study) -> Figure:
    """For the functions that are most often true, how often the band holds the truth at each time."""
    curves, tail = study.curves, (1 - LEVEL) / 2
    counts = curves.drop_duplicates(["replicate", "term"])["term"].value_counts(sort=False).nlargest(_MOST_PANELS)
    counts = counts[counts >= counts.max() / 5]
    figure, axes = panels(len(counts), size=(3.0, 2.4))
    figure.set_size_inches(max(figure.get_figwidth(), 7.0), figure.get_figheight() + 0.7)
    for panel, (term, count) in zip(axes, counts.items(), strict=True):
        panel.axhspan(*binom.interval(0.95, count, LEVEL) / np.array(count), color=GREY, alpha=0.2, linewidth=0)
        panel.axhline(LEVEL, color=GREY, linewidth=0.8, linestyle="--")
        for engine in study.engines:
            own = rows_of(curves, engine=engine, term=term)
            inside = own["estimate"].between(tail, 1 - tail).groupby(own["time"]).mean()
            panel.plot(inside, **points(study, engine) | {"linestyle": "-", "markersize": 2.5})
        panel.set(title=f"{short(str(term), 22)}, true in {count}", ylim=(min(panel.get_ylim()[0], 0.7), 1.02))
        time_axis(panel, study.protocol.design.fit)  # type: ignore[attr-defined]
    figure.supylabel(f"Coverage of {LEVEL:.0%} bands", fontsize=10)
    return finish(figure, study, "The shading is what chance alone would give.", study.engines)


def ranks(study: Study) -> Figure:
    """Where the truth falls among the posterior's draws, over all true functions."""
    figure, axes = grid(1, len(study.engines), (3.2, 2.6), sharey=True)
    for panel, engine in zip(axes[0], study.engines, strict=True):
        values = rows_of(study.table, engine=engine, metric="rank")["value"]
        panel.hist(values, _BINS, range=(0, 1), color=colour(study, engine), alpha=0.75, rwidth=0.94)
        panel.axhspan(*binom.interval(0.95, max(len(values), 1), 1 / _BINS), color=GREY, alpha=0.25, linewidth=0)
        panel.set(title=short(engine), xlabel="Share of the posterior below the truth")
    axes[0, 0].set_ylabel("True functions")
    return finish(figure, study, "Flat within the shading is calibrated; a U means bands that are too narrow.")


def selections(study: Study) -> Figure:
    """How often each term is found where it is true, and selected where it is not."""
    table = study.estimates[study.estimates["metric"].isin(["true", "false"]) & (study.estimates["term"] != "")]
    terms = list(table.groupby("term", sort=False)["mean"].max().nlargest(_MOST_TERMS).index)
    figure, axes = grid(1, 2, (3.8, 0.6 + 0.25 * len(terms)), sharey=True)
    labels = {"found": "Share selected, where it is true", "false": "Share selected, where it is not"}
    for panel, (metric, label) in zip(axes[0], labels.items(), strict=True):
        for engine, places in zip(study.engines, dodged(len(study.engines), len(terms)), strict=True):
            own = rows_of(study.estimates, engine=engine, metric=metric).set_index("term").reindex(terms)
            panel.errorbar(own["mean"], places, xerr=2 * own["standard_error"].fillna(0.0), **points(study, engine))
        panel.set_yticks(range(len(terms)), [short(term, 26) for term in terms])
        panel.set(xlabel=label, xlim=(-0.04, 1.04), ylim=(len(terms) - 0.5, -0.5))
        panel.grid(axis="y", color="0.9", linewidth=0.5)
    return finish(figure, study, BARS, study.engines)
