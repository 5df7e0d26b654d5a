"""The statistics of whitened rows, with which the engines treat any residual and family as they do the paper's."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....models.concurrent import Covariance, Panel, Panels, Parts, Variances, Whitener
from ....support.arrays import Array
from ....support.group_loops import gram, products, times
from ....support.limits import require_memory
from ....support.parallel import threaded
from ...selection import DenseInformation, Information
from ..likelihood.normal import Likelihood
from .protocol import Piece, ReducedInformation, Statistics

T = TypeVar("T")
_HELD_CELLS = 45_000_000
# With more coefficients than this, a search reads so little of X*'X* that its rows are better formed on demand.
_WIDE = 350


class RowStatistics(Statistics):
    """The arguments are as for `at`. Under a family other than the Gaussian, `panels` bring pseudo-observations."""

    panels: Panels

    def __init__(
        self,
        panels: Panels,
        likelihood: Likelihood,
        parts: Parts,
        values: Variances,
        coordinates: Array,
        everything: bool = False,
    ) -> None:
        self.panels, self.likelihood, self.parts = panels, likelihood, parts
        self.values, self.n_rows = values, panels.n_rows
        self.size = len(panels.design.columns) * panels.basis.size
        self._width = 4 * (len(parts.layout("subject", panels.basis.size)[0]) + panels.basis.size)  # about a whitener's
        self._held: tuple[Array, list[Piece]] | None = None
        if everything:
            self._hold(np.arange(self.size))
        self._sum(coordinates)

    @cached_property
    def xx_whole(self) -> Array:
        """X*'X* of the whitened rows."""
        return self.sums(np.arange(self.size))[0]

    @cached_property
    def xy(self) -> Array:
        """X*'y of the whitened rows."""
        return self.sums(np.arange(self.size))[1]

    @property
    def between_share(self) -> Array:
        """Only whether it passes one half. Subjects' own slopes make a column count as between them."""
        design, (_, predictor, function) = self.panels.design, self.parts.layout("subject", self.panels.basis.size)
        result = design.mostly_between.copy()
        result[predictor[(predictor > 0) & (function == 0)] - 1 + design.intercept] = True
        return result

    def at(
        self, values: Variances, coordinates: Array, everything: bool = False, panels: Panels | None = None
    ) -> Statistics:
        if values is self.values and panels in (None, self.panels):
            return self
        other = RowStatistics(panels or self.panels, self.likelihood, self.parts, values, coordinates, everything)
        other.remainder = self.remainder
        return other

    def arrays(self, every_column: bool) -> Any:
        from ....models.concurrent.covariance.covariance_jax import RowArrays

        return RowArrays.of(self.panels, self.parts, in_series=True)

    def map(self, function: Callable[[Piece], T], coordinates: Array) -> Iterator[T]:
        self._hold(coordinates)
        if self._held is None or not np.isin(coordinates, self._held[0]).all():
            return threaded(lambda source: function(self._piece(coordinates, source)), self._sources())
        known, pieces = self._held
        if len(known) == len(coordinates):
            return threaded(function, pieces)
        place = np.searchsorted(known, coordinates)
        return threaded(lambda piece: function(piece._replace(x=np.take(piece.x, place, axis=1))), pieces)

    def sums(self, coordinates: Array) -> tuple[Array, Array, Array]:
        if not np.array_equal(coordinates, self._sums[0]):
            self._sum(coordinates)
        return self._sums[1:]

    def information(self, factors: Array, dense: bool) -> Information:
        require_memory(
            8.0 * 3 * self.size**2, f"{self.size:,} spline coefficients", "Use fewer predictors, or lower n_basis."
        )
        on_demand = not dense and self.size > _WIDE and self.n_rows * self.size <= _HELD_CELLS
        matrix, vector = np.zeros((0, 0) if on_demand else (self.size, self.size)), np.zeros(self.size)

        def reduced(piece: Piece) -> tuple[Array, tuple[Array, Array]]:
            (panel, _, y, theta, x), z = piece, np.empty((0, self.size))
            own, edges = factors[panel.members], panel.subjects.edges
            if factors.shape[1]:
                z = gram(edges, times(edges, theta, own.mT), x).reshape(-1, self.size)
            linear = y @ x - (own @ self.response[panel.members, :, None]).ravel() @ z
            return linear, (x, z) if on_demand else (x.T @ x, z.T @ z)

        kept = []
        for linear, (whole, absorbed) in self.map(reduced, np.arange(self.size)):
            vector += linear
            if on_demand:
                kept.append([whole.T, absorbed])
            else:
                matrix += whole - absorbed
        if on_demand:
            columns, rows = zip(*kept, strict=True)
            unreduced = _Columns(np.ascontiguousarray(np.hstack(columns)), vector)
            return ReducedInformation(unreduced, np.vstack(rows), vector)
        return DenseInformation(matrix, vector)

    def _sum(self, coordinates: Array) -> None:
        self.counts, size, width = self.panels.moments.counts, self.panels.basis.size, len(coordinates)
        self.gram, self.response, h = (np.empty((self.n_subjects, size, *own)) for own in ((size,), (), (width,)))

        def sums(piece: Piece) -> tuple[Array, Array, float, float]:
            (panel, whitener, y, theta, x), members = piece, piece.panel.members
            for table, own in ((self.gram, theta), (self.response[:, :, None], y[:, None]), (h, x)):
                table[members] = gram(panel.subjects.edges, theta, own)
            return x.T @ x, y @ x, float(y @ y), float(whitener.log_det.sum())

        xx, xy, self.yy, log_det = reduce(lambda a, b: tuple(map(add, a, b)), self.map(sums, coordinates))
        self.offset, self._sums = self.parts.log_prior(self.values) - log_det / 2, (coordinates, xx, xy, h)

    def _hold(self, coordinates: Array) -> None:
        """Keep the whitened rows with these columns, where memory allows."""
        fits = self.panels.held is not None and self.n_rows * (self._width + len(coordinates)) <= _HELD_CELLS
        if fits and (self._held is None or not np.isin(coordinates, self._held[0]).all()):
            self._held = coordinates, list(threaded(partial(self._piece, coordinates), self._sources()))

    def _sources(self) -> Iterable[Panel | Piece]:
        return self.panels if self._held is None else self._held[1]

    def _piece(self, coordinates: Array, source: Panel | Piece) -> Piece:
        if isinstance(source, Panel):
            whitener = Whitener(Covariance(self.parts, self.values), source)
            first = whitener.whiten(np.column_stack([source.target, source.theta]))
            source = Piece(source, whitener, first[:, 0], first[:, 1:], first[:, :0])
        column, function = np.divmod(coordinates, source.panel.basis.size)
        x = products(source.panel.matrix[1], column, source.panel.theta, function)
        return source._replace(x=source.whitener.whiten(x))


class _Columns(NamedTuple):
    """The `Information` x x', for columns that are held as rows."""

    x: Array
    vector: Array

    def rows(self, coordinates: Array) -> Array:
        return self.x[coordinates] @ self.x.T

    def square(self, coordinates: Array) -> Array:
        return self.blocks(coordinates)

    def blocks(self, coordinates: Array) -> Array:
        return (x := self.x[coordinates]) @ x.mT
