"""Figures of engines compared."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ...comparisons.comparison import Comparison
from ...comparisons.verdicts import INCLUSION, MEAN, RATIO
from ...inference.concurrent.results.result import Fit
from ...support.errors import DataError, check_choice
from ..style import GREY, MARKERS, line_style, panels, short
from . import chains
from .labels import link_label, time_axis

_MOST_PANELS, _MOST_NAMED, _MOST_TERMS = 12, 10, 30


def bands(comparison: Comparison) -> Figure:
    """The reference's 95% band in grey, and each engine's limits as lines."""
    columns, exact = comparison.columns[:_MOST_PANELS], comparison.fits[comparison.reference]
    figure, grid = panels(len(columns), size=(3.2, 2.6))
    for index, (name, fit) in enumerate(comparison.fits.items()):
        curves = fit.coef(terms=columns)
        for axes, column in zip(grid, columns, strict=True):
            own = curves[curves["term"] == column]
            if index == 0:
                axes.fill_between(own["time"], own["lower"], own["upper"], color=GREY, alpha=0.3, lw=0, label=name)
                axes.plot(own["time"], own["estimate"], color=GREY)
            else:
                axes.plot(own["time"], own["lower"], linewidth=1.1, label=name, **line_style(index - 1))
                axes.plot(own["time"], own["upper"], linewidth=1.1, **line_style(index - 1))
            axes.set(title=short(column, 28))
            time_axis(axes, exact)
    figure.supylabel(f"Effect on {link_label(exact)}: 95% limits", fontsize=10)
    return _with_legend(figure)


def marginals(comparison: Comparison) -> Figure:
    """Each function's posterior at the median time."""
    columns, middle = comparison.columns[:_MOST_PANELS], len(comparison.times) // 2
    figure, grid = panels(len(columns), size=(3.2, 2.4))
    when = comparison.fits[comparison.reference].model.axis.text(comparison.times[middle], 3)
    for k, (axes, column) in enumerate(zip(grid, columns, strict=True)):
        draws = {name: values[:, k, middle] for name, values in comparison.draws.items()}
        edges = np.histogram_bin_edges(np.quantile(np.concatenate(list(draws.values())), [0.001, 0.999]), 30)
        for index, (name, values) in enumerate(draws.items()):
            style = line_style(index - 1) if index else {"fill": True, "color": GREY, "alpha": 0.3}
            axes.stairs(np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges, label=name, **style)
        axes.set(xlabel=f"{short(column, 24)} at {when}")
        axes.locator_params(axis="x", nbins=5)
    figure.supylabel("Posterior density", fontsize=10)
    return _with_legend(figure)


def inclusion(comparison: Comparison) -> Figure:
    """Each engine's inclusion probabilities against the reference's, with the terms that differ most named."""
    by_method = comparison.by_term.dropna(subset="inclusion").groupby("method", sort=False)
    figure, grid = panels(max(len(by_method), 1), columns=2, size=(4.6, 3.8))
    for index, (axes, (name, own)) in enumerate(zip(grid, by_method, strict=False)):
        x, y = own["reference_inclusion"], own["inclusion"]
        axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7)
        axes.errorbar(x, y, xerr=2 * own["inclusion_se"], fmt="o", color=line_style(index)["color"], alpha=0.6, lw=1)
        notable = (y - x).abs() + np.minimum(x, 1 - x) / 4
        bearing = (y - 0.5) / (1.5 - x)
        named = own.loc[bearing[notable[notable > 0.03].nlargest(_MOST_NAMED).index].sort_values().index]
        # The names stand in a column at the side, in the order of their points, so that none covers another.
        for height, row in zip(np.linspace(0, 1, len(named) + 2)[1:], named.itertuples(), strict=False):
            line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "relpos": (0, 0.5)}
            axes.annotate(
                short(row.term, 22),
                (row.reference_inclusion, row.inclusion),
                (1.08, height),
                arrowprops=line,
                va="center",
                fontsize=8,
            )
        axes.set(xlabel=comparison.reference, ylabel=name, xlim=(-0.04, 1.04))
    figure.suptitle("Inclusion probability of each term, with two Monte Carlo errors", fontsize=10)
    return figure


