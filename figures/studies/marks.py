"""What the figures of studies share: a grid, boxes and intervals by case and engine, bundles of curves, a caption."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...comparisons.designs.truth import Truth
from ...comparisons.studies.result import Study, case_label
from ...support.arrays import Array
from ..canvas import canvas
from ..style import COLOURS, MARKERS, short

LABELS = {
    "n_subjects": "Subjects",
    "n_training": "Training subjects",
    "structure": "True structure",
    "missing": "share of rows missing",
    "exact": "Share with the exact model",
    "found": "Share of true terms found",
    "false": "False terms",
    "size": "Terms selected",
    "ise": "Integrated squared error",
    "pointwise": "Coverage of 95% bands",
    "simultaneous": "Coverage of whole curves",
    "false_share": "False share of the selection",
    "seconds": "Seconds",
    "sd_ratio": "SD over the sampler's",
    "mean_error": "Error of means, in SDs",
    "inclusion_error": "Largest error of inclusion",
    "brier": "Brier score of inclusion",
    "apmse": "Mean squared prediction error",
    "error_ratio": "Error over the mean curve's",
    "test_error": "Mean squared test error",
    "log_score": "Test log score",
    "entropy_loss": "Entropy loss",
    "frobenius_loss": "Relative Frobenius error",
    "positive_definite": "Share positive definite",
    "fitted_ratio": "Fitted error over the variance",
    "cv_ratio": "Held-out error over the variance",
}
BARS = "Bars are two Monte Carlo standard errors."
BOXES = "Boxes hold the middle half."


def grid(rows: int, columns: int, size: tuple[float, float] = (2.7, 2.1), sharey: bool = False) -> tuple[Figure, Array]:
    """A figure with room for a caption and a legend, and its (rows, columns) array of axes of this `size`."""
    figure, axes = canvas(rows * columns, columns, (max(size[0] * columns, 7.0), size[1] * rows + 1.0))
    for index, own in enumerate(axes[1:] if sharey else (), 1):
        own.sharey(axes[0])
        own.tick_params(labelleft=not index % columns)
    return figure, np.reshape(np.array(axes, dtype=object), (rows, columns))


def colour(study: Study, engine: str) -> str:
    """The colour that an engine has in all of a study's figures."""
    return COLOURS[_place(study, engine) % len(COLOURS)]


