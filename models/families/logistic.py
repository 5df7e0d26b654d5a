"""The likelihood exp(a psi) / (1 + exp(psi))^b, which the binomial and the negative binomial share."""

import numpy as np

from ...support.arrays import Array
from .family import PseudoObservations

_TERMS, _MOST_TERMS = 12, 100


def log_likelihood(a: Array, b: Array, psi: Array) -> Array:
    """Its logarithm."""
    return a * psi - b * (np.maximum(psi, 0.0) + np.log1p(np.exp(-np.abs(psi))))


def augmented(a: Array, b: Array, psi: Array, rng: np.random.Generator) -> PseudoObservations:
    """Pseudo-observations of psi, drawn as by Polson, Scott and Windle (2013)."""
    weight = np.maximum(polya_gamma(b, psi, rng), 1e-12 * b)
    return PseudoObservations((a - b / 2) / weight, weight)


def polya_gamma(b: Array, psi: Array, rng: np.random.Generator) -> Array:
    """Draws of PG(b, psi): the leading terms of its series of gammas, and one gamma with the rest's mean and variance.

    The polyagamma package (2.0.2) is not used, since its draws are biased at b = 2.7 and far off at b = 30, psi = 40.
    """
    z = np.maximum(np.abs(psi), 1e-3)
    k = np.arange(min(_TERMS + int(z.max()), _MOST_TERMS)).reshape(-1, *[1] * z.ndim)
    sizes, half = 2 / ((2 * np.pi * (k + 0.5)) ** 2 + z**2), np.tanh(z / 2)
    mean = half / (2 * z) - sizes.sum(axis=0)
    variance = np.maximum((2 * half - z * (1 - half**2)) / (4 * z**3) - np.square(sizes).sum(axis=0), 1e-300)
    leading = (sizes * rng.standard_gamma(b, sizes.shape)).sum(axis=0)
    return leading + rng.gamma(b * mean**2 / variance, variance / mean)
