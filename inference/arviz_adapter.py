"""The only module that calls ArviZ. Versions 0.23 and 1.x differ in ways that raise no error, so it switches on the
version number."""

import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.arrays import Array

if TYPE_CHECKING:
    import xarray


def assemble(groups: dict[str, "xarray.Dataset"]) -> Any:
    """xarray datasets as an `InferenceData` under ArviZ 0.23, and as a `DataTree` under 1.x."""
    if _is_legacy():
        return _arviz().InferenceData(**groups)
    from .arviz_tree import tree_of

    return tree_of(groups)


def smooth_weights(log_weights: Array, relative_ess: float = 1.0) -> tuple[Array, Array]:
    """Pareto-smoothed, normalised log weights (units, draws), and the shape k-hat of each unit's upper tail."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # overflow, harmless, in the tail's fit
        if _is_legacy():
            smoothed, k = _arviz().psislw(log_weights, relative_ess)
        else:
            from arviz_stats.base import array_stats

            # 1.x takes log-likelihoods, and negates them itself.
            smoothed, k = array_stats.psislw(-log_weights, r_eff=relative_ess, axis=-1)
    return np.asarray(smoothed), np.asarray(k)


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def _arviz() -> ModuleType:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.x on import
        import arviz
    return arviz
