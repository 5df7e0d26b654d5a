"""Random splits of one data set's subjects into training and validation."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....data.formula.encoding import Encoder
from ....data.formula.parsing import PLAIN, Outcome, display
from ....data.neighbours import local_mean
from ....data.rows import Rows
from ....support.arrays import Array
from ....support.errors import DataError, check_count, check_grid, warn
from ....support.inputs import Id

_SIZES = (25, 50, 100, 200)
_LEAST_TRAINING = 5  # one subject for each fold


@dataclass(frozen=True, repr=False)
class Split:
    """What an engine gets: training `data`, and `validation` rows whose responses are `observed`."""

    data: pd.DataFrame
    validation: pd.DataFrame
    observed: Array
    formula: str
    id: Id
    domain: tuple[float, float]
    mean_curve: Array
    outcome: Outcome = PLAIN


@dataclass(frozen=True)
class Splitter:
    """A design that splits one data set's subjects at random.

    `table` and `rows` hold the same complete rows. `factors` has each row's level of each factor.
    """

    formula: str
    table: pd.DataFrame
    id: Id
    rows: Rows
    factors: list[Array]
    n_validation: int
    outcome: Outcome = PLAIN

    def __call__(self, seed: int, n_training: int | None = None) -> Split:
        rows, n = self.rows, len(self.rows.labels)
        train = held = np.ones(len(rows.time), bool)
        if n_training is not None:
            if not _LEAST_TRAINING <= n_training <= n - self.n_validation:
                raise DataError(f"n_training must be from {_LEAST_TRAINING} to {n - self.n_validation}.")
            rank = np.random.default_rng(seed).permutation(n)[rows.subject]
            train, held = rank < n_training, rank >= n - self.n_validation
            known = np.all([held, *(np.isin(level, level[train]) for level in self.factors)], axis=0)
            if (known != held).any():
                warn(f"{(known != held).sum()} validation rows have a level that training lacks, and were left out.")
            held = known
        trials = rows.extras.get("trials", np.ones(len(rows.time)))
        mean_curve = trials[held] * local_mean(rows.time[train], (rows.y / trials)[train, None], rows.time[held])[:, 0]
        domain = float(rows.time.min()), float(rows.time.max())
        return Split(
            data=self.table[train],
            validation=self.table[held],
            observed=rows.y[held],
            formula=self.formula,
            id=self.id,
            domain=domain,
            mean_curve=mean_curve,
            outcome=self.outcome,
        )


def split_sizes(
    n: int, sizes: int | Iterable[int] | None, n_validation: int | None, quick: bool
) -> tuple[list[int], int]:
    """Settle the training sizes and the validation size, and check that `n` subjects allow them."""
    if sizes is None:
        room = 0.8 * n if n_validation is None else n - check_count("n_validation", n_validation, 1)
        usual = _SIZES[:3:2] if quick else _SIZES
        sizes = [size for size in usual if size <= room] or [max(2 * n // 3, _LEAST_TRAINING)]
    sizes = sorted({check_count("A training size", size, _LEAST_TRAINING) for size in check_grid("sizes", sizes)})
    n_validation = min(350, max(n - sizes[-1], 1)) if n_validation is None else n_validation
    if sizes[-1] + check_count("n_validation", n_validation, 1) > n:
        raise DataError(
            f"The data have {n} subjects, too few for {sizes[-1]} in training and {n_validation} in validation. "
            "Lower sizes or n_validation."
        )
    return sizes, n_validation


def factor_levels(encoder: Encoder, rows: Rows) -> list[Array]:
    """For each factor that is a term, each row's level as a number, with 0 for the first level."""
    places = [
        [1 + encoder.columns.index(column) for column in encoder.terms.get(display(factor), ())]
        for factor in encoder.levels
    ]
    return [rows.values[:, place] @ np.arange(1, len(place) + 1) for place in places if place]
