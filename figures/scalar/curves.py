"""The figure of `flcm.fpca`."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from ...data.scalar.fpca import CurveComponents
from ..style import BLUE, GREY, ORANGE, panels


def components(result: CurveComponents) -> Figure:
    """The mean curve, moved by one SD along each of the first eight components."""
    figure, grid = panels(min(len(result.eigenvalues), 8))
    for q, (axes, shift) in enumerate(zip(grid, (result.functions * np.sqrt(result.eigenvalues)).T, strict=False)):
        axes.plot(result.grid, result.mean, color=GREY, label="Mean")
        axes.plot(result.grid, result.mean + shift, color=BLUE, label="+1 SD")
        axes.plot(result.grid, result.mean - shift, color=ORANGE, linestyle="--", label="-1 SD")
        axes.set(title=f"PC{q + 1}: {result.explained[q]:.1%}", xlabel="Position")
    figure.supylabel("Value", fontsize=10)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


KINDS: dict[str, Callable[..., Figure]] = {"components": components}


def available(result: CurveComponents) -> list[str]:
    """The kinds that these components can draw, which is all of them."""
    return list(KINDS)
