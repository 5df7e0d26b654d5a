"""Figures of engines compared."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ...comparisons.compare import Comparison
from ...inference.concurrent.results.result import Fit
from ...support.errors import DataError, check_choice
from ..style import GREY, MARKERS, line_style, panels, short
from . import chains
from .labels import response_label, time_axis

_MOST_PANELS = 12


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
    figure.supylabel(f"Effect on {response_label(exact)}: 95% limits", fontsize=10)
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
    """Each engine's inclusion probabilities against the reference's."""
    exact, others = comparison.fits[comparison.reference].inclusion, list(comparison.fits)[1:] or [comparison.reference]
    figure, grid = panels(len(others), size=(2.8, 2.6))
    for index, (axes, name) in enumerate(zip(grid, others, strict=True)):
        axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7)
        axes.plot(exact, comparison.fits[name].inclusion, "o", color=line_style(index)["color"], alpha=0.6)
        axes.set(xlabel=comparison.reference, ylabel=name)
    figure.suptitle("Inclusion probability of each term", fontsize=10)
    return figure


def accuracy(comparison: Comparison) -> Figure:
    """Each engine's errors against its running time."""
    measures = {
        "mean_error": "Error of means (reference SDs)",
        "sd_ratio": "Ratio of SDs",
        "inclusion_error": "Largest error in inclusion",
    }
    figure, grid = panels(3, size=(3.3, 2.9))
    for axes, (column, label) in zip(grid, measures.items(), strict=True):
        for index, (name, row) in enumerate(comparison.table.iterrows()):
            colour = line_style(index - 1)["color"] if index else GREY
            axes.plot(row["seconds"], row[column], MARKERS[index % len(MARKERS)], color=colour, ms=8, label=name)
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
    function.__name__: function for function in (bands, marginals, inclusion, accuracy, trace, ranks, predictive)
}


def available(comparison: Comparison) -> list[str]:
    """The kinds that this comparison can draw. Those of chains need a sampler."""
    return [kind for kind in KINDS if _samplers(comparison) or kind not in ("trace", "ranks")]
