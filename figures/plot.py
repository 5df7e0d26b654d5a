"""`flcm.plot`: one entry point for the figures of every result. Matplotlib loads on first use."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from inspect import signature
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np

from ..comparisons.comparison import Comparison
from ..comparisons.covariances import CovarianceComparison
from ..comparisons.sensitivity import Sensitivity
from ..comparisons.studies.result import Study
from ..data.scalar.fpca import CurveComponents
from ..inference.concurrent.results.result import Fit
from ..inference.covariance.result import CovarianceFit
from ..inference.scalar.result import ScalarFit
from ..support.errors import DataError, check_choice, check_names, check_number
from ..support.progress import shows_wait
from ..support.write import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Result = Fit | Comparison | Sensitivity | ScalarFit | CurveComponents | CovarianceFit | CovarianceComparison | Study

_MODULES: dict[type, str] = {
    Fit: "concurrent.fit",
    Comparison: "concurrent.comparison",
    Sensitivity: "concurrent.sensitivity",
    ScalarFit: "scalar.fit",
    CurveComponents: "scalar.curves",
    CovarianceFit: "covariance.fit",
    CovarianceComparison: "covariance.comparison",
    Study: "studies.kinds",
}
_DPI = 130
_SYNONYMS = {
    "coef": "coefficients",
    "fpca": "components",
    "r2": "r_squared",
    "path": "tuning",
    "heatmap": "heat_map",
    "phi": "surface",
}


@shows_wait("Drawing")
def plot(
    result: Result,
    kind: str | None = None,
    path: PathLike | None = None,
    *,
    ax: "Axes | Iterable[Axes] | None" = None,
    dpi: float | None = None,
    labels: Mapping[str, str] | None = None,
    **options: object,
) -> "Figure":
    """Draw a figure of a result, and save it if a path is given.

    Args:
        result: A fit, a comparison, a study, or the result of `fpca`.
        kind: One of `plot_kinds(result)`, by default the first.
        path: A file to write. Its suffix names the image format, such as png, pdf or svg.
        ax: Your own axes to draw on, one for each panel. The rest of their figure is left as it is.
        dpi: The file's dots an inch, by default 130.
        labels: What to call columns or terms, such as `{"sbp": "Systolic pressure"}`.
        **options: The kind's options, such as `band` and `terms`. docs/figures.md lists them.

    Returns:
        A Matplotlib figure: that of `ax`, or a new one. A new one is not registered with pyplot, so it
        needs no closing.

    Raises:
        DataError: The result cannot draw this kind, or an option or the image format is unknown.

    Examples:
        >>> import flcm
        >>> fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=5).data, id="id")
        >>> len(flcm.plot(fit, kind="coefficients", band="simultaneous").axes)
        3
    """
    from matplotlib import rc_context

    from .canvas import REQUEST, Request
    from .style import STYLE

    kinds = _module(result).KINDS
    kind = next(iter(kinds)) if kind is None else kind
    kind = kind if kind in kinds else _SYNONYMS.get(kind, kind)
    check_choice("kind of plot", kind, kinds)
    known = list(signature(kinds[kind]).parameters)[1:]
    check_names(f"option for the {kind} plot:", options, known)
    if not isinstance(labels, Mapping | None):
        raise DataError("labels must map names to what they are to be called, as in {'sbp': 'Systolic pressure'}.")
    axes, dots = None if ax is None else _own_axes(ax), _DPI if dpi is None else check_number("dpi", dpi, high=2401)
    token = REQUEST.set(Request(axes, {str(name): str(label) for name, label in (labels or {}).items()}))
    try:
        with rc_context(STYLE):
            figure = kinds[kind](result, **options)
            figure = figure if axes is None else cast("Figure", axes[0].figure.figure)
            if path is None:
                figure.draw_without_rendering()  # like saving, it makes the tick labels while the style holds
            else:
                save_figure(figure, path, dots)
    finally:
        REQUEST.reset(token)
    return figure


def _own_axes(given: object) -> list["Axes"]:
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.array(given, dtype=object)))
    if not axes or not all(isinstance(own, Axes) for own in axes):
        raise DataError("ax must be Matplotlib axes or a list of them, as plt.subplots() gives.")
    return axes


def plot_kinds(result: Result) -> list[str]:
    """List the figures that a result can draw.

    Args:
        result: A fit, a comparison, a study, or the result of `fpca`.

    Returns:
        The values that `plot` accepts as `kind` for it.
    """
    return _module(result).available(result)


def save_figure(figure: "Figure", path: PathLike, dpi: float = _DPI) -> None:
    """Write a figure whole or not at all, in the format that the path's suffix names."""
    with atomic(path) as temporary:
        suffix = temporary.name.rpartition(".")[2].lower()
        check_choice("image format", suffix, figure.canvas.get_supported_filetypes())
        figure.savefig(temporary, dpi=dpi)


def _module(result: object) -> ModuleType:
    for kind, name in _MODULES.items():
        if isinstance(result, kind):
            return import_module(f".{name}", __package__)
    raise DataError(f"Cannot plot a {type(result).__name__}. Pass a result of this package, such as that of flcm.fit.")
