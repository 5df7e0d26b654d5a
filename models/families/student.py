"""Student's t around the linear predictor, for responses with outliers (Lange, Little and Taylor 1989)."""

import numpy as np
from scipy.special import betaln, stdtr

from ...support.arrays import Array
from .family import Family, Observed, Shape, Sites


def _log_density(rows: Observed, eta: Array, shape: Array) -> Array:
    precision, dof = rows.weights / (shape[0] * shape[1]), shape[1]
    return np.log(precision) / 2 - betaln(dof / 2, 0.5) - (dof + 1) / 2 * np.log1p(precision * (rows.y - eta) ** 2)


def _start(rows: Observed) -> Sites:
    far = 4 * max(float(np.median(np.abs(rows.y))), 1.0)
    return Sites(rows.y, rows.weights / (1 + (rows.y / far) ** 2))


def _augment(rows: Observed, eta: Array, shape: Array, rng: np.random.Generator) -> Sites:
    precision, dof = rows.weights / shape[0], shape[1]
    return Sites(rows.y, precision * rng.chisquare(dof + 1, eta.shape) / (dof + precision * (rows.y - eta) ** 2))


FAMILY = Family(
    link_name="identity",
    mean=np.asarray,
    link=np.asarray,
    admits=lambda y, trials: np.isfinite(y),
    support="a finite number",
    # Above 2 degrees of freedom the variance is finite, and fewer than two thirds of tied values cannot collapse it.
    parameters=(Shape("scale", 1e-6, 0.0, 2.0), Shape("dof", 2.0, float(np.log(4)), 1.0)),
    log_density=_log_density,
    cdf=lambda rows, eta, shape: stdtr(shape[1], (rows.y - eta) * np.sqrt(rows.weights / shape[0])),
    draw=lambda rows, eta, shape, rng: eta + np.sqrt(shape[0] / rows.weights) * rng.standard_t(shape[1], eta.shape),
    law=lambda dist, rows, eta, shape: dist.StudentT(shape[1], eta, (shape[0] / rows.weights) ** 0.5),
    start=_start,
    augment=_augment,
    least_curvature=0.02,
)