def marker(study: Study, engine: str) -> str:
    """An engine's marker, shifted each time the colours repeat so that engines still differ."""
    place = _place(study, engine)
    return MARKERS[(place + place // len(MARKERS)) % len(MARKERS)]


def points(study: Study, engine: str) -> dict[str, Any]:
    """The style of an engine's unjoined points and their bars."""
    return {
        "color": colour(study, engine),
        "marker": marker(study, engine),
        "markersize": 4,
        "linewidth": 1,
        "linestyle": "",
    }


def _place(study: Study, engine: str) -> int:
    return study.engines.index(engine)


def rows_of(table: pd.DataFrame, **wanted: object) -> pd.DataFrame:
    """The rows in which each named column has the wanted value."""
    return table[np.all([table[name] == value for name, value in wanted.items()], axis=0)]


def cases(study: Study, separator: str = "\n") -> tuple[dict[str, str], str]:
    """A short text for each case that has scores, from the settings that vary, and the name of those settings."""
    table = study.estimates.loc[:, :"engine"].iloc[:, :-1].drop_duplicates("case").set_index("case")
    varying = [name for name in table.columns if table[name].nunique(dropna=False) > 1] or list(table.columns)
    texts = {str(case): separator.join(str(table.at[case, name]) for name in varying) for case in table.index}
    return texts, ", ".join(LABELS.get(name, name) for name in varying) or "Case"


def middle_case(study: Study, setting: str, value: int) -> str:
    """The case that the paper shows, or else the nearest."""
    table = study.estimates
    return str(table["case"].iloc[(table[setting] - value).abs().argmin() if setting in table.columns else 0])


def truth_of(study: Study, case: str) -> Truth:
    """The truth of a case, from a data set drawn for the purpose."""
    settings = next(own for own in study.protocol.cases if case_label(own) == case)
    return study.protocol.design(seed=0, **settings).truth


def boxes(axes: Axes, study: Study, rows: pd.DataFrame, engines: Sequence[str], by: str, ticks: dict[str, str]) -> None:
    """The values of `rows`, in a group for each value of `by` in `ticks`, with a box for each engine."""
    for engine, places in zip(engines, dodged(len(engines), len(ticks)), strict=True):
        own, shade = rows[rows["engine"] == engine], colour(study, engine)
        line = {"color": shade, "linewidth": 0.9}
        axes.boxplot(
            [own["value"][own[by] == group].dropna() for group in ticks],
            positions=places,
            widths=0.65 / len(engines),
            manage_ticks=False,
            patch_artist=True,
            showcaps=False,
            boxprops={"facecolor": (shade, 0.45), "edgecolor": shade, "linewidth": 0.9},
            whiskerprops=line,
            medianprops=line | {"linewidth": 1.6},
            flierprops={"marker": marker(study, engine), "markersize": 1.6, "markeredgecolor": (shade, 0.6)},
        )
    label_groups(axes, ticks)


def intervals(axes: Axes, study: Study, rows: pd.DataFrame, engines: Sequence[str], ticks: dict[str, str]) -> None:
    """The estimates in `rows` by case."""
    for engine, places in zip(engines, dodged(len(engines), len(ticks)), strict=True):
        own = rows[rows["engine"] == engine].set_index("case").reindex(list(ticks))
        mean = own["mean"].replace([np.inf, -np.inf], np.nan)
        axes.errorbar(places, mean, 2 * own["standard_error"].fillna(0.0), **points(study, engine))
    label_groups(axes, ticks)


def dodged(n_engines: int, n_groups: int) -> Array:
    """The (engines, groups) places along an axis that set each group's engines side by side."""
    return np.arange(n_groups) + 0.8 * ((np.arange(n_engines)[:, None] + 0.5) / n_engines - 0.5)


def label_groups(axes: Axes, ticks: dict[str, str]) -> None:
    """Name the groups along the horizontal axis, and shade every other one."""
    axes.set_xticks(range(len(ticks)), list(ticks.values()))
    axes.set_xlim(-0.5, len(ticks) - 0.5)
    for place in range(1, len(ticks), 2):
        axes.axvspan(place - 0.5, place + 0.5, color="0.96", zorder=0)


def log_scale(axes: Axes) -> None:
    """Make the vertical scale logarithmic, with plain numbers since the style does not parse mathematics."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    low, high = axes.get_ylim()
    digits = "" if high > 200 * low else "25" if high > 5 * low else "23456789"
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in digits else "")


def log_scale_if_wide(axes: Axes, values: pd.Series, ratio: float) -> None:
    """Use a log scale if the values are positive and the largest is over `ratio` times the least."""
    if values.max() > ratio * values.min() > 0:
        log_scale(axes)


def bundle(axes: Axes, curves: pd.DataFrame, shade: str, by: str = "replicate") -> None:
    """A thin line for each value of `by`."""
    lines = [own[["time", "estimate"]].to_numpy() for _, own in curves.groupby(by)]
    opacity = float(np.clip(25 / max(len(lines), 1), 0.15, 0.7))
    axes.add_collection(LineCollection(lines, colors=shade, linewidths=0.6, alpha=opacity))
    axes.autoscale_view()


def finish(
    figure: Figure,
    study: Study,
    caption: str,
    engines: Sequence[str] = (),
    handles: Sequence[Artist] = (),
    replicated: bool = True,
) -> Figure:
    """Add the title, with the number of replicates and what the marks mean, and a legend."""
    count = study.protocol.replicates if replicated else 1
    failed = f" {len(study.failures)} failed fits are left out." if replicated and len(study.failures) else ""
    counted = f"{count} replicates. " if count > 1 else ""
    figure.suptitle(f"{study.protocol.title}\n{counted}{caption}{failed}", fontsize=10)
    keys: list[Artist] = [
        Line2D([], [], label=short(name), **points(study, name) | {"markersize": 6}) for name in engines
    ]
    if keys := keys + list(handles):
        figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), int(figure.get_figwidth() / 1.35)))
    return figure
