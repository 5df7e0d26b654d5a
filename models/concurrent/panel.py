"""Whole subjects' rows on the model's scale, for the work that sums over them cannot do."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any, Literal

import numpy as np

from ...data.design import Design
from ...data.moments import Moments
from ...data.rows import Rows, series_keys
from ...support.arrays import Array
from ...support.groups import Groups
from ..basis import Basis
from ..families.catalogue import FAMILIES
from ..families.family import Observed, PseudoObservations

_HELD_CELLS = 10_000_000
# Whose an effect is. The days' are integrated out first.
Tier = Literal["subject", "day"]
TIERS: tuple[Tier, Tier] = "day", "subject"


@dataclass(frozen=True, eq=False)
class Panel:
    """Some subjects' rows, in order of subject, day and time. Any pseudo-observations stand in for their responses."""

    rows: Rows
    design: Design
    moments: Moments
    basis: Basis
    pseudo: PseudoObservations | None = None

    def __len__(self) -> int:
        return len(self.rows.time)

    def with_pseudo(self, pseudo: PseudoObservations) -> "Panel":
        """The same rows with these pseudo-observations. What has been computed from the rows is shared."""
        panel = replace(self, pseudo=pseudo)
        vars(panel).update(vars(self) | {"pseudo": pseudo, "_effect_columns": self._effect_columns})
        return panel

    @cached_property
    def observed(self) -> Observed:
        """The rows as their family sees them, in columns (N, 1)."""
        weights, ones = self.design.weights(self.rows), np.ones(len(self))
        y = self.matrix[0] if self._additive else self.rows.y
        columns = y, self.rows.extras.get("trials", ones), ones if weights is None else weights
        return Observed(*(column[:, None] for column in columns))

    @cached_property
    def offset(self) -> Array:
        """What the family's linear predictor has beyond the model's, as a column (N, 1)."""
        known = self.design.response_centre(self.rows.time) + self.rows.extras.get("offset", 0.0)
        return known[:, None] * (not self._additive)

    @property
    def target(self) -> Array:
        """The values (N,) that the linear predictor is fitted to: the standardised response, or its stand-ins."""
        return self.matrix[0] if self.pseudo is None else self.pseudo.value

    @property
    def weights(self) -> Array | None:
        """Their precisions (N,), relative to the noise's. None if all are 1."""
        return self.design.weights(self.rows) if self.pseudo is None else self.pseudo.precision

    @property
    def _additive(self) -> bool:
        return FAMILIES[self.design.encoder.formula.outcome.family].additive

    @cached_property
    def subjects(self) -> Groups:
        """Each subject's run of rows."""
        return Groups.of(self.rows.subject)

    @cached_property
    def series(self) -> Groups:
        """Each day's run of rows, or without days each subject's."""
        return self.subjects if self.rows.day is None else Groups.of(series_keys(self.rows))

    @property
    def members(self) -> Array:
        """The subjects' codes."""
        return self.rows.subject[self.subjects.starts]

    @cached_property
    def gaps(self) -> Array:
        """The time since the row before, as a share of the domain; infinite at the start of a series."""
        gaps = np.diff(self.rows.time, prepend=0.0) / self.basis.length
        gaps[self.series.starts] = np.inf
        return gaps

    @cached_property
    def elapsed(self) -> Array:
        """The time since the start of the series, as a share of the domain."""
        return (self.rows.time - self.rows.time[self.series.starts][self.series.codes]) / self.basis.length

    @cached_property
    def continuing(self) -> Array:
        """Whether (N, 2) each row has the subject of the row before, and whether it has its series."""
        return np.column_stack([np.diff(groups.codes, prepend=-1) == 0 for groups in (self.subjects, self.series)])

    @cached_property
    def matrix(self) -> tuple[Array, Array]:
        """The standardised response (N,) and columns (N, P)."""
        return self.design.matrix(self.rows, self.moments)

    @cached_property
    def theta(self) -> Array:
        """The basis at each row's time."""
        return self.basis(self.rows.time)

    @cached_property
    def shapes(self) -> Array:
        """The same in order of roughness."""
        return self.theta @ self.basis.ordering

    @cached_property
    def deviations(self) -> Array:
        """A column of ones, then each predictor's deviation from the subject's own mean."""
        return self.design.deviations(self.rows, self.moments)

    def products(self, predictor: Array, function: Array) -> Array:
        """Columns of `deviations`, each times a column of `shapes`."""
        columns = np.take(self.shapes, function, axis=1)
        if predictor.any():
            columns *= np.take(self.deviations, predictor, axis=1)
        return columns

    def effect_columns(self, tier: Tier, predictor: Array, function: Array) -> Array:
        """The `products` of a tier's effects. The latest are kept, since each step in the variances needs them."""
        key, (known, columns) = (predictor.tobytes(), function.tobytes()), self._effect_columns.get(tier, (None, None))
        if key != known or columns is None:
            self._effect_columns[tier] = key, (columns := self.products(predictor, function))
        return columns

    @cached_property
    def _effect_columns(self) -> dict[Tier, tuple[object, Array]]:
        return {}

    def groups(self, tier: Tier) -> Groups:
        """The runs of rows that share the effects of a tier."""
        return self.subjects if tier == "subject" else self.series

    def keys(self, tier: Tier) -> Array:
        """A number for each of those runs, which rises, and is the same in other panels with the same codes."""
        return (self.rows.subject if tier == "subject" else series_keys(self.rows))[self.groups(tier).starts]

    def expanded(self, coordinates: Array) -> Array:
        """The columns of X* that belong to these coefficients."""
        column, function = np.divmod(coordinates, self.basis.size)
        return np.take(self.matrix[1], column, axis=1) * np.take(self.theta, function, axis=1)

    def fitted(self, coefficients: Array) -> Array:
        """`X* b`, for all the coefficients."""
        return np.einsum("nk,nk->n", self.matrix[1] @ coefficients.reshape(-1, self.basis.size), self.theta)

    def residuals(self, coefficients: Array) -> Array:
        """The target less `X* b`."""
        return self.target - self.fitted(coefficients)


