"""The weights to try for each stage, and their choice by cross-validation over subjects."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from ...models.covariance.surface import Surface
from ...support.arrays import Array
from ...support.choices import Banding
from ...support.errors import DataError, check_number
from .autoregression import Normal, best_by_folds, solve
from .banding import SecondStage


def first_stages(surface: Surface, whole: Normal, penalty: float | Iterable[float] | None) -> list[tuple[float, float]]:
    """Pairs of weights to try, the smoothest first."""
    if penalty is not None:
        pair = list(penalty) if isinstance(penalty, Iterable) else [penalty] * 2
        if len(pair) != 2:
            raise DataError(f"penalty must be one number or two, not {penalty!r}.")
        return [(check_number("penalty", pair[0]), check_number("penalty", pair[1]))]
    if surface.kind == "polynomial":
        return [(1.0, 1.0)]
    information, n = whole.matrix.diagonal(), surface.n_stationary
    return list(
        product(
            information[surface.n_free : n].sum() * np.logspace(2, -8, 11),
            information[n:].sum() * np.logspace(2, -6, 9),
        )
    )


def second_stage(
    surface: Surface,
    whole: Normal,
    folds: list[Normal],
    weights: tuple[float, float],
    lags: Array,
    banding: Banding | None,
    band: float | None,
    band_penalty: float | None,
    monotone: bool | float,
) -> tuple[SecondStage, dict[str, float]]:
    """Choose the band with its weight, then the hinge's weight, holding the first stage's."""
    power, chosen = 2 if banding == "l2" else 1, {}
    stage = SecondStage(
        beyond=surface.beyond(1.0, lags)[:0],
        power=power,
        weight=0.0,
        rises=np.diff(surface.of_lag(lags), axis=0),
        hinge=0.0,
    )
    # One coefficient of one lag has about this much information, which sets the scale of the weights.
    information = whole.squares

    def fit(normal: Normal, candidate: tuple[float, SecondStage]) -> Array:
        return solve(surface, normal, weights, candidate[1])

    if banding:
        bands = (
            [band]
            if band is not None
            else [0.0, *lags[np.unique(np.geomspace(1, len(lags), 8).round().astype(int)) - 1]]
        )
        sizes = information * np.logspace(3, -1, 3) if power == 2 else np.sqrt(information) * np.logspace(2, 0, 3)
        sizes = sizes if band_penalty is None else np.array([check_number("band_penalty", band_penalty)])
        candidates = [
            (lag, stage._replace(beyond=surface.beyond(lag, lags), weight=size)) for lag, size in product(bands, sizes)
        ]
        lag, stage = best_by_folds(candidates, whole, folds, fit)
        chosen = {"band": lag, "band_penalty": stage.weight}
    if monotone:
        hinges = (
            np.sqrt(information) * np.logspace(3, -1, 5) if monotone is True else [check_number("monotone", monotone)]
        )
        stage = best_by_folds([(0.0, stage._replace(hinge=size)) for size in hinges], whole, folds, fit)[1]
        chosen["monotone_penalty"] = stage.hinge
    return stage, chosen
