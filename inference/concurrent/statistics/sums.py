"""The paper's sufficient statistics. Once they are built, no engine's work depends on the number of rows.

Every K x K block of them is a combination of `Basis.outer`, so only its M = 4K - 6 weights are kept, and X* is never
formed.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ....data.design import Design
from ....data.moments import Moments
from ....data.rows import Rows, Source
from ....models.basis import Basis
from ....support.arrays import Array
from ...selection import DenseInformation, Information
from .protocol import ReducedInformation, Statistics

# With more columns than this, and few rows, the engines ask for so little of X*'X* that it is built on demand.
_WIDE = 150
_CACHED_ROWS, _CACHED_SUBJECTS, _MOST_CELLS = 700, 256, 2**24


@dataclass(frozen=True)
class _OnDemand:
    """Stands in for the weights (P, P, M) of the blocks of X*'X*, given the columns (N, P) and the products (N, M)."""

    x: Array
    products: Array
    cache: dict[int, Array] = field(default_factory=dict)

    def __getitem__(self, columns: int | tuple[Array, Array]) -> Array:
        """The weights of some pairs of columns, or those (P, M) of one column with every other, which are then kept."""
        if isinstance(columns, tuple):
            return (self.x[:, columns[0]] * self.x[:, columns[1]]).T @ self.products
        if columns not in self.cache:
            self.cache[columns] = self.x.T @ (self.products * self.x[:, [columns]])
        return self.cache[columns]