class Panels:
    """All the subjects, a block at a time. A table that is small enough is prepared only once."""

    def __init__(self, blocks: Iterable[Rows], design: Design, moments: Moments, basis: Basis, n_rows: int) -> None:
        self.blocks, self.design, self.moments, self.basis, self.n_rows = blocks, design, moments, basis, n_rows
        self.held: list[Panel] | None = None
        self.pseudo: list[PseudoObservations] | None = None
        if n_rows * 3 * (len(design.columns) + basis.size) <= _HELD_CELLS:
            self.held = list(self)

    def __iter__(self) -> Iterator[Panel]:
        if self.held is not None:
            return iter(self.held)
        pairs = zip(self.blocks, self.pseudo or repeat(None), strict=False)
        return (Panel(rows, self.design, self.moments, self.basis, pseudo) for rows, pseudo in pairs)

    def with_pseudo(self, pseudo: Iterable[PseudoObservations]) -> "Panels":
        """The same rows, with each panel's pseudo-observations."""
        panels = copy(self)
        panels.pseudo = list(pseudo)
        if self.held is not None:
            panels.held = [panel.with_pseudo(own) for panel, own in zip(self.held, panels.pseudo, strict=True)]
        return panels

    def thinned(self, share: float) -> "Panels":
        """About this share of the panels, evenly spaced."""
        if share >= 1:
            return self
        panels = copy(self)
        panels.blocks, panels.pseudo = _Thinned(self.blocks, share), self.pseudo and list(_Thinned(self.pseudo, share))
        panels.held = self.held and list(_Thinned(self.held, share))
        return panels

    def joined(self) -> Panel:
        """All the rows as one panel."""
        pseudo = PseudoObservations(*np.hstack(self.pseudo)) if self.pseudo else None
        return Panel(Rows.joined([own.rows for own in self]), self.design, self.moments, self.basis, pseudo)


@dataclass(frozen=True)
class _Thinned:
    items: Iterable[Any]
    share: float

    def __iter__(self) -> Iterator[Any]:
        return (own for k, own in enumerate(self.items) if np.ceil((k + 1) * self.share) > np.ceil(k * self.share))
