"""Mean scores by case and engine, for any study."""

from matplotlib.figure import Figure

from ...comparisons.studies.result import Study
from ..style import GREY, panels, short
from .marks import BARS, LABELS, cases, finish, intervals, log_scale_if_wide, rows_of

_IDEAL = {"pointwise": 0.95, "simultaneous": 0.95, "sd_ratio": 1.0}


def scores(study: Study) -> Figure:
    """A panel for each leading score, with its mean by case and engine."""
    return finish(_panels(study, study.metrics), study, BARS, study.engines)


def loss(study: Study) -> Figure:
    """The covariance estimators' mean entropy and Frobenius losses, by case."""
    caption = f"{BARS}\nA missing point: the estimate was not always positive definite, or needs complete data."
    return finish(_panels(study, ["entropy_loss", "frobenius_loss"], (10.0, 3.2)), study, caption, study.engines)


def _panels(study: Study, metrics: list[str], size: tuple[float, float] | None = None) -> Figure:
    ticks, name = cases(study)
    width = max(
        3.6, 0.1 * len(ticks) * max(len(line) + 1 for text in ticks.values() for line in text.split("\n") or "x")
    )
    figure, grid = panels(len(metrics), max(int(12 / width), 1), size or (max(width, 7.5 / len(metrics)), 2.9))
    for axes, metric in zip(grid, metrics, strict=True):
        rows = rows_of(study.estimates, term="", metric=metric)
        intervals(axes, study, rows, study.engines, ticks)
        axes.set(xlabel=name, ylabel=LABELS.get(metric, short(metric)))
        finite = rows["mean"][rows["mean"].abs() < float("inf")]
        if metric in _IDEAL:
            axes.axhline(_IDEAL[metric], color=GREY, linewidth=0.8, linestyle="--")
        elif metric in ("ise", "seconds", "entropy_loss", "frobenius_loss"):
            log_scale_if_wide(axes, finite, 20)
    return figure
