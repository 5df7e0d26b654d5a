"""Columns for the engine that depend on neither a predictor's origin nor a factor's reference level.

A prior that shrinks x:z toward zero asks what x does at z = 0, and one on a factor's columns favours its reference
level. So a product is taken about typical values, and a factor's columns give way to contrasts that only the data
define. Each term and those below it span what they did, so the coefficients can be reported in the formula's coding.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...support.arrays import Array, group_sums


class Recodable(NamedTuple):
    """A term, by the places of columns in `Rows.values`.

    Attributes:
        lower: The columns of the terms that are products of some of its factors.
        centred: (N, w) its own, with the factors taken about their typical values.
        groups: Sets of its columns, counted from 0, that differ only in the levels of factors.
    """

    own: Array
    lower: Array
    centred: Array
    groups: list[Array]


@dataclass(frozen=True)
class Recoding:
    """Column `target` of the engine has `weight` times the formula's column `source`, where 0 stands for a constant.

    Attributes:
        mixed: The columns that are contrasts of several levels, and so no longer what their names say.
        sd: (1 + P,) that of each of the formula's columns.
        binary: (1 + P,) whether it holds only 0 and 1.
    """

    source: Array
    target: Array
    weight: Array
    mixed: Array
    sd: Array
    binary: Array

    @cached_property
    def changed(self) -> Array:
        """The columns that differ from the formula's."""
        return np.unique(self.target)

    @cached_property
    def _matrix(self) -> sparse.csc_array:
        same = np.delete(np.arange(len(self.sd)), self.changed)
        places = np.append(self.source, same), np.append(self.target, same)
        return sparse.csc_array((np.append(self.weight, np.ones(len(same))), places))

    def sources(self, column: int) -> list[tuple[int, float]]:
        """The formula's columns that make up one of the engine's, with their weights."""
        own = slice(*self._matrix.indptr[column : column + 2])
        return list(zip(self._matrix.indices[own].tolist(), self._matrix.data[own].tolist(), strict=True))

    def apply(self, values: Array) -> None:
        """Recode `Rows.values` in place."""
        used = np.unique(self.source)
        values[:, self.changed] = np.where(used > 0, values[:, used], 1.0) @ self._matrix[:, self.changed][used]

    def undone(self, values: Array, rounded: bool = True) -> Array:
        """Recoded `Rows.values` in the formula's coding. A 0/1 column is `rounded`, so that its ties are exact."""
        result = splu(self._matrix).solve(np.vstack([np.ones(len(values)), values.T[1:]]), "T").T
        return np.column_stack([values[:, 0], np.where(self.binary & rounded, result.round(), result)[:, 1:]])


def learn_recoding(values: Array, subject: Array, terms: Iterable[Recodable]) -> Recoding | None:
    """From the rows in the formula's coding. None if there is nothing to change."""
    entries, mixed = [], []
    for own, lower, centred, groups in terms:
        shift = _exact_regression(values[:, lower], centred - values[:, own])
        if shift is None:  # the formula lacks a term below this one, so the origin is a part of the model
            shift, centred = np.zeros((1 + len(lower), len(own))), values[:, own]
        weights = np.vstack([shift, np.eye(len(own))])
        for group in groups:
            if len(group) > 1 and (turn := _contrasts(centred[:, group], subject)) is not None:
                weights[:, group] = weights[:, group] @ turn
                mixed += own[group].tolist()
        if shift.any() or np.isin(own, mixed).any():
            row, column = np.nonzero(weights)
            entries.append((np.concatenate([[0], lower, own])[row], own[column], weights[row, column]))
    if not entries:
        return None
    binary = np.array([((column == 0) | (column == 1)).all() for column in values.T])
    source, target, weight = map(np.concatenate, zip(*entries, strict=True))
    return Recoding(source, target, weight, np.array(mixed, dtype=int), values.std(axis=0, ddof=1), binary)


def _exact_regression(x: Array, y: Array) -> Array | None:
    """The coefficients (1 + p, w) of a constant and x, if these leave nothing of y."""
    centre, scale = x.mean(axis=0), x.std(axis=0)
    design = np.column_stack([np.ones(len(x)), (x - centre) / scale])
    fitted = np.linalg.lstsq(design, y)[0]
    if np.abs(y - design @ fitted).max() > 1e-7 * np.abs(y).max():
        return None
    fitted *= np.abs(fitted) > 1e-13 * np.abs(y).max(axis=0)
    return np.vstack([fitted[0] - centre / scale @ fitted[1:], fitted[1:] / scale[:, None]])


def _contrasts(x: Array, subject: Array) -> Array | None:
    """The map to columns that are uncorrelated both overall and between subjects. None if they are collinear."""
    sd, counts = x.std(axis=0), np.bincount(subject)
    if not sd.all():
        return None
    x = (x - x.mean(axis=0)) / sd
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    if variances[0] < 1e-9:
        return None
    whiten = axes / np.sqrt(variances)
    between = group_sums(x, subject, len(counts)) @ whiten / np.sqrt(counts)[:, None]
    return whiten @ np.linalg.eigh(between.T @ between)[1] / sd[:, None]
