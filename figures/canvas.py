"""Where a figure is drawn: on a new canvas, or on axes that the user has made."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from io import BytesIO
from typing import Any, NamedTuple, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.errors import DataError, counted


class Request(NamedTuple):
    """What `plot` was asked for, whatever the kind: the axes to draw on, and the labels for names."""

    axes: Sequence[Axes] | None = None
    labels: Mapping[str, str] = {}


REQUEST: ContextVar[Request | None] = ContextVar("request", default=None)


def requested() -> Request:
    """That of the figure that is being drawn."""
    return REQUEST.get() or Request()


class NotebookFigure(Figure):
    """A figure outside pyplot's registry, so that none leaks, which still shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


class _Borrowed:
    """Stands for a figure whose axes are the user's. Their figure's size, title and margins stay as they are."""

    def __init__(self, axes: list[Axes]) -> None:
        self.axes = axes

    def supylabel(self, text: str, **_: Any) -> None:
        for axes in self.axes:
            axes.set_ylabel(axes.get_ylabel() or text)

    def legend(self, *entries: Any, **_: Any) -> None:
        self.axes[0].legend(*entries)

    def colorbar(self, *arguments: Any, **options: Any) -> Any:
        return self.axes[0].figure.colorbar(*arguments, **options)

    def _ignored(self, *_: Any, **__: Any) -> float:
        return 0.0

    suptitle = supxlabel = get_figwidth = get_figheight = set_figwidth = set_size_inches = _ignored


def canvas(count: int, columns: int, inches: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure of this size with `count` axes in rows of `columns`; or the axes that were requested."""
    if (given := requested().axes) is None:
        figure = NotebookFigure(figsize=inches, layout="constrained")
        return figure, [figure.add_subplot(-(-count // columns), columns, index + 1) for index in range(count)]
    if len(given) < count:
        raise DataError(
            f"This figure has {counted(count, 'panel')}, and ax gives {len(given)}. Pass a list of {count} axes, or "
            "draw fewer panels, as with terms=."
        )
    return cast(Figure, _Borrowed(list(given[:count]))), list(given[:count])
