"""What the figures of a concurrent fit show and call things."""

from matplotlib.axes import Axes

from ..data.formula import display
from ..inference.concurrent.result import Fit
from .style import label_time, short
from .terms import MOST_PANELS


def time_axis(axes: Axes, fit: Fit) -> None:
    label_time(axes, fit.model.axis, fit.model.design.encoder.time_label, fit.domain)


def response_label(fit: Fit) -> str:
    return short(display(fit.model.design.encoder.formula.response))


def leading_terms(fit: Fit, most: int = MOST_PANELS) -> list[str]:
    """The selected terms, or the three most probable if there is none."""
    ranked = list(fit.inclusion.sort_values(ascending=False, kind="stable").index)
    return ranked[: min(len(fit.selected) or 3, most)] or ["Intercept"]
