"""The parts of a report page: sections, and Plotly charts as plain dictionaries."""

import base64
import html
from contextvars import ContextVar
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.time.axis import TimeAxis
from ...support.arrays import Array
from ..plot import Result, plot, plot_kinds
from ..style import BLUE, short

Chart = dict[str, Any]
# Figures that the caller has drawn already, by the `id` of their result and their kind.
DRAWN: ContextVar[dict[tuple[int, str], Any]] = ContextVar("drawn")


@dataclass(frozen=True)
class Section:
    """A heading over one chart. With several `views`, a menu labelled `choice` picks one.

    A section with a `slider` moves its last trace along each view's `direction`.
    """

    name: str
    title: str
    text: str
    views: list[Chart] = field(default_factory=list)
    choice: str = ""
    slider: str = ""
    images: dict[str, str] = field(default_factory=dict)
    table: pd.DataFrame | None = None


class Page(NamedTuple):
    """A report's opening sentences, whether its numbers can be relied on, and its sections.

    The first `n_leading` sections come before the summary's facts and table.
    """

    lead: list[str]
    converged: bool
    sections: list[Section]
    n_leading: int = 0


def literal(text: str) -> str:
    """Plotly reads tags in labels, so users' text is escaped."""
    return html.escape(short(text, 60), quote=False)


def numbers(values: ArrayLike) -> list[float | None]:
    """Rounded to a millionth of their range, to keep the page small."""
    values = np.asarray(values, dtype=float)
    finite = values[np.isfinite(values)]
    digits = 6 - int(np.log10(np.ptp(finite))) if len(finite) and np.ptp(finite) else 15
    return [round(value, digits) if np.isfinite(value) else None for value in values.tolist()]


def line(x: ArrayLike, y: ArrayLike, name: str, colour: str = BLUE, dash: str = "solid") -> Chart:
    """A trace that joins the values with a line."""
    return {
        "x": numbers(x),
        "y": numbers(y),
        "name": literal(name),
        "mode": "lines",
        "line": {"color": colour, "dash": dash},
    }


def points(x: ArrayLike, y: ArrayLike, name: str, colour: str = BLUE, size: int = 7) -> Chart:
    """A trace of unjoined markers."""
    return {
        "x": numbers(x),
        "y": numbers(y),
        "name": literal(name),
        "mode": "markers",
        "marker": {"color": colour, "size": size},
    }


def band(x: Array, lower: ArrayLike, upper: ArrayLike, name: str, colour: str = BLUE, opacity: float = 0.25) -> Chart:
    """A trace that shades the area between two curves."""
    outline = line(np.concatenate([x, x[::-1]]), np.concatenate([upper, np.asarray(lower)[::-1]]), name)
    return outline | {
        "fill": "toself",
        "fillcolor": colour,
        "opacity": opacity,
        "line": {"width": 0},
        "hoverinfo": "skip",
    }


def view(label: str, traces: list[Chart], x_axis: Chart, y_title: str, height: int = 380) -> Chart:
    """One chart of a section: its traces and layout, under the label that the menu shows."""
    layout = {
        "xaxis": x_axis | {"automargin": True},
        "yaxis": {"title": {"text": literal(y_title)}, "automargin": True},
        "height": height,
        "margin": {"t": 30, "r": 20},
        "legend": {"orientation": "h", "y": 1.12},
    }
    return {"label": label, "traces": traces, "layout": layout}


def x_axis(title: str, axis: TimeAxis | None = None, domain: tuple[float, float] = (0, 1)) -> Chart:
    """A horizontal axis; with `axis`, one that shows clock times or dates."""
    result: Chart = {"title": {"text": literal(title)}, "zeroline": False}
    if axis is not None and axis.rule in ("clock", "calendar"):
        ticks = np.linspace(*domain, 7)
        ticks = np.unique(ticks.round()) if domain[1] - domain[0] >= 6 else ticks
        result |= {"tickvals": ticks.tolist(), "ticktext": [axis.text(tick) for tick in ticks]}
    return result


def images(result: Result, kinds: list[str]) -> dict[str, str]:
    """Those of these static figures that the result can draw, as base64 PNG."""
    drawn = {}
    for kind in (kind for kind in kinds if kind in plot_kinds(result)):
        figure = DRAWN.get({}).get((id(result), kind)) or plot(result, kind)
        figure.set_layout_engine("none")  # it is laid out already, which is most of the work
        figure.savefig(buffer := BytesIO(), format="png", dpi=100)
        drawn[kind] = base64.b64encode(buffer.getvalue()).decode()
    return drawn
