"""Designs with the residuals of field studies. Each differs from `clean` in one way."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.choices import FamilyName
from ...support.errors import check_choice, check_count, check_number
from .concurrent import Simulation, random_times, respond, scaled
from .truth import Curve, Truth

EFFECTS: dict[str, Curve] = {
    "x1": lambda t: 0.4 * np.sin(2 * np.pi * t),
    "x2": scaled(0.3),
    "x3": lambda t: 0.6 * t,
}
_N_SLOPES = 8
_RHO = 0.9


def _predictors(rng: np.random.Generator, n: int, n_predictors: int) -> Array:
    return rng.standard_normal((check_count("n_predictors", n_predictors, 1), n)).T


def _own_curves(rng: np.random.Generator, unit: Array, t: Array) -> Array:
    level, shape = rng.standard_normal((2, unit[-1] + 1))[:, unit]
    return level + 0.5 * np.sqrt(2) * shape * np.cos(np.pi * t)


def _assemble(
    rng: np.random.Generator,
    subject: Array,
    t: Array,
    x: Array,
    signal: float,
    sigma: float = 1.0,
    extra: Array | float = 0.0,
    noise_scale: Array | float = 1.0,
    day: Array | None = None,
    *,
    family: FamilyName,
    own: float = 1.0,
) -> Simulation:
    """Add up the effects, `own` times the subjects' curves, `extra`, and noise of SD `sigma * noise_scale`."""
    signal = check_number("signal", signal, closed=True)
    columns = {f"x{k}": column for k, column in enumerate(x.T, 1)}
    functions = {name: scaled(signal, curve) for name, curve in EFFECTS.items() if signal and name in columns}
    eta = (
        own * _own_curves(rng, subject, t) + extra + sum(columns[name] * curve(t) for name, curve in functions.items())
    )
    y = respond(rng, family, eta, sigma * noise_scale * rng.standard_normal(len(t)), sigma * noise_scale)
    ids = {"id": subject + 1} | ({} if day is None else {"day": day + 1})
    data = pd.concat([pd.DataFrame(ids | {"t": t, "y": y}), pd.DataFrame(x, columns=list(columns), copy=False)], axis=1)
    return Simulation(
        data, Truth(functions, list(columns), sigma), id="id" if day is None else ("id", "day"), family=family
    )


def clean(
    rng: np.random.Generator,
    n_subjects: int = 60,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 30,
    signal: float = 1.0,
    family: FamilyName = "gaussian",
) -> Simulation:
    """White predictors, a level and a curve for each subject, and white noise."""
    subject, t = random_times(rng, n_subjects, n_rows)
    return _assemble(rng, subject, t, _predictors(rng, len(t), n_predictors), signal, family=family)


def slopes(
    rng: np.random.Generator,
    n_subjects: int = 60,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 60,
    signal: float = 1.0,
    family: FamilyName = "gaussian",
) -> Simulation:
    """Subjects differ in their slopes on the first eight predictors, of which five have no common effect."""
    subject, t = random_times(rng, n_subjects, n_rows)
    x = _predictors(rng, len(t), n_predictors)
    own = 0.35 * rng.standard_normal((n_subjects, min(n_predictors, _N_SLOPES)))
    return _assemble(rng, subject, t, x, signal, 0.7, (own[subject] * x[:, :_N_SLOPES]).sum(axis=1), family=family)


def nested(
    rng: np.random.Generator,
    n_subjects: int = 50,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 6,
    signal: float = 1.0,
    n_days: int = 10,
    family: FamilyName = "gaussian",
) -> Simulation:
    """Days within subjects. Each day has `n_rows` rows, a curve of its own, and its own level of each predictor."""
    series, t = random_times(rng, n_subjects * check_count("n_days", n_days, 1), n_rows)
    subject, day = np.divmod(series, n_days)
    x = 0.6 * _predictors(rng, len(t), n_predictors)
    x += 0.6 * _predictors(rng, n_subjects * n_days, n_predictors)[series]
    x += 0.5 * _predictors(rng, n_subjects, n_predictors)[subject]
    return _assemble(rng, subject, t, x, signal, 0.7, 0.8 * _own_curves(rng, series, t), day=day, family=family)


def serial(
    rng: np.random.Generator,
    n_subjects: int = 40,
    n_predictors: int = 20,
    n_rows: int = 144,
    signal: float = 1.0,
    family: FamilyName = "gaussian",
) -> Simulation:
    """An even grid, on which the predictors and a part of the residual are AR(1) from row to row."""
    n_rows = check_count("n_rows", n_rows, 2)
    paths = rng.standard_normal((1 + check_count("n_predictors", n_predictors, 1), n_subjects, n_rows))
    for row in range(1, n_rows):
        paths[..., row] = _RHO * paths[..., row - 1] + np.sqrt(1 - _RHO**2) * paths[..., row]
    columns = paths.reshape(len(paths), -1).T
    subject, t = np.repeat(np.arange(n_subjects), n_rows), np.tile(np.linspace(0, 1, n_rows), n_subjects)
    return _assemble(rng, subject, t, columns[:, 1:], signal, 0.3, columns[:, 0], family=family)


def spread(
    rng: np.random.Generator,
    n_subjects: int = 60,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 30,
    signal: float = 1.0,
    family: FamilyName = "gaussian",
) -> Simulation:
    """Noise that grows over time and differs by subject. The noisier subjects also have the wider predictors."""
    subject, t = random_times(rng, n_subjects, n_rows)
    scale = np.exp(0.6 * rng.standard_normal(n_subjects))[subject]
    x = _predictors(rng, len(t), n_predictors) * scale[:, None] ** 0.8
    return _assemble(rng, subject, t, x, signal, noise_scale=scale * np.exp(1.2 * (t - 0.5)), family=family)


def outliers(
    rng: np.random.Generator,
    n_subjects: int = 60,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 30,
    signal: float = 1.0,
    family: FamilyName = "gaussian",
) -> Simulation:
    """Each row has a chance of 1% to gain noise of SD 30. The family says only how to fit the data."""
    check_choice("family for the outliers design:", family, ("gaussian", "student"))
    subject, t = random_times(rng, n_subjects, n_rows)
    gross = 30 * rng.standard_normal(len(t)) * (rng.random(len(t)) < 0.01)
    sim = _assemble(rng, subject, t, _predictors(rng, len(t), n_predictors), signal, extra=gross, family="gaussian")
    return replace(sim, family=family)


def binary(
    rng: np.random.Generator,
    n_subjects: int = 100,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 40,
    signal: float = 1.0,
    odds: float = float(np.exp(-1)),
    family: FamilyName = "binomial",
) -> Simulation:
    """A binary response. `odds` are those of an event for a typical subject, with every predictor at zero."""
    subject, t = random_times(rng, n_subjects, n_rows)
    x, intercept = _predictors(rng, len(t), n_predictors), np.log(check_number("odds", odds))
    return _assemble(rng, subject, t, x, signal, extra=intercept, family=family)


def counts(
    rng: np.random.Generator,
    n_subjects: int = 60,
    n_predictors: int = 20,
    n_rows: int | tuple[int, int] = 30,
    signal: float = 1.0,
    family: FamilyName = "poisson",
) -> Simulation:
    """Counts, with smaller curves for the subjects."""
    subject, t = random_times(rng, n_subjects, n_rows)
    return _assemble(rng, subject, t, _predictors(rng, len(t), n_predictors), signal, family=family, own=0.6)


overdispersed = partial(counts, family="negative_binomial")
