"""What an engine reads of the data. `CachedSums` serves the paper's model, and `RowStatistics` every other."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....models.concurrent import NO_PARTS, NO_VARIANCES, Panel, Panels, Parts, Variances, Whitener
from ....support.arrays import Array
from ...selection import Information
from ..likelihood.normal import NORMAL, Likelihood

T = TypeVar("T")


class Piece(NamedTuple):
    """A panel and its whitener, with the whitened response (N,), basis (N, K) and some columns of X* (N, d)."""

    panel: Panel
    whitener: Whitener
    y: Array
    theta: Array
    x: Array


class Remainder(NamedTuple):
    """What the rows' own likelihood adds to the ELBO of their pseudo-observations, and its information in `phi`."""

    value: float = 0.0
    information: Array | float = 0.0


class Statistics(ABC):
    """The sums of a normal model with the paper's residual. Any other is brought to that form first.

    With X* the design expanded by the basis and Theta_i the basis at subject i's times, they are X*'X*, X*'y and y'y,
    and for each subject G_i = Theta_i'Theta_i, H_i = Theta_i'X*_i and g_i = Theta_i'y_i. The defaults are those of sums
    that no parameter changes.

    Attributes:
        size: P K, the number of coefficients.
        counts: (I,) each subject's number of rows.
        gram: (I, K, K), G_i.
        response: (I, K), g_i.
        offset: What is added to a log density of these sums, for the rows' weights and the parts.
        parts: Those that the rows have been whitened by, at the `values`.
        likelihood: What has made the rows normal, and `remainder` what that leaves out.
        panels: The rows, if they have to be read again when those change. Every step then costs a pass over them.
    """

    size: int
    counts: Array
    gram: Array
    response: Array
    yy: float
    offset: float = 0.0
    parts: Parts = NO_PARTS
    values: Variances = NO_VARIANCES
    likelihood: Likelihood = NORMAL
    remainder: Remainder = Remainder()
    panels: Panels | None = None

    @cached_property
    def n_rows(self) -> int:
        """N, the number of rows of all subjects."""
        return int(self.counts.sum())

    @property
    def n_subjects(self) -> int:
        """I, the number of subjects."""
        return len(self.counts)

    @property
    @abstractmethod
    def between_share(self) -> Array:
        """The share (P,) of each column's sum of squares that lies between subjects."""

    @abstractmethod
    def sums(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """X*'X* (d, d), X*'y (d,) and each subject's H (I, K, d) at these coordinates."""

    @abstractmethod
    def information(self, factors: Array, dense: bool) -> Information:
        """That about every coefficient, with the scores integrated out by `IntegratedScores.factors`.

        `dense` says that most of it will be used.
        """

    def at(
        self, values: Variances, coordinates: Array, everything: bool = False, panels: Panels | None = None
    ) -> "Statistics":
        """Those of the same rows at other values, or with the pseudo-observations of other `panels`.

        The sums of `coordinates` come from the same pass. `everything` says that all the columns will be wanted soon.
        """
        return self

    def map(self, function: Callable[[Piece], T], coordinates: Array) -> Iterator[T]:
        """Apply a function to each of the whitened `panels`, with the columns of these rising coordinates.

        Statistics without panels have nothing to apply it to.
        """
        return iter(())

    @abstractmethod
    def arrays(self, every_column: bool) -> Any:
        """The data of `collapsed_model`, which loads JAX. Without `every_column`, a sampler gives the residuals."""


class ReducedInformation:
    """The `Information` A - Z'Z, for a `whole` A and the rows of Z. A sparse model needs few of its rows."""

    def __init__(self, whole: Information, absorbed: Array, vector: Array) -> None:
        self.whole, self.absorbed, self.vector = whole, absorbed, vector
        self._rows: dict[int, Array] = {}

    def rows(self, coordinates: Array) -> Array:
        wanted = coordinates.tolist()
        if new := [index for index in wanted if index not in self._rows]:
            rows = self.whole.rows(np.array(new)) - self.absorbed[:, new].T @ self.absorbed
            self._rows.update(zip(new, rows, strict=True))
        return np.array([self._rows[index] for index in wanted]).reshape(len(wanted), len(self.vector))

    def square(self, coordinates: Array) -> Array:
        absorbed = self.absorbed[:, coordinates]
        return self.whole.square(coordinates) - absorbed.T @ absorbed

    def blocks(self, coordinates: Array) -> Array:
        result = self.whole.blocks(coordinates).copy()
        for start in range(0, len(self.absorbed), 256):  # short runs stay in the processor's cache
            absorbed = np.take(self.absorbed[start : start + 256], coordinates, axis=1).transpose(1, 0, 2)
            result -= absorbed.mT @ absorbed
        return result
