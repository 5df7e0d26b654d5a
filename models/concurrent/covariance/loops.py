"""The compiled loops of `KalmanFilter`, which explains their arguments. docs/derivations.md derives them.

Each reads one block of rows at a time. Most subjects are a single block, and then all this is dense algebra on their
covariance. What is `carried` from block to block matters only for long series.
"""

import numpy as np

from ....support.arrays import Array
from ....support.compiled import Indices, Matrix, Vector, compiled, helper

_PROCESS = 2


@compiled
def factorise(z: Matrix, noise: Vector, keep: Matrix, tiers: Indices, edges: Indices) -> tuple[Array, ...]:
    """The fields of `Factors`."""
    n, m = z.shape
    places = np.zeros(len(edges), np.int64)
    for block in range(len(edges) - 1):
        places[block + 1] = places[block] + (edges[block + 1] - edges[block]) ** 2
    inverses, pivots = np.zeros(places[-1]), np.empty(n)
    entering, gains = np.empty((n, m)), np.empty((n, m))
    through, with_process = np.empty((len(edges), m)), np.empty((len(edges), m))
    explained = np.zeros((m, m))  # the part of the states' covariance that the earlier rows account for
    for block in range(len(edges) - 1):
        start, stop = edges[block], edges[block + 1]
        inverse = _block(inverses, places, edges, block)  # it holds the covariance until that is inverted
        for j in range(stop - start):
            inverse[j, j] = noise[start + j]
        for tier in range(3):
            if tiers[tier] < tiers[tier + 1]:
                own = _of_tier(z, tiers, tier, start, stop)
                _add_correlated(inverse, np.dot(own, own.T), keep, tier, start)
        if not (_carried(keep, start) or _carried(keep, stop)):
            _invert_root(inverse, noise, pivots, start)
            continue
        leaving = _faded(z, keep, tiers, start, stop, entering[start:stop], through[block])
        known = np.dot(entering[start:stop], explained)
        _add(inverse, -1.0, np.dot(known, entering[start:stop].T))
        _invert_root(inverse, noise, pivots, start)
        for k in range(m):
            with_process[block, k] = explained[m - 1, k]
            for j in range(stop - start):
                leaving[j, k] -= known[j, k] * through[block, k]
            for other in range(m):
                explained[k, other] *= through[block, k] * through[block, other]
        np.dot(inverse, leaving, gains[start:stop])
        _add(explained, 1.0, np.dot(gains[start:stop].T, gains[start:stop]))
    return inverses, places, entering, gains, through, with_process, pivots


@compiled
def whiten(
    values: Matrix,
    keep: Matrix,
    edges: Indices,
    inverses: Vector,
    places: Indices,
    entering: Matrix,
    gains: Matrix,
    through: Matrix,
) -> Array:
    """L^-1 values: each block less its forecast from the earlier ones, over a root of that error's covariance."""
    result, states = np.empty(values.shape), np.zeros((entering.shape[1], values.shape[1]))
    for block in range(len(edges) - 1):
        start, stop = edges[block], edges[block + 1]
        inverse = _block(inverses, places, edges, block)
        np.dot(inverse, values[start:stop], result[start:stop])
        if _carried(keep, start):
            _add(result[start:stop], -1.0, np.dot(inverse, np.dot(entering[start:stop], states)))
        if _carried(keep, stop):
            _fade(states, through[block], np.dot(gains[start:stop].T, result[start:stop]))
    return result


@compiled
def solve(
    whitened: Matrix,
    keep: Matrix,
    edges: Indices,
    inverses: Vector,
    places: Indices,
    entering: Matrix,
    gains: Matrix,
    through: Matrix,
) -> Array:
    """The transpose of `whiten`, which runs backward."""
    result, later = np.empty(whitened.shape), np.zeros((entering.shape[1], whitened.shape[1]))
    for block in range(len(edges) - 2, -1, -1):
        start, stop = edges[block], edges[block + 1]
        inverse = _block(inverses, places, edges, block)
        np.dot(inverse.T, whitened[start:stop], result[start:stop])
        if _carried(keep, stop):
            _add(result[start:stop], -1.0, np.dot(inverse.T, np.dot(gains[start:stop], later)))
        if _carried(keep, start):
            fading = through[block] if _carried(keep, stop) else np.zeros(len(later))
            _fade(later, fading, np.dot(entering[start:stop].T, result[start:stop]))
    return result


