"""Penalised splines with the weight chosen by generalised cross-validation (Eilers and Marx 1996)."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from .arrays import Array

_WEIGHTS = np.logspace(-9, 5, 57)


def even_knots(domain: tuple[float, float], size: int) -> Array:
    """Knots for `size` cubic B-splines, evenly spaced and running past the domain, as difference penalties assume."""
    return domain[0] + (domain[1] - domain[0]) * np.arange(-3, size + 1) / (size - 3)


def even_splines(t: Array, domain: tuple[float, float], size: int) -> Array:
    """(T, size)"""
    return BSpline(even_knots(domain, size), np.eye(size), 3)(t)


def difference_penalty(size: int, order: int = 2) -> Array:
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


class Smoother(NamedTuple):
    """The penalised least-squares coefficients are `inverse` @ X'y, where inverse = (X'X + weight penalty)^-1."""

    inverse: Array
    weight: float


def choose_smoother(xx: Array, penalty: Array, xy: Array, yy: float, n: float) -> Smoother:
    """From X'X, X'y and y'y over n rows. With several columns in `xy`, one weight serves them all."""
    unit = np.trace(xx) / np.trace(penalty)
    # Directions that neither the data nor the penalty see are dropped, as by a pseudo-inverse.
    values, vectors = eigh(xx + unit * penalty)
    kept = values > 1e-12 * values[-1]
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    share, rotation = eigh(whiten.T @ xx @ whiten)
    vectors, share = whiten @ rotation, np.clip(share, 0.0, 1.0)
    inverse = 1 / (share + _WEIGHTS[:, None] * (1 - share) + 1e-14)
    squares = ((vectors.T @ xy.reshape(len(xx), -1)) ** 2).sum(axis=1)
    residual, free = np.maximum(yy - (inverse * (2 - inverse * share)) @ squares, 1e-14 * yy), n - inverse @ share
    best = int(np.argmin(np.where(free > 0.5, residual / np.maximum(free, 0.5) ** 2, np.inf)[::-1]))
    return Smoother(vectors * inverse[::-1][best] @ vectors.T, float(_WEIGHTS[::-1][best] * unit))


def smooth(t: Array, y: Array, domain: tuple[float, float], size: int) -> Array:
    """The coefficients on `even_splines` of a smooth curve through the points."""
    times, place, counts = np.unique(t, return_inverse=True, return_counts=True)
    theta, centre = even_splines(times, domain, size), y.mean()
    xy = theta.T @ np.bincount(place, y - centre)
    smoother = choose_smoother(
        theta.T * counts @ theta, difference_penalty(size), xy, float(np.sum((y - centre) ** 2)), len(y)
    )
    return centre + smoother.inverse @ xy
