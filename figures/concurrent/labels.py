"""What the figures of a concurrent fit show and call things."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...data.formula.parsing import display
from ...data.neighbours import local_mean
from ...inference.concurrent.results.result import Fit
from ...support.arrays import Array
from ..style import label_time, short
from ..terms import MOST_PANELS


def time_axis(axes: Axes, fit: Fit) -> None:
    """Label the horizontal axis with the fit's time, as the data had it."""
    label_time(axes, fit.model.axis, fit.model.design.encoder.time_label, fit.domain)
    if fit.model.basis.periodic and fit.model.axis.is_plain and fit.model.basis.length % 4 == 0:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 6, 10]))  # 0, 6, 12 suit a day or a year


def response_label(fit: Fit) -> str:
    """The left side of the formula, short enough for an axis."""
    return short(display(fit.model.design.encoder.formula.response))


def link_label(fit: Fit) -> str:
    """What the coefficients add up to: the response, or the link of its mean."""
    ratio = fit.model.family.ratio
    return response_label(fit) if ratio is None else f"log {ratio.split()[0]} of {response_label(fit)}"


def residual_label(fit: Fit) -> str:
    """The name of the `residual` of `Fit.residuals`."""
    return "Residual" if fit.model.family.exact else "Quantile residual"


def residual_trend(rows: pd.DataFrame, against: str) -> tuple[Array, Array]:
    """A grid over a column, and the local mean of the residuals on it."""
    at = np.linspace(rows[against].min(), rows[against].max(), 101)
    return at, local_mean(rows[against].to_numpy(), rows[["residual"]].to_numpy(), at, 0.1)[:, 0]


def leading_terms(fit: Fit, most: int = MOST_PANELS) -> list[str]:
    """The selected terms, or the three most probable if there is none."""
    ranked = list(fit.inclusion.sort_values(ascending=False, kind="stable").index)
    return ranked[: min(len(fit.probable) or 3, most)] or ["Intercept"]