def terms(comparison: Comparison) -> Figure:
    """Term by term, each engine's errors. The shading is what a verdict lets pass."""
    table = comparison.by_term.assign(gap=lambda own: own["inclusion"] - own["reference_inclusion"])
    weight = table["mean_error"].notna() + table[["inclusion", "reference_inclusion"]].max(axis=1).fillna(1.0)
    weight = weight.groupby(table["term"], sort=False).max()
    names = list(weight[weight > 0.05].nlargest(_MOST_TERMS).index)
    measures = (
        ("gap", "inclusion_se", "Inclusion, less the reference's", (-INCLUSION, INCLUSION)),
        ("mean_error", "mean_error_se", "Error of means (reference SDs)", (0, MEAN)),
        ("sd_ratio", "sd_ratio_se", "Ratio of SDs", (1 / RATIO, RATIO)),
    )
    figure, grid = panels(3, size=(3.5, 1.2 + 0.28 * len(names)))
    by_method = table.groupby("method", sort=False)
    for axes, (column, error, label, passes) in zip(grid, measures, strict=True):
        axes.axvspan(*passes, color="0.93", zorder=0)
        for index, (name, own) in enumerate(by_method):
            own, place = (
                own.set_index("term").loc[names],
                np.arange(len(names)) + 0.6 * ((index + 0.5) / len(by_method) - 0.5),
            )
            style = {"color": line_style(index)["color"], "marker": MARKERS[(index + 1) % len(MARKERS)], "ms": 4}
            axes.errorbar(own[column], place, xerr=2 * own[error], linestyle="", linewidth=1, label=name, **style)
        axes.set_yticks(range(len(names)), [short(name, 26) if axes is grid[0] else "" for name in names])
        axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
        axes.grid(axis="y", color="0.9", linewidth=0.5)
    figure.supxlabel("Bars are two Monte Carlo errors. A verdict names the terms outside the shading.", fontsize=9)
    return _with_legend(figure)


def accuracy(comparison: Comparison) -> Figure:
    """Each engine's errors against its running time, with two Monte Carlo errors."""
    measures = {
        "mean_error": "Error of means (reference SDs)",
        "sd_ratio": "Ratio of SDs",
        "inclusion_error": "Largest error in inclusion",
    }
    figure, grid = panels(3, size=(3.3, 2.9))
    for axes, (column, label) in zip(grid, measures.items(), strict=True):
        for index, (name, row) in enumerate(comparison.table.iterrows()):
            colour = line_style(index - 1)["color"] if index else GREY
            style = {"fmt": MARKERS[index % len(MARKERS)], "color": colour, "ms": 7, "label": name}
            if np.isnan(row["seconds"]):  # a fit that was brought along
                axes.axhline(row[column], color=colour, linestyle=":", label=f"{name} (not timed)")
            else:
                axes.errorbar(row["seconds"], row[column], 2 * row[f"{column}_se"], **style)
        axes.axhline(float(column == "sd_ratio"), color=GREY, linewidth=0.7, zorder=0)
        axes.set(xscale="log", xlabel="Seconds, compilation apart", ylabel=label)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    return _with_legend(figure)


def trace(comparison: Comparison, method: str | None = None) -> Figure:
    """The chains of `method`, by default the first sampler."""
    return chains.trace(_sampler(comparison, method))


def ranks(comparison: Comparison, method: str | None = None) -> Figure:
    """The rank plots of `method`, by default the first sampler."""
    return chains.ranks(_sampler(comparison, method))


def predictive(comparison: Comparison) -> Figure:
    """A row of posterior predictive checks for each engine."""
    figure, grid = panels(3 * len(comparison.fits), columns=3, size=(3.3, 2.0))
    for index, (name, fit) in enumerate(comparison.fits.items()):
        chains.predictive_checks(fit, grid[3 * index : 3 * index + 3])
        grid[3 * index].set_title(name, loc="left", fontweight="bold")
    figure.suptitle("The data (blue) and the central 95% of replicates (grey)", fontsize=10)
    return figure


def _samplers(comparison: Comparison) -> list[str]:
    return [name for name, fit in comparison.fits.items() if fit.model.estimate.diagnostics is not None]


def _sampler(comparison: Comparison, method: str | None) -> Fit:
    if not (samplers := _samplers(comparison)):
        raise DataError("No sampler was compared, so there are no chains. Add 'gibbs' or 'nuts' to the methods.")
    check_choice("sampler", method or samplers[0], samplers)
    return comparison.fits[method or samplers[0]]


def _with_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


KINDS: dict[str, Callable[..., Figure]] = {
    function.__name__: function for function in (bands, marginals, inclusion, terms, accuracy, trace, ranks, predictive)
}


def available(comparison: Comparison) -> list[str]:
    """The kinds that this comparison can draw. Those of chains need a sampler."""
    return [kind for kind in KINDS if _samplers(comparison) or kind not in ("trace", "ranks")]
