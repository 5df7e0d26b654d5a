"""Student's t around the linear predictor, for responses with outliers (Lange, Little and Taylor 1989)."""

import numpy as np
from scipy.special import betaln, stdtr

from ...support.arrays import Array
from ..parameters import Parameter
from .family import Family, Observed, PseudoObservations


def _log_density(rows: Observed, eta: Array, phi: Array) -> Array:
    precision, dof = rows.weights / (phi[0] * phi[1]), phi[1]
    return np.log(precision) / 2 - betaln(dof / 2, 0.5) - (dof + 1) / 2 * np.log1p(precision * (rows.y - eta) ** 2)


def _start(rows: Observed) -> PseudoObservations:
    far = 4 * max(float(np.median(np.abs(rows.y))), 1.0)
    return PseudoObservations(rows.y, rows.weights / (1 + (rows.y / far) ** 2))


def _augment(rows: Observed, eta: Array, phi: Array, rng: np.random.Generator) -> PseudoObservations:
    precision, dof = rows.weights / phi[0], phi[1]
    return PseudoObservations(
        rows.y, precision * rng.chisquare(dof + 1, eta.shape) / (dof + precision * (rows.y - eta) ** 2)
    )


FAMILY = Family(
    link_name="identity",
    mean=np.asarray,
    link=np.asarray,
    admits=lambda y, trials: np.isfinite(y),
    support="a finite number",
    # Above 2 degrees of freedom the variance is finite, and fewer than two thirds of tied values cannot collapse it.
    parameters=(
        Parameter("scale", floor=1e-6, site="scale"),
        Parameter("dof", "log", centre=float(np.log(4)), width=1.0, floor=2.0, site="log_excess_dof"),
    ),
    log_density=_log_density,
    cdf=lambda rows, eta, phi: stdtr(phi[1], (rows.y - eta) * np.sqrt(rows.weights / phi[0])),
    draw=lambda rows, eta, phi, rng: eta + np.sqrt(phi[0] / rows.weights) * rng.standard_t(phi[1], eta.shape),
    distribution=lambda dist, rows, eta, phi: dist.StudentT(phi[1], eta, (phi[0] / rows.weights) ** 0.5),
    start=_start,
    augment=_augment,
    least_curvature=0.02,
    words="noise scale {scale:.4g}{where}, on {dof:.1f} degrees of freedom",
)
