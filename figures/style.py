"""The look that all figures share. The colours are Okabe and Ito's, which suit colour-blind readers."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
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
    "text.parse_math": False,  # column names are text, even with dollar signs
    "text.usetex": False,
}


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines differ in print too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": LINES[index % len(LINES)]}


class NotebookFigure(Figure):
    """A figure outside pyplot's registry, so that none leaks, which still shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        from io import BytesIO

        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def panels(count: int, columns: int = 4, size: tuple[float, float] = (3.0, 2.4)) -> tuple[Figure, list[Axes]]:
    """A grid of `count` axes, as even as `columns` allows."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = NotebookFigure(figsize=(max(size[0] * columns, 4.5), size[1] * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def single(height: float = 3.6) -> tuple[Figure, Axes]:
    figure, (axes,) = panels(1, size=(6.0, height))
    return figure, axes


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.7, zorder=0)


def short(name: str, most: int = 36) -> str:
    return name if len(name) <= most else f"{name[: most - 3]}..."
