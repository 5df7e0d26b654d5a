"""Figures that check a fit to a binary or count response."""

import numpy as np
from matplotlib.figure import Figure

from ...inference.concurrent.results.result import Fit
from ...support.errors import DataError
from ..style import BLUE, GREY, ORANGE, single, zero_line
from .chains import with_replicates
from .labels import response_label

_GROUPS, _BARS = 10, 30


def calibration(fit: Fit) -> Figure:
    """The mean response against its prediction from the predictors alone, in tenths of the rows."""
    if fit.model.family.additive:
        raise DataError(f"The calibration figure is for binary and count responses, not family={fit.family!r}.")
    rows = fit.residuals().assign(subject=fit.rows.subject)
    rows[["observed", "population"]] /= fit.rows.extras.get("trials", np.ones(fit.n_rows))[:, None]
    group = np.searchsorted(np.quantile(rows["population"], np.arange(1, _GROUPS) / _GROUPS), rows["population"])
    by_group = rows.groupby(group)[["observed", "population"]]
    # A subject's rows err together.
    errors = (rows["observed"] - by_group.transform("mean")["observed"]).groupby([group, rows["subject"]]).sum()
    means, error = by_group.mean(), np.sqrt((errors**2).groupby(level=0).sum()) / by_group.size()
    figure, axes = single(4.0)
    axes.errorbar(means["population"], means["observed"], 2 * error, fmt="o", color=BLUE, capsize=2)
    axes.axline((means["population"].mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
    what = "share of events" if fit.model.family.events else f"mean of {response_label(fit)}"
    axes.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}")
    figure.suptitle("Tenths of the rows, by their prediction, with two standard errors over subjects", fontsize=10)
    return figure


def rootogram(fit: Fit) -> Figure:
    """Each count's observed frequency, hanging from the expected one (Kleiber and Zeileis 2016)."""
    if not fit.model.has_counts:
        raise DataError(
            "A rootogram is for counts. For a binary response draw 'calibration', and otherwise 'residuals'."
        )
    y = with_replicates(fit)
    top = max(np.quantile(y[0], 0.995), 3)
    edges = np.arange(int(top) + 2)
    if top > 2 * _BARS:
        edges = np.unique(np.append(0, np.geomspace(1, top + 1, _BARS).round())).astype(int)
    counts = np.array([np.bincount(np.searchsorted(edges, own, "right") - 1, minlength=len(edges)) for own in y])
    observed, expected, place = np.sqrt(counts[0]), np.sqrt(counts[1:].mean(axis=0)), np.arange(len(edges))
    figure, axes = single()
    axes.bar(place, observed, bottom=expected - observed, color=BLUE, alpha=0.6, label="Observed")
    axes.plot(place, expected, "o-", color=ORANGE, markersize=3, label="Expected for new subjects")
    limits = expected - np.quantile(np.sqrt(counts[1:]), [0.025, 0.975], axis=0)
    axes.fill_between(place, *limits, color=GREY, alpha=0.35, linewidth=0, label="Where 95% of bars should end")
    zero_line(axes)
    ticks = place[::-1][:: len(place) // 10 + 1][::-1]
    axes.set_xticks(ticks, [f"{edges[k]:,}{'+' if k == place[-1] else ''}" for k in ticks])
    binned = " (each bar from its value to the next bar's)" if edges[-1] >= len(edges) else ""
    axes.set(xlabel=response_label(fit) + binned, ylabel="Square root of the number of rows")
    figure.legend(loc="outside upper center", ncols=3)
    return figure
