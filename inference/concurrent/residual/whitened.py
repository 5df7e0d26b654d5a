"""The summaries of whitened rows. With them, the engines treat any residual as they treat the paper's."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ....models.concurrent.panel import Panel, Panels
from ....models.concurrent.parts import Parts, Variances
from ....support.arrays import Array
from ....support.limits import require_memory
from ....support.parallel import threaded
from ...selection.evidence import DenseInformation, Information
from .whitener import Whitener

T = TypeVar("T")
_HELD_CELLS = 45_000_000
# With more coefficients than this, a search reads so little of X*'X* that its rows are better formed on demand.
_WIDE = 350


class Piece(NamedTuple):
    """A panel and its whitener, with the whitened response (N,), basis (N, K) and some columns of X* (N, d)."""

    panel: Panel
    whitener: Whitener
    y: Array
    theta: Array
    x: Array


class Remainder(NamedTuple):
    """What the rows' own likelihood adds to a bound on their sites, and its information in the family's parameters."""

    value: float = 0.0
    information: Array | float = 0.0


_NO_REMAINDER = Remainder()


class WhitenedSummaries:
    """Like `Summaries`, at some values of the parts. The sums of `coordinates` come from the same pass over the rows.

    `everything` says that all the columns will be wanted soon.
    """

    def __init__(
        self,
        panels: Panels,
        parts: Parts,
        values: Variances,
        coordinates: Array,
        everything: bool = False,
        remainder: Remainder = _NO_REMAINDER,
    ) -> None:
        self.panels, self.parts, self.values, self.remainder = panels, parts, values, remainder
        self.n_rows, self.size = panels.n_rows, len(panels.design.columns) * panels.basis.size
        self._width = 4 * (len(parts.layout("subject", panels.basis.size)[0]) + panels.basis.size)  # about a whitener's
        self._held: tuple[Array, list[Piece]] | None = None
        if everything:
            self._hold(np.arange(self.size))
        self._sum(coordinates)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.gram)

    @property
    def offset(self) -> float:
        """What is added to a log density of the whitened rows: the parts' prior, -log|R| / 2, and any remainder."""
        return self._offset + self.remainder.value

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
        """As that of `Summaries`, but only whether it passes one half. Own slopes make a column count as between."""
        design = self.panels.design
        result = design.mostly_between.copy()
        result[np.array(self.parts.columns("slope"), dtype=int) - 1 + design.intercept] = True
        return result

    def at(
        self, values: Variances, coordinates: Array, everything: bool = False, panels: Panels | None = None
    ) -> "WhitenedSummaries":
        """The summaries of the same rows at other values, or with the sites of other `panels`."""
        return WhitenedSummaries(panels or self.panels, self.parts, values, coordinates, everything, self.remainder)

    def with_remainder(self, remainder: Remainder) -> "WhitenedSummaries":
        """The same sums with another remainder."""
        other = copy(self)
        other.remainder = remainder
        return other

    def map(self, function: Callable[[Piece], T], coordinates: Array) -> Iterator[T]:
        """Apply a function to each panel's whitened rows, with the columns of these rising coordinates."""
        self._hold(coordinates)
        if self._held is None or not np.isin(coordinates, self._held[0]).all():
            return threaded(lambda source: function(self._piece(coordinates, source)), self._sources())
        known, pieces = self._held
        if len(known) == len(coordinates):
            return threaded(function, pieces)
        place = np.searchsorted(known, coordinates)
        return threaded(lambda piece: function(piece._replace(x=np.take(piece.x, place, axis=1))), pieces)

    def sums(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """X*'X* (d, d), X*'y (d,) and each subject's H (I, K, d) at these coordinates."""
        if not np.array_equal(coordinates, self._sums[0]):
            self._sum(coordinates)
        return self._sums[1:]

    def information(self, factors: Array, dense: bool) -> Information:
        """The information about every coefficient, with the scores integrated out by `Whitening.factors`."""
        require_memory(
            8.0 * 3 * self.size**2, f"{self.size:,} spline coefficients", "Use fewer predictors, or lower n_basis."
        )
        on_demand = not dense and self.size > _WIDE and self.n_rows * self.size <= _HELD_CELLS
        matrix, vector = np.zeros((0, 0) if on_demand else (self.size, self.size)), np.zeros(self.size)

        def reduced(piece: Piece) -> tuple[Array, tuple[Array, Array]]:
            (panel, _, y, theta, x), z = piece, np.empty((0, self.size))
            own, subjects = factors[panel.members], panel.subjects
            if factors.shape[1]:
                z = subjects.gram(subjects.times(theta, own.mT), x).reshape(-1, self.size)
            linear = y @ x - (own @ self.response[panel.members, :, None]).ravel() @ z
            return linear, (x, z) if on_demand else (x.T @ x, z.T @ z)

        kept = []
        for linear, (whole, absorbed) in self.map(reduced, np.arange(self.size)):
            vector += linear
            if on_demand:
                kept.append([whole.T, absorbed.T])
            else:
                matrix += whole - absorbed
        if on_demand:
            x, z = (np.ascontiguousarray(np.hstack(own)) for own in zip(*kept, strict=True))
            return _OnDemand(x, z, vector)
        return DenseInformation(matrix, vector)

    def _sum(self, coordinates: Array) -> None:
        def sums(piece: Piece) -> tuple[Array, Array, float, list[Array]]:
            panel, whitener, y, theta, x = piece
            grams = [panel.subjects.gram(theta, own) for own in (theta, y[:, None], x)]
            return x.T @ x, y @ x, float(y @ y), [panel.subjects.counts, whitener.log_det, *grams]

        xx, xy, self.yy, by_subject = (
            np.zeros((len(coordinates), len(coordinates))),
            np.zeros(len(coordinates)),
            0.0,
            [],
        )
        for square, linear, squares, own in self.map(sums, coordinates):
            xx, xy, self.yy = xx + square, xy + linear, self.yy + squares
            by_subject.append(own)
        self.counts, log_det, self.gram, response, h = map(np.concatenate, zip(*by_subject, strict=True))
        self._offset = self.parts.log_prior(self.values) - float(log_det.sum()) / 2
        self.response, self._sums = response[:, :, 0], (coordinates, xx, xy, h)

    def _hold(self, coordinates: Array) -> None:
        """Keep the whitened rows with these columns, where memory allows."""
        fits = self.panels.held is not None and self.n_rows * (self._width + len(coordinates)) <= _HELD_CELLS
        if fits and (self._held is None or not np.isin(coordinates, self._held[0]).all()):
            self._held = coordinates, list(threaded(partial(self._piece, coordinates), self._sources()))

    def _sources(self) -> Iterable[Panel | Piece]:
        return self.panels if self._held is None else self._held[1]

    def _piece(self, coordinates: Array, source: Panel | Piece) -> Piece:
        if isinstance(source, Panel):
            whitener = Whitener(self.parts, self.values, source)
            first = whitener.whiten(np.column_stack([source.target, source.theta]))
            source = Piece(source, whitener, first[:, 0], first[:, 1:], first[:, :0])
        return source._replace(
            x=source.whitener.whiten(source.panel.expanded(coordinates)) if len(coordinates) else source.x[:, :0]
        )


class _OnDemand:
    """The matrix x x' - z z', for columns that are held as rows."""

    def __init__(self, x: Array, z: Array, vector: Array) -> None:
        self.x, self.z, self.vector = x, z, vector
        self._rows: dict[int, Array] = {}

    def rows(self, coordinates: Array) -> Array:
        if new := [index for index in coordinates.tolist() if index not in self._rows]:
            self._rows.update(zip(new, self.x[new] @ self.x.T - self.z[new] @ self.z.T, strict=True))
        return np.array([self._rows[index] for index in coordinates.tolist()]).reshape(
            len(coordinates), len(self.vector)
        )

    def square(self, coordinates: Array) -> Array:
        x, z = self.x[coordinates], self.z[coordinates]
        return x @ x.T - z @ z.T

    def blocks(self, coordinates: Array) -> Array:
        x, z = self.x[coordinates], self.z[coordinates]
        return x @ x.mT - z @ z.mT
