"""Noise whose variance differs by subject and over time."""

import numpy as np
from scipy.special import chdtrc, gammaln

from ....models.adaptive import decay
from ....models.concurrent.panel import Panel
from ....models.concurrent.parts import Parameter, Parts, Variances
from ....support.arrays import Array

N_FUNCTIONS = 5
# Fewer degrees of freedom would let a subject whose ratings hardly move outweigh all the others.
_DOF_GRID = np.array([6.0, 9.0, 14.0, 22.0, 35.0, 60.0])


def log_variances(parts: Parts, values: Variances, panel: Panel) -> Array | None:
    """Each row's log of s_i^2 h(t)^2 over its weight, or None where the noise has one variance."""
    weights = panel.weights
    if not (parts.spread_dof or parts.places("spread")):
        return None if weights is None else -np.log(weights)
    over_time = panel.shapes[:, parts.columns("spread")] @ values.shared[parts.places("spread")]
    over_time = over_time if weights is None else over_time - np.log(weights)
    return over_time + values.subjects[panel.rows.subject] if parts.spread_dof else over_time


def spread_parameters(n_basis: int) -> list[tuple[Parameter, float]]:
    """The coefficients of the log variance over time, with first values."""
    functions = np.arange(1, min(N_FUNCTIONS + 1, n_basis))
    return [
        (Parameter("spread", int(j), width=float(w)), 0.0)
        for j, w in zip(functions, decay(functions, 2) / 3, strict=True)
    ]


def subjects_differ(squares: Array, counts: Array) -> tuple[float, float]:
    """The best degrees of freedom for subjects' sums of squares, and its gain in log-likelihood over one variance."""
    half, n, common = _DOF_GRID[:, None] / 2, counts / 2, squares.sum() / counts.sum()
    scale = np.full((len(half), 1), common)
    for _ in range(30):
        precision = (half + n) / (half * scale + squares / 2)
        scale = 1 / precision.mean(axis=1, keepdims=True)
    each = (
        gammaln(half + n)
        - gammaln(half)
        + half * np.log(half * scale)
        - (half + n) * np.log(half * scale + squares / 2)
    )
    gains = each.sum(axis=1) + n.sum() * (np.log(common) + 1)
    return float(_DOF_GRID[gains.argmax()]), float(gains.max())


def trend_over_time(moments: Array) -> tuple[float, float]:
    """A trend's relative SD and p-value, from the cross-products of 1, some shapes, and the squared residuals."""
    n = moments[0, 0]
    centred = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / n
    explained = centred[-1, :-1] @ np.linalg.lstsq(centred[:-1, :-1], centred[-1, :-1])[0]
    size = np.sqrt(max(explained, 0.0) * n) / max(moments[0, -1], 1e-300)
    return float(size), float(chdtrc(len(centred) - 1, n * explained / max(centred[-1, -1], 1e-300)))
