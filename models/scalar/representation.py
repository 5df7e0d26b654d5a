"""Coefficient functions as finite vectors, in which both the norm and the roughness are diagonal.

The domain is mapped to [0, 1]. With the coefficients g, |beta|^2 = sum g_j^2 and |beta''|^2 = sum roughness_j g_j^2.
A penalty is then a vector of positive numbers, and needs no Cholesky factor that rounding could break.
"""

from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array, interpolate, trapezoid_weights
from ...support.choices import RepresentationName
from ...support.limits import require_memory
from ..basis import Basis


@dataclass(frozen=True)
class Representation:
    """A coefficient function beta as a vector g of q numbers.

    Attributes:
        weights: (m, q) such that curves @ weights @ g integrates each curve against beta.
        times, functions: (T,) and (T, q), the basis for display; it is linear between those times.
        roughness: (q,) rising, and zero for the level and the line.
    """

    weights: Array
    times: Array
    functions: Array
    roughness: Array

    def __call__(self, t: Array) -> Array:
        return interpolate(t, self.times, self.functions)


def represent(kind: RepresentationName, grid: Array, size: int) -> Representation:
    """Cubic splines, values at Gauss-Legendre nodes, or values on the curves' own grid."""
    domain, size = (grid[0], grid[-1]), min(size, len(grid))
    require_memory(48.0 * size * len(grid), f"A basis of {size:,} functions", "Lower n_basis.")
    unit = (grid - grid[0]) / np.ptp(grid)
    if kind == "spline":
        basis = Basis.on_times(grid, size, domain).ordered_by_roughness()
        times = np.union1d(grid, basis.grid(201))
        roughness = np.concatenate([[0.0, 0.0], basis.gram(2).diagonal()[2:]])
        return Representation(trapezoid_weights(unit)[:, None] * basis(grid), times, basis(times), roughness)

    nodes, mass = unit, trapezoid_weights(unit)
    if kind == "quadrature":
        nodes, mass = np.polynomial.legendre.leggauss(size)
        nodes, mass = (nodes + 1) / 2, mass / 2
    spans = (nodes[2:] - nodes[:-2])[:, None] / 2
    bends = np.diff(np.diff(np.eye(len(nodes)), axis=0) / np.diff(nodes)[:, None], axis=0) / np.sqrt(spans)
    # Singular values are accurate where the penalty's own eigenvalues, their squares, could round below zero.
    _, singular, vectors = np.linalg.svd(bends / np.sqrt(mass))
    functions = vectors[::-1].T / np.sqrt(mass)[:, None]
    weights = mass[:, None] * functions
    if kind == "quadrature":
        weights = interpolate(nodes, unit, np.eye(len(unit))).T @ weights
    times = grid[0] + np.ptp(grid) * nodes
    return Representation(weights, times, functions, np.concatenate([[0.0, 0.0], singular[::-1] ** 2]))
