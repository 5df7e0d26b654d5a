"""A normal response, with the identity link. Its variance is the model's sigma^2, and here it is 1."""

import numpy as np
from scipy.special import ndtr

from .family import CanonicalFamily, PseudoObservations

FAMILY = CanonicalFamily(
    link_name="identity",
    mean=np.asarray,
    link=np.asarray,
    variance=np.ones_like,
    deviance=lambda y, eta: (y - eta) ** 2,
    admits=lambda y, trials: np.isfinite(y),
    support="a finite number",
    log_density=lambda rows, eta, phi: (np.log(rows.weights / (2 * np.pi)) - rows.weights * (rows.y - eta) ** 2) / 2,
    cdf=lambda rows, eta, phi: ndtr((rows.y - eta) * np.sqrt(rows.weights)),
    draw=lambda rows, eta, phi, rng: rng.normal(eta, rows.weights**-0.5),
    distribution=lambda dist, rows, eta, phi: dist.Normal(eta, rows.weights**-0.5),
    start=lambda rows: PseudoObservations(rows.y, rows.weights),
    augment=lambda rows, eta, phi, rng: PseudoObservations(rows.y, rows.weights),
    exact=True,
    robust="student",
)
