"""The look that all figures share. The colours are Okabe and Ito's, which suit colour-blind readers."""

import math
import re
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from ..data.time.axis import TimeAxis
from .canvas import canvas, requested

BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#8C8C8C"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, "#000000")
LINES = ("-", "--", "-.", ":")
MARKERS = "osD^vPX"
STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # text that an editor can change
    "ps.fonttype": 42,
    "text.parse_math": False,  # column names are text, even with dollar signs
    "text.usetex": False,
}


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines differ in print too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": LINES[index % len(LINES)]}


def panels(count: int, columns: int = 4, size: tuple[float, float] = (3.0, 2.4)) -> tuple[Figure, list[Axes]]:
    """A grid of `count` axes, as even as `columns` allows."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    return canvas(count, columns, (max(size[0] * columns, 4.5), size[1] * rows + 0.4))


def single(height: float = 3.6) -> tuple[Figure, Axes]:
    """A figure of the usual width with one set of axes."""
    figure, (axes,) = panels(1, size=(6.0, height))
    return figure, axes


def zero_line(axes: Axes) -> None:
    """Draw a thin grey line at zero, behind the data."""
    axes.axhline(0, color=GREY, linewidth=0.7, zorder=0)


def short(name: str, most: int = 36) -> str:
    """A name as a figure shows it: the user's label, or else in readable form and cut to `most` characters."""
    labels = requested().labels
    if name in labels:
        return labels[name]
    name = re.sub(
        r"(?:C\(([^,()]+)(?:,[^()]*)?\))?\[T\.([^]]*)\]", lambda match: f"{match[1] or ''} = {match[2]}", name
    )
    name = name if len(name) <= most else f"{name[: most - 3]}..."
    known = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)({known})(?!\w)", lambda match: labels[match[0]], name) if labels else name


def title(name: str, after: str = "") -> str:
    """A name over a panel, on as many lines as it needs."""
    text = short(name, 60).replace(" subjects)", "\0subjects)") + after
    return textwrap.fill(text, 34).replace("\0", " ")


def label_time(axes: Axes, axis: TimeAxis, label: str, domain: tuple[float, float]) -> None:
    """Label a horizontal axis of the model's times, with clock times or dates where the data had them."""
    axes.set_xlabel(short(label, 44))
    if axis.rule == "clock":
        step = next((hours for hours in (1 / 12, 0.25, 0.5, 1, 2, 3) if domain[1] - domain[0] <= 4 * hours), 6)
        axes.xaxis.set(major_locator=MultipleLocator(step), major_formatter=lambda t, _: axis.text(t))
    elif axis.rule == "calendar":  # Matplotlib's dates are days since 1970 too
        locator = AutoDateLocator(minticks=2, maxticks=5)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
