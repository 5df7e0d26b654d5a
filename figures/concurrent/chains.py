"""Figures of a fit's draws: traces, ranks and predictive checks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from ...inference.concurrent.fpca import principal_components
from ...inference.concurrent.results.diagnostics import curve_draws, replicated_responses, samples_of
from ...inference.concurrent.results.result import Fit
from ...support.arrays import Array, group_sums
from ...support.errors import DataError
from ..style import BLUE, COLOURS, GREY, line_style, panels, short
from .labels import leading_terms, response_label, time_axis

_RANK_BINS = 20
_REPLICATES, _MOST_CELLS = 200, 10_000_000
# Replicates differ from the data where that many points lie outside their range, some by this share of an SD.
_OUTSIDE, _MATERIAL = 0.2, 0.1


def monitored(fit: Fit) -> dict[str, Array]:
    """Draws (chains, draws) of sigma, the leading eigenvalue, the model's size, and leading terms at mid-time."""
    samples, model = fit.model.estimate.samples, fit.model
    if samples is None or model.estimate.diagnostics is None:
        raise DataError(f"method={fit.method!r} has no chains. Fit with method='gibbs' or 'nuts'.")
    sigma, covariance = model.sigma_and_covariance(samples)
    quantities = {"Noise SD": sigma} if fit.model.family.exact else {}
    if samples.shared is not None:
        quantities |= {name.capitalize(): values for name, values in model.family_values(samples.shared).items()}
    if fit.n_components:
        quantities["Leading eigenvalue"] = principal_components(model.basis, covariance, 1)[0][..., 0]
    quantities["Terms in the model"] = (samples.states[..., int(model.design.intercept) :] > 0).sum(axis=2)
    names, middle = [model.design.terms[term].functions[0] for term in leading_terms(fit, 3)], fit.time_quantiles[50:51]
    draws = curve_draws(fit, samples, names, middle)
    return quantities | {
        f"{short(name, 20)} at {model.axis.text(middle[0], 3)}": draws[:, :, k, 0] for k, name in enumerate(names)
    }


def trace(fit: Fit) -> Figure:
    """Each chain's path through the monitored quantities."""
    quantities = monitored(fit)
    figure, grid = panels(len(quantities), columns=3, size=(3.6, 2.2))
    for axes, (name, chains) in zip(grid, quantities.items(), strict=True):
        for number, chain in enumerate(chains):
            axes.plot(chain, color=COLOURS[number % len(COLOURS)], linewidth=0.4, alpha=0.7)
        axes.set(xlabel="Draw", ylabel=name)
    figure.suptitle(f"{fit.method}: one colour for each chain", fontsize=10)
    return figure


def ranks(fit: Fit) -> Figure:
    """Each chain's share of the pooled ranks. Chains that agree stay near the dotted line."""
    quantities, rng = monitored(fit), np.random.default_rng(fit.settings.seed)
    figure, grid = panels(len(quantities), columns=3, size=(3.6, 2.2))
    for axes, (name, chains) in zip(grid, quantities.items(), strict=True):
        order = rng.permutation(chains.size)  # ties are broken at random
        rank = np.empty(chains.size)
        rank[order] = (rankdata(chains.ravel()[order], "ordinal") - 0.5) / chains.size
        for number, own in enumerate(rank.reshape(chains.shape)):
            axes.stairs(*np.histogram(own, _RANK_BINS, (0, 1)), baseline=None, **line_style(number))
        axes.axhline(chains.shape[1] / _RANK_BINS, color="black", linestyle=":", linewidth=0.8)
        axes.set(title=name, xlabel="Rank among all chains", ylabel="Draws", ylim=(0, None))
    figure.suptitle(f"{fit.method}: one line for each chain", fontsize=10)
    return figure


def predictive(fit: Fit) -> Figure:
    """The data against replicates from the posterior, with new residuals for every subject."""
    figure, grid = panels(3, size=(3.4, 2.8))
    predictive_checks(fit, grid)
    figure.suptitle("The data (blue) and the central 95% of replicates (grey)", fontsize=10)
    return figure


def with_replicates(fit: Fit) -> Array:
    """The responses in the first row, and in each other one those of new subjects at a draw from the posterior."""
    count = int(np.clip(_MOST_CELLS // fit.n_rows, 20, _REPLICATES))
    samples = samples_of(fit, count)
    replicates = replicated_responses(fit, samples.first(max(count // len(samples.noise_variance), 1)))
    return np.vstack([fit.rows.y, replicates.reshape(-1, fit.n_rows)])


def predictive_checks(fit: Fit, grid: list[Axes]) -> None:
    """Draw the three checks."""
    for axes, (x, curves, x_label, y_label) in zip(grid, _checks(fit).values(), strict=True):
        axes.fill_between(x, *np.quantile(curves[1:], [0.025, 0.975], axis=0), color=GREY, alpha=0.45, linewidth=0)
        axes.plot(x, curves[0], color=BLUE)
        axes.set(xlabel=x_label, ylabel=y_label)
    time_axis(grid[1], fit)


def misfits(fit: Fit) -> list[str]:
    """The checks in which the data lie well outside the replicates."""
    found = []
    for name, (_, curves, _, _) in _checks(fit).items():
        lower, upper = np.quantile(curves[1:], [0.025, 0.975], axis=0)
        beyond = np.maximum(lower - curves[0], curves[0] - upper)
        if np.mean(beyond > 0) > _OUTSIDE and beyond.max() > _MATERIAL * fit.rows.y.std():
            found.append(name)
    return found


def _checks(fit: Fit) -> dict[str, tuple[Array, Array, str, str]]:
    """Each one's positions, its values for the data and then the replicates, and the labels of its axes."""
    rows, y = fit.rows, with_replicates(fit)
    levels = np.linspace(0.01, 0.99, 99)
    _, period = np.unique(np.searchsorted(fit.time_quantiles[10::10], rows.time), return_inverse=True)
    count = np.bincount(period)
    first, second = (group_sums(y.T**power, period, len(count)).T / count for power in (1, 2))
    means = group_sums(y.T, rows.subject, fit.n_subjects).T / fit.problem.moments.counts
    spread = np.sqrt(np.maximum(second - first**2, 0))
    return {
        "the response's distribution": (
            levels,
            np.quantile(y, levels, axis=1).T,
            "Quantile of rows",
            response_label(fit),
        ),
        "its spread over time": (np.bincount(period, rows.time) / count, spread, "", "SD"),
        "the subjects' means": (levels, np.quantile(means, levels, axis=1).T, "Quantile of subjects", "Subject's mean"),
    }
