"""Designs in which x3 acts through a curve or with a delay. Each differs from `base` in that alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import FamilyName
from ...support.errors import check_choice, check_count, check_number
from .concurrent import Simulation, random_times, respond, scaled
from .field import EFFECTS
from .truth import Truth

_LAGS = np.arange(1, 8)
# The weights of the delayed effect on the last seven rows.
LAG_WEIGHTS = _LAGS * np.exp(-_LAGS / 3) / (_LAGS @ np.exp(-_LAGS / 3))


def _autoregressive(rng: np.random.Generator, shape: tuple[int, ...], *correlations: float) -> Array:
    """Standard normals that are AR(1) along each axis, with its correlation."""
    values = rng.standard_normal(shape)
    for axis, rho in enumerate(correlations):
        along = np.moveaxis(values, axis, 0)
        for k in range(1, len(along) if rho else 0):
            along[k] = rho * along[k - 1] + np.sqrt(1 - rho**2) * along[k]
    return values


def _design(
    term: str | None, added: Callable[[Array], Array], recorded: Callable[[Array], Array] = np.array
) -> Callable[..., Simulation]:
    """`added` is what x3 (subjects, 7 + rows) adds to the rows, through `term`. Its first seven are not recorded."""

    def draw(
        rng: np.random.Generator,
        n_subjects: int = 60,
        n_predictors: int = 12,
        n_rows: int = 30,
        signal: float = 1.0,
        even: bool = False,
        family: FamilyName = "gaussian",
    ) -> Simulation:
        count, signal = check_count("n_predictors", n_predictors, 3), check_number("signal", signal, closed=True)
        check_choice("even", even, (True, False))
        subject, t = random_times(rng, n_subjects, check_count("n_rows", n_rows, 2))
        t = np.tile(np.linspace(0, 1, n_rows), n_subjects) if even else t
        x = 0.85 * _autoregressive(rng, (count, n_subjects, len(_LAGS) + n_rows), 0.6, 0.0, 0.5)
        x += 0.5 * _autoregressive(rng, (count, n_subjects, 1), 0.6)
        columns = {f"x{k}": own[:, len(_LAGS) :].ravel() for k, own in enumerate(x, 1)}
        curves = zip(("x1", "x5", "x9"), EFFECTS.values(), strict=True)
        functions = {name: scaled(signal, curve) for name, curve in curves if signal and name in columns}
        level, shape = rng.standard_normal((2, n_subjects))[:, subject]
        eta = level + 0.7 * shape * np.cos(np.pi * t) + signal * added(x[2])[:, -n_rows:].ravel()
        eta += sum(columns[name] * curve(t) for name, curve in functions.items())
        y, columns["x3"] = respond(rng, family, eta, rng.standard_normal(len(t))), recorded(columns["x3"])
        truth = Truth(functions, list(columns))
        truth = replace(truth, shapes=(term,)) if term and signal else truth
        return Simulation(pd.DataFrame({"id": subject + 1, "t": t, "y": y} | columns), truth, family=family)

    return draw


base = _design(None, np.zeros_like)
u_shape = _design("nonlinear(x3)", lambda x: 0.35 * x**2)
saturating = _design("nonlinear(x3)", np.array, np.exp)
delayed = _design("past(x3)", lambda x: sum(weight * np.roll(x, k, axis=1) for k, weight in enumerate(LAG_WEIGHTS, 1)))