class CachedSums(Statistics):
    """Built chunk by chunk. Rows may come in any order, and a subject's rows may span chunks.

    Attributes:
        weights: (I, P, M), the weights of the blocks of H_i.
        n_columns: P, the number of the design's columns before the basis expands them.
        xy: (P K,) X*'y, stacked by column. As `vector`, with `rows`, `square` and `blocks`, it makes an `Information`.
    """

    def __init__(self, design: Design, basis: Basis, rows: Source, moments: Moments) -> None:
        n_columns, n_products = len(design.columns), len(basis.outer)
        wide = n_columns > _WIDE and len(rows.time) < n_columns * n_products
        # The constant and the response ride along as two further columns.
        subjects = np.zeros((len(rows.labels), n_columns + 2, n_products))
        with_response = np.zeros((n_columns + 2, n_products))
        pieces, table = [], np.zeros((n_products, 0, 0) if wide else (n_products, n_columns, n_columns))
        for present, by_subject, by_response, cross, offset in rows.map(partial(_chunk, design, basis, moments, wide)):
            subjects[present] += by_subject
            with_response += by_response
            self.offset += offset
            if isinstance(cross, _OnDemand):
                pieces.append(cross)
            else:
                table += cross
        self.basis, self.counts, self.weights = basis, moments.counts, subjects[:, :-2]
        on_constant = basis.outer @ basis.constant
        self.gram, self.response = np.tensordot(subjects[:, -2], basis.outer, 1), subjects[:, -1] @ on_constant
        self.n_columns, self.size = n_columns, n_columns * basis.size
        self.xy = self.vector = (with_response[:-2] @ on_constant).ravel()
        self.yy = float(with_response[-1] @ on_constant @ basis.constant)
        self._blocks: dict[bytes, Array] = {}
        self._cross: Array | _OnDemand = np.ascontiguousarray(table.transpose(1, 2, 0))
        if wide:
            self._cross = _OnDemand(np.vstack([own.x for own in pieces]), np.vstack([own.products for own in pieces]))

    def sums(self, coordinates: Array) -> tuple[Array, Array, Array]:
        return self.square(coordinates), self.xy[coordinates], self.h(coordinates)

    def information(self, factors: Array, dense: bool) -> Information:
        (n, count, _), size, response = factors.shape, self.size, np.einsum("iqk,ik->iq", factors, self.response)
        if not dense and n * count * size <= max(_MOST_CELLS, size * size):
            absorbed = self._absorbed(factors, slice(None))
            return ReducedInformation(self, absorbed, self.xy - response.ravel() @ absorbed)
        matrix, vector = self.xx_whole.copy(), self.xy.copy()
        step = max(_MOST_CELLS // max(4 * count * size, 1), 1)
        for chunk in (slice(start, start + step) for start in range(0, n, step)):
            absorbed = self._absorbed(factors, chunk)
            matrix -= absorbed.T @ absorbed
            vector -= response[chunk].ravel() @ absorbed
        return DenseInformation(matrix, vector)

    def arrays(self, every_column: bool) -> Any:
        from ....models.concurrent.collapsed import DesignSums, SumArrays

        sums, weights = None, self.weights.reshape(self.n_subjects, -1)
        if every_column:
            sums = DesignSums(self.xx_whole, self.xy, self.yy, self.response, weights, self.basis.outer)
        return SumArrays(self.gram, self.n_rows, self.offset or None, sums)

    def square(self, coordinates: Array) -> Array:
        return self.rows(coordinates, coordinates)

    def rows(self, coordinates: Array, others: Array | None = None) -> Array:
        """The rows of X*'X* at `coordinates`, and its columns at `others` or else all of them."""
        first, rows = self._split(coordinates)
        second, columns = (slice(None), slice(None)) if others is None else self._split(others)
        if not len(first):
            return np.empty((0, len(self.xy if others is None else others)))
        blocks = self._expand(np.stack([self._cross[column][second] for column in first]))
        return blocks.transpose(0, 2, 1, 3).reshape(len(first) * self.basis.size, -1)[rows][:, columns]

    @cached_property
    def xx_whole(self) -> Array:
        """All of X*'X* (P K, P K), for engines that need it at once."""
        return self.rows(np.arange(len(self.xy)))

    def blocks(self, coordinates: Array) -> Array:
        columns = coordinates[:, :: self.basis.size] // self.basis.size
        key = columns.tobytes() + bytes(str(columns.shape), "ascii")
        if key not in self._blocks:
            (n, width), size = columns.shape, self.basis.size
            weights = self._cross[np.repeat(columns, width, axis=1).ravel(), np.tile(columns, width).ravel()]
            blocks = self._expand(weights).reshape(n, width, width, size, size)
            self._blocks[key] = blocks.transpose(0, 1, 3, 2, 4).reshape(n, width * size, width * size)
        return self._blocks[key]

    def h(self, coordinates: Array) -> Array:
        """The columns (I, K, d) of each H_i at `coordinates`."""
        column, index = np.divmod(coordinates, self.basis.size)
        result = np.empty((self.n_subjects, self.basis.size, len(coordinates)))
        for k in np.unique(column):
            own = np.flatnonzero(column == k)
            result[:, :, own] = self._expand(self.weights[:, k])[:, :, index[own]]
        return result

    def projected_residuals(self, coefficients: Array) -> Array:
        """Each subject's g_i - H_i b (I, K), for coefficients b (P K,)."""
        size = self.basis.size
        images = coefficients.reshape(-1, size) @ self.basis.outer.reshape(-1, size).T
        return self.response - self.weights.reshape(self.n_subjects, -1) @ images.reshape(-1, size)

    def h_transpose(self, curves: Array) -> Array:
        """The sum (P K,) over subjects of H_i' curves[i]."""
        pooled = self.weights.reshape(self.n_subjects, -1).T @ curves
        return (pooled.reshape(self.n_columns, -1) @ self.basis.outer.reshape(-1, self.basis.size)).ravel()

    xx = rows  # the name that users' engines know

    def xx_blocks(self, columns: Array) -> Array:
        """`blocks` for T groups of w columns (T, w)."""
        return self.blocks(
            (columns[:, :, None] * self.basis.size + np.arange(self.basis.size)).reshape(len(columns), -1)
        )

    def column_squares(self) -> Array:
        """The plain sum of squares of every column."""
        return self.xx_blocks(np.arange(self.n_columns)[:, None]) @ self.basis.constant @ self.basis.constant

    @cached_property
    def between_share(self) -> Array:
        constant = self.basis.constant  # it turns a block into the plain sum over rows
        totals = self.weights @ (self.basis.outer @ constant @ constant)
        return (1 / (self.gram @ constant @ constant)) @ totals**2 / np.maximum(self.column_squares(), 1e-300)

    def _absorbed(self, factors: Array, subjects: slice) -> Array:
        """The subjects' `Z_i = F_i H_i` one above the other, of shape (subjects Q, P K)."""
        outer, factors, weights = self.basis.outer, factors[subjects], self.weights[subjects]
        n, count, size = factors.shape
        flat, result = outer.transpose(1, 0, 2).reshape(size, -1), np.empty((n, count, self.n_columns, size))
        for run in (slice(start, start + _CACHED_SUBJECTS) for start in range(0, n, _CACHED_SUBJECTS)):
            images = (factors[run].reshape(-1, size) @ flat).reshape(*factors[run].shape[:2], len(outer), size)
            np.matmul(weights[run, None], images, out=result[run])
        return result.reshape(n * count, self.size)

    def _expand(self, weights: Array) -> Array:
        outer = self.basis.outer
        flat = weights.reshape(-1, len(outer)) @ outer.reshape(len(outer), -1)
        return flat.reshape(*weights.shape[:-1], *outer.shape[1:])

    def _split(self, coordinates: Array) -> tuple[Array, Array]:
        """The columns that some coordinates belong to, and where the coordinates lie among those columns' own."""
        column, index = np.divmod(coordinates, self.basis.size)
        columns, place = np.unique(column, return_inverse=True)
        return columns, place * self.basis.size + index


def _chunk(
    design: Design, basis: Basis, moments: Moments, wide: bool, rows: Rows
) -> tuple[Array, Array, Array, Array | _OnDemand, float]:
    y, x = design.matrix(rows, moments)
    augmented = np.column_stack([x, np.ones(len(y)), y])
    slots, values = basis.products(rows.time)
    offset = 0.0
    if (weights := design.weights(rows)) is not None:
        values, offset = values * weights[:, None], float(np.log(weights).sum()) / 2
    present, subject = np.unique(rows.subject, return_inverse=True)
    n_products, starts = len(basis.outer), np.arange(0, values.size + 1, values.shape[1])

    cells = (subject[:, None] * n_products + slots).ravel()
    by_cell = sparse.csc_array((values.ravel(), cells, starts), shape=(len(present) * n_products, len(y)))
    by_subject = (by_cell @ augmented).reshape(len(present), n_products, -1).transpose(0, 2, 1)
    products = sparse.csr_array((values.ravel(), slots.ravel(), starts), shape=(len(y), n_products)).toarray()
    by_response = augmented.T @ (products * y[:, None])
    if wide:
        return present, by_subject, by_response, _OnDemand(x, products), offset

    cross = np.zeros((n_products, x.shape[1], x.shape[1]))
    for first in np.unique(slots[:, 0]):  # rows between two knots share their ten products
        inside = np.flatnonzero(slots[:, 0] == first)
        for part in np.array_split(inside, len(inside) // _CACHED_ROWS + 1):
            block = x[part]
            for slot, root in zip(slots[part[0]], np.sqrt(values[part].T), strict=True):
                weighted = block * root[:, None]
                cross[slot] += weighted.T @ weighted
    return present, by_subject, by_response, cross, offset
