"""Penalised splines with the weight chosen by generalised cross-validation (Eilers and Marx 1996)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from ..support.arrays import Array

_WEIGHTS = np.logspace(-9, 5, 57)
# Even knots are given up if one interval would hold this many times its share of the distinct times, or this
# part of them all.
_CROWDED, _MOST_SHARE = 2.5, 0.6


def even_knots(domain: tuple[float, float], size: int) -> Array:
    """Knots for `size` cubic B-splines, evenly spaced and running past the domain, as difference penalties assume."""
    return domain[0] + (domain[1] - domain[0]) * np.arange(-3, size + 1) / (size - 3)


def interior_knots(times: Array, size: int) -> Array:
    """The `size` - 4 interior knots for sorted, distinct times: their evenly spaced quantiles, if they are many.

    With under two times a function, those leave the end intervals too few, and a fit rings between the times. The
    knots are then those of not-a-knot interpolation at `size` quantiles, which are the times themselves if as many.
    """
    few = size <= len(times) < 2 * size
    return np.quantile(times, np.linspace(0, 1, size)[2:-2] if few else np.linspace(0, 1, size - 2)[1:-1])


def pspline_knots(t: Array, domain: tuple[float, float], size: int, between: bool = False) -> Array:
    """`even_knots`, unless the times crowd into a few of their intervals. Then the knots follow the times.

    For a curve that is wanted `between` the times, they also do so if there are nearly as many functions as times.
    """
    times, knots = np.unique(t), even_knots(domain, size)
    busiest = np.bincount(np.searchsorted(knots[4:-4], times)).max()
    crowded = busiest > max(min(_CROWDED / (size - 3), _MOST_SHARE) * len(times), 3)
    if not (crowded or (between and len(times) < 1.5 * size)):
        return knots
    breaks, steps = np.concatenate([domain[:1], interior_knots(times, size), domain[1:]]), np.arange(1, 4)
    before, after = breaks[0] - steps[::-1] * (breaks[1] - breaks[0]), breaks[-1] + steps * (breaks[-1] - breaks[-2])
    return np.concatenate([before, breaks, after])


def splines(t: Array, knots: Array) -> Array:
    """The values (T, K) at `t` of the cubic B-splines on K + 4 knots."""
    return BSpline(knots, np.eye(len(knots) - 4), 3)(t)


def even_splines(t: Array, domain: tuple[float, float], size: int) -> Array:
    """The values (T, size) at `t` of cubic B-splines on `even_knots`."""
    return splines(t, even_knots(domain, size))


def difference_penalty(size: int, order: int = 2) -> Array:
    """The matrix whose quadratic form sums the squared differences of neighbouring coefficients."""
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


def knot_penalty(knots: Array, order: int = 2) -> Array:
    """`difference_penalty` for any knots, to which it is equal if they are even.

    Divided differences leave polynomials free. Each is scaled to the length of a plain difference, so that a curve may
    bend faster where the knots are closer.
    """
    differences = np.eye(len(knots) - 4)
    for k in range(1, order + 1):
        spans = (knots[4:-k] - knots[k:-4])[:, None] if k < 4 else 1.0
        differences = np.diff(differences, axis=0) / spans
    differences *= math.sqrt(math.comb(2 * order, order)) / np.linalg.norm(differences, axis=1, keepdims=True)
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


def smooth(t: Array, y: Array, knots: Array) -> Array:
    """The coefficients on `splines` of a smooth curve through the points."""
    times, place, counts = np.unique(t, return_inverse=True, return_counts=True)
    theta, centre = splines(times, knots), y.mean()
    xy = theta.T @ np.bincount(place, y - centre)
    smoother = choose_smoother(
        theta.T * counts @ theta, knot_penalty(knots), xy, float(np.sum((y - centre) ** 2)), len(y)
    )
    return centre + smoother.inverse @ xy
