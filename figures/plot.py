"""`flcm.plot`: one entry point for the figures of every result. Matplotlib loads on first use."""

from importlib import import_module
from inspect import signature
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ..comparisons.compare import Comparison
from ..comparisons.covariances import CovarianceComparison
from ..comparisons.studies.result import Study
from ..data.errors import DataError, check_choice, check_names
from ..data.scalar.fpca import CurveComponents
from ..data.write import PathLike, atomic
from ..inference.concurrent.result import Fit
from ..inference.covariance.result import CovarianceFit
from ..inference.scalar.result import ScalarFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODULES: dict[type, str] = {
    Fit: "concurrent",
    Comparison: "comparison",
    ScalarFit: "scalar",
    CurveComponents: "curves",
    CovarianceFit: "covariance",
    CovarianceComparison: "covariance_comparison",
    Study: "studies",
}
_SYNONYMS = {
    "coef": "coefficients",
    "fpca": "components",
    "r2": "r_squared",
    "path": "tuning",
    "heatmap": "heat_map",
    "phi": "surface",
}


def plot(result: Any, kind: str | None = None, path: PathLike | None = None, **options: Any) -> "Figure":
    """Draw a figure of a result, and save it if `path` is given.

    `plot_kinds(result)` lists the kinds; the first is the default. docs/figures.md gives their options.

    >>> import flcm
    >>> fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=5).data, id="id")
    >>> len(flcm.plot(fit, kind="coefficients", band="simultaneous").axes)
    3
    """
    from matplotlib import rc_context

    from .style import STYLE

    kinds = _module(result).KINDS
    kind = next(iter(kinds)) if kind is None else kind
    kind = kind if kind in kinds else _SYNONYMS.get(kind, kind)
    check_choice("kind of plot", kind, kinds)
    known = list(signature(kinds[kind]).parameters)[1:]
    check_names(f"option for the {kind} plot:", options, known)
    with rc_context(STYLE):
        figure = kinds[kind](result, **options)
        figure.draw_without_rendering()  # makes the tick labels while the style holds
        if path is not None:
            save_figure(figure, path)
    return figure


def plot_kinds(result: Any) -> list[str]:
    """The kinds of figure that this result can draw."""
    return _module(result).available(result)


def save_figure(figure: "Figure", path: PathLike) -> None:
    with atomic(path) as temporary:
        suffix = temporary.name.rpartition(".")[2].lower()
        check_choice("image format", suffix, figure.canvas.get_supported_filetypes())
        figure.savefig(temporary, dpi=130)


def _module(result: Any) -> ModuleType:
    for kind, name in _MODULES.items():
        if isinstance(result, kind):
            return import_module(f".{name}", __package__)
    raise DataError(f"Cannot plot a {type(result).__name__}. Pass a result of this package, such as that of flcm.fit.")
