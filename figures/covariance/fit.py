"""Figures of a Cholesky covariance."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...inference.covariance.result import CovarianceFit
from ...support.arrays import Array
from ...support.inputs import Times
from ..style import BLUE, GREY, label_time, panels, single, zero_line


def heat_map(fit: CovarianceFit, times: Times | None = None) -> Figure:
    """The covariance and the correlation at `times`, by default a typical subject's."""
    t = np.sort(fit.times if times is None else fit.encoder.axis.given(times, "times"))
    figure, grid = panels(2, size=(4.4, 3.5))
    matrices = {"Covariance": fit.covariance(t), "Correlation": fit.correlation(t)}
    ticks = [fit.encoder.axis.text(value, 3) for value in t]
    for axes, (name, matrix) in zip(grid, matrices.items(), strict=True):
        draw_matrix(axes, matrix, ticks, title=name, label=fit.encoder.time_label, limit=np.abs(matrix).max())
    return figure


def draw_matrix(axes: Axes, matrix: Array, ticks: list[str], title: str, label: str, limit: float) -> None:
    """Shade a matrix over times on a scale from `-limit` to `limit`, with a colour bar."""
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
    shown = np.unique(np.linspace(0, len(ticks) - 1, 5).round().astype(int))
    labels = [ticks[index] for index in shown]
    axes.set(
        title=title, xlabel=label, ylabel=label, xticks=shown, yticks=shown, xticklabels=labels, yticklabels=labels
    )
    axes.figure.colorbar(image, ax=axes)


def surface(fit: CovarianceFit) -> Figure:
    """phi over the pairs of times that the domain allows, from the shortest observed lag."""
    table = fit.anova(81)
    table = table.assign(
        phi=table["phi"].where(table["possible"] & (table["lag"] >= 0.999 * fit.regressogram["lag"].min()))
    )
    values = table.pivot(index="lag", columns="midpoint", values="phi")
    figure, axes = single()
    limit = table["phi"].abs().max()
    mesh = axes.pcolormesh(values.columns, values.index, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.set(ylabel="Lag", facecolor="#dddddd")
    label_time(axes, fit.encoder.axis, f"Midpoint: {fit.encoder.time_label}", fit.domain)
    figure.colorbar(mesh, label="Autoregressive coefficient phi")
    return figure


def regressogram(fit: CovarianceFit) -> Figure:
    """The freely fitted autoregressive coefficients by lag, with the smooth phi through them."""
    free = fit.regressogram
    figure, axes = single()
    axes.errorbar(
        free["lag"], free["phi"], 2 * free["standard_error"], fmt="o", color=GREY, label="Fitted freely, with 2 SE"
    )
    lags, centre = np.linspace(free["lag"].min(), free["lag"].max(), 101), np.mean(fit.domain)
    axes.plot(lags, fit.garp(centre - lags / 2, centre + lags / 2), color=BLUE, label="phi at the central midpoint")
    zero_line(axes)
    axes.set(xlabel="Lag", ylabel="Autoregressive coefficient")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def innovation(fit: CovarianceFit) -> Figure:
    """The mean squared innovations over time, with the fitted variance through them."""
    t = np.linspace(*fit.domain, 201)
    figure, axes = single(3.0)
    axes.plot(fit.innovations["time"], fit.innovations["variance"], "o", color=GREY, label="Mean squared innovation")
    axes.plot(t[1:], fit.innovation_variance(t[1:]), color=BLUE, label="Fitted")
    if fit.own_start:
        axes.plot(t[0], fit.innovation_variance(t[0]), "_", color=BLUE, markersize=14, markeredgewidth=1.5)
    axes.set(ylabel="Innovation variance", ylim=(0, None))
    label_time(axes, fit.encoder.axis, fit.encoder.time_label, fit.domain)
    figure.legend(loc="outside upper center", ncols=2)
    return figure


KINDS: dict[str, Callable[..., Figure]] = {
    function.__name__: function for function in (heat_map, surface, regressogram, innovation)
}


def available(fit: CovarianceFit) -> list[str]:
    """The kinds that this covariance can draw, which is all of them."""
    return list(KINDS)