@compiled
def traces(
    z: Matrix,
    keep: Matrix,
    tiers: Indices,
    edges: Indices,
    inverses: Vector,
    places: Indices,
    entering: Matrix,
    gains: Matrix,
    through: Matrix,
    with_process: Matrix,
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Traces`."""
    n, m = z.shape
    diagonal, by_state, earlier, later = np.empty(n), np.zeros(m), np.zeros(n), np.zeros(n)
    information, last = np.zeros((m, m)), m - 1  # what the later blocks say about the states
    has_process = tiers[_PROCESS] < m
    for block in range(len(edges) - 2, -1, -1):
        start, stop = edges[block], edges[block + 1]
        inverse = _block(inverses, places, edges, block)
        precision = np.dot(inverse.T, inverse)
        if _carried(keep, start) or _carried(keep, stop):
            if not _carried(keep, stop):
                information[:] = 0.0
            gain, into = np.dot(inverse.T, gains[start:stop]), entering[start:stop]
            onward = np.dot(gain, information)
            _add(precision, 1.0, np.dot(onward, gain.T))
            leaving = _faded(z, keep, tiers, start, stop, np.empty(into.shape), np.empty(m))
            backward = np.dot(precision, into)
            for j in range(stop - start):
                for k in range(m):
                    by_state[k] -= 2 * onward[j, k] * leaving[j, k]
                    onward[j, k] *= through[block, k]
                    backward[j, k] -= onward[j, k]
                if has_process:
                    later[start + j] = -_dot(gain[j], information[last]) * leaving[j, last]
                    earlier[start + j] = -_dot(backward[j], with_process[block]) * into[j, last]
            for k in range(m):
                for other in range(m):
                    information[k, other] *= through[block, k] * through[block, other]
            _add(information, 1.0, np.dot(into.T, backward))
            _add(information, -1.0, np.dot(onward.T, into))
        for j in range(stop - start):
            diagonal[start + j] = precision[j, j]
        for tier in range(3):
            if tiers[tier] == tiers[tier + 1]:
                continue
            own, weighted = _of_tier(z, tiers, tier, start, stop), np.zeros(precision.shape)
            _add_correlated(weighted, precision, keep, tier, start)
            summed, total = np.dot(weighted, own), by_state[tiers[tier] :]
            for j in range(stop - start):
                for k in range(own.shape[1]):
                    total[k] += summed[j, k] * own[j, k]
                if tier == _PROCESS:
                    before = own[j, 0] * _dot(weighted[j, :j], own.reshape(-1))
                    earlier[start + j] += before
                    later[start + j] += own[j, 0] * (summed[j, 0] - weighted[j, j] * own[j, 0]) - before
    return diagonal, by_state, earlier, later


@compiled
def faded_products(values: Matrix, keep: Vector, elapsed: Vector) -> tuple[Array, Array]:
    """Each entry times its two `faded_sums`; and each column's sum over pairs of rows of that product times its lag."""
    n, width = values.shape
    by_row, by_lag, total = np.empty((n, width)), np.zeros(width), np.zeros(width)
    for j in range(n):
        for c in range(width):
            total[c] *= keep[j]
            by_row[j, c] = total[c] * values[j, c]
            total[c] += values[j, c]
    total[:] = 0.0
    for j in range(n - 1, -1, -1):
        for c in range(width):
            by_lag[c] += elapsed[j] * (by_row[j, c] - total[c] * values[j, c])
            by_row[j, c] += total[c] * values[j, c]
            total[c] = keep[j] * (total[c] + values[j, c])
    return by_row, by_lag


@compiled
def faded_sums(values: Matrix, keep: Vector) -> tuple[Array, Array]:
    """At each row, the sums of the earlier rows and of the later ones, each times the product of `keep` between."""
    n, width = values.shape
    earlier, later = np.zeros((n, width)), np.zeros((n, width))
    for j in range(1, n):
        for c in range(width):
            earlier[j, c] = keep[j] * (earlier[j - 1, c] + values[j - 1, c])
    for j in range(n - 1, 0, -1):
        for c in range(width):
            later[j - 1, c] = keep[j] * (later[j, c] + values[j, c])
    return earlier, later


@helper
def _carried(keep: Array, row: int) -> bool:
    """Whether this row goes on with the subject of the one before."""
    return row < len(keep) and keep[row, 0] > 0


@helper
def _block(inverses: Array, places: Array, edges: Array, block: int) -> Array:
    size = edges[block + 1] - edges[block]
    return inverses[places[block] : places[block + 1]].reshape(size, size)


@helper
def _of_tier(z: Array, tiers: Array, tier: int, start: int, stop: int) -> Array:
    """A copy of some rows' loadings on one tier, which BLAS can read."""
    result = np.empty((stop - start, tiers[tier + 1] - tiers[tier]))
    for j in range(len(result)):
        row = z[start + j, tiers[tier] :]
        for k in range(result.shape[1]):
            result[j, k] = row[k]
    return result


@helper
def _add_correlated(target: Array, values: Array, keep: Array, tier: int, start: int) -> None:
    """Add each entry of a block's symmetric matrix, times the correlation of a tier's states at its two rows."""
    if tier == 0:
        _add(target, 1.0, values)
        return
    for j in range(len(target)):
        target[j, j] += values[j, j]
        i, correlation = j, keep[start + j, tier]
        while i > 0 and correlation > 0:
            i -= 1
            target[j, i] += correlation * values[j, i]
            target[i, j] += correlation * values[j, i]
            correlation *= keep[start + i, tier]


@helper
def _faded(z: Array, keep: Array, tiers: Array, start: int, stop: int, entering: Array, through: Array) -> Array:
    """Fill in the block's `entering` and `through`, and return its rows' covariance with the states at its last."""
    leaving = np.empty(entering.shape)
    for tier in range(3):
        forward, backward = 1.0, 1.0
        for j in range(stop - start):
            forward, mirrored = forward * keep[start + j, tier], stop - 1 - j
            for k in range(tiers[tier], tiers[tier + 1]):
                entering[j, k], leaving[mirrored - start, k] = forward * z[start + j, k], backward * z[mirrored, k]
                through[k] = forward
            backward *= keep[mirrored, tier]
    return leaving


@helper
def _invert_root(matrix: Array, noise: Array, pivots: Array, start: int) -> None:
    """Replace a covariance by the inverse of its Cholesky factor, which grows from the left as rows are eliminated."""
    size = len(matrix)
    row = np.empty(size)
    for j in range(size):
        pivot = pivots[start + j] = max(matrix[j, j], noise[start + j])  # only rounding can take it below
        scale, matrix[j, j] = 1 / np.sqrt(pivot), 1.0
        for k in range(size):
            row[k] = matrix[j, k] * scale
            matrix[j, k] = row[k] if k <= j else 0.0
        for i in range(j + 1, size):
            factor = row[i]
            for k in range(size):
                matrix[i, k] -= factor * row[k]
            matrix[i, j] = -factor * scale


@helper
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@helper
def _add(target: Array, factor: float, values: Array) -> None:
    flat, added = target.reshape(-1), values.reshape(-1)
    for k in range(len(flat)):
        flat[k] += factor * added[k]


@helper
def _fade(target: Array, factors: Array, values: Array) -> None:
    for j in range(len(target)):
        for k in range(target.shape[1]):
            target[j, k] = factors[j] * target[j, k] + values[j, k]
