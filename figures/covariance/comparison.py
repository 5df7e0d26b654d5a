"""The Cholesky and the FPCA covariance of a fit's residuals, side by side."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ...comparisons.covariances import CovarianceComparison
from ..style import panels
from .fit import draw_matrix


def heat_map(comparison: CovarianceComparison) -> Figure:
    """Both covariances on one colour scale, each with its held-out log-likelihood."""
    fit, t, scores = comparison.fit, comparison.cholesky.times, comparison.table["log_likelihood"]
    matrices = {
        "cholesky": comparison.cholesky.covariance(t),
        "fpca" if fit.n_components else "independent": fit.covariance(t),
    }
    figure, grid = panels(2, size=(4.4, 3.5))
    ticks, limit = [fit.model.axis.text(value, 3) for value in t], np.abs(list(matrices.values())).max()
    for axes, (name, matrix) in zip(grid, matrices.items(), strict=True):
        draw_matrix(
            axes,
            matrix,
            ticks,
            title=f"{name}: held-out log-likelihood {scores[name]:.0f}",
            label=fit.model.design.encoder.time_label,
            limit=limit,
        )
    return figure


KINDS: dict[str, Callable[..., Figure]] = {"heat_map": heat_map}


def available(comparison: CovarianceComparison) -> list[str]:
    """The kinds that this comparison can draw, which is all of them."""
    return list(KINDS)
