"""Simulation designs for the concurrent model."""

from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
import pandas as pd

from ...models.families.catalogue import FAMILIES
from ...models.families.family import Observed
from ...support.arrays import Array
from ...support.choices import FamilyName
from ...support.errors import check_choice, check_count, check_number
from ...support.inputs import Id
from .truth import Curve, Truth

ErrorLaw = Literal["normal", "heavy"]
# Student's squared scale and degrees of freedom, and the negative binomial's dispersion.
_SHAPES = {"student": (1.0, 4.0), "negative_binomial": (0.5,)}


@dataclass(frozen=True)
class Simulation:
    """Data for the concurrent model, with their truth.

    `flcm.fit(sim.formula, sim.data, sim.id, family=sim.family)` fits them.

    Attributes:
        data: A long table with a row for each subject and time.
        truth: The true coefficient functions and noise.
        formula: The formula that offers every predictor.
        id: The column that names the subject, or that and the day's.
        family: The family with which to fit them.
    """

    data: pd.DataFrame = field(repr=False)
    truth: Truth = field(repr=False)
    formula: str = "y ~ . | t"
    id: Id = "id"
    family: FamilyName = "gaussian"


def _sine(t: Array) -> Array:
    return np.sin(2 * np.pi * t)


def _cosine(t: Array) -> Array:
    return np.cos(2 * np.pi * t)


def scaled(size: float, curve: Curve = np.ones_like) -> Curve:
    """A multiple of a curve, by default of the constant 1."""
    return lambda t: size * curve(t)


def smooth_curves(rng: np.random.Generator, subject: Array, u: Array, count: int) -> Array:
    """Draw (N, count) values of subjects' curves of unit variance at `u` in [0, 1]: a level, a sine and a cosine."""
    shapes = np.ones_like(u), np.sqrt(2) * _sine(u), np.sqrt(2) * _cosine(u)
    draws = rng.standard_normal((3, subject.max() + 1, count)) / np.sqrt(3)
    return np.asarray(sum(draw[subject] * shape[:, None] for draw, shape in zip(draws, shapes, strict=True)))


def random_times(rng: np.random.Generator, n_subjects: int, n_rows: int | tuple[int, int]) -> tuple[Array, Array]:
    """Each row's subject, and its uniform time on [0, 1], sorted by both."""
    low, high = (check_count("n_rows", end, 1) for end in np.broadcast_to(n_rows, 2))
    counts = rng.integers(low, check_count("The most n_rows", high, low) + 1, n_subjects)
    subject = np.repeat(np.arange(n_subjects), counts)
    t = rng.random(len(subject))
    return subject, t[np.lexsort((t, subject))]


def respond(
    rng: np.random.Generator, family: FamilyName, eta: Array, noise: Array, scale: Array | float = 1.0
) -> Array:
    """Responses around `eta`, to which a Gaussian one adds `noise`. Student's t has this scale."""
    check_choice("family", family, FAMILIES)
    if FAMILIES[family].exact:
        return eta + noise
    ones = np.ones(len(eta))
    own = FAMILIES[family].parameters
    typical = [] if callable(own) else [parameter.value(parameter.centre) for parameter in own]
    return FAMILIES[family].draw(Observed(eta, ones, ones / scale**2), eta, np.array(_SHAPES.get(family, typical)), rng)


def _noise(rng: np.random.Generator, subject: Array, t: Array, errors: ErrorLaw) -> Array:
    """Unit variance. "heavy" errors have correlation exp(-lag / 0.1), driven by t innovations on 3 degrees."""
    check_choice("errors", errors, get_args(ErrorLaw))
    if errors == "normal":
        return rng.standard_normal(len(t))
    noise = rng.standard_t(3, len(t)) / np.sqrt(3)
    for row in np.flatnonzero(np.diff(subject) == 0) + 1:
        memory = np.exp((t[row - 1] - t[row]) / 0.1)
        noise[row] = memory * noise[row - 1] + np.sqrt(1 - memory**2) * noise[row]
    return noise


def _assemble(
    rng: np.random.Generator,
    subject: Array,
    t: Array,
    x: Array,
    functions: dict[str, Curve],
    signal: float,
    errors: ErrorLaw,
    family: FamilyName,
    **hidden: Array,
) -> Simulation:
    """Add the effects, the paper's two components and noise. `hidden` terms act but are not in the table."""
    signal = check_number("signal", signal, closed=True)
    columns = {f"x{k}": column for k, column in enumerate(x.T, 1)} | hidden
    functions = {name: scaled(signal, curve) for name, curve in functions.items() if signal and name in columns}
    scores = (rng.standard_normal((subject[-1] + 1, 2)) * [3, 1])[subject]
    own, effects = (
        scores[:, 0] * _sine(t) + scores[:, 1] * _cosine(t),
        sum(columns[name] * curve(t) for name, curve in functions.items()),
    )
    y = respond(rng, family, own + effects, _noise(rng, subject, t, errors))
    data = pd.DataFrame(x, columns=list(columns)[: x.shape[1]], copy=False)
    return Simulation(
        pd.concat([pd.DataFrame({"id": subject + 1, "t": t, "y": y}), data], axis=1),
        Truth(functions, list(columns)),
        family=family,
    )


def goldsmith_schwartz(
    rng: np.random.Generator,
    n_subjects: int = 50,
    n_predictors: int = 50,
    n_rows: int | tuple[int, int] = (10, 15),
    signal: float = 1.0,
    errors: ErrorLaw = "normal",
    family: FamilyName = "gaussian",
) -> Simulation:
    """Goldsmith and Schwartz (2017), section 4: white predictors, three of which matter."""
    subject, t = random_times(rng, n_subjects, n_rows)
    x = rng.standard_normal((check_count("n_predictors", n_predictors, 1), len(t))).T
    return _assemble(rng, subject, t, x, {"x1": _sine, "x2": _cosine, "x3": np.ones_like}, signal, errors, family)


def hard(
    rng: np.random.Generator,
    n_subjects: int = 50,
    n_predictors: int = 50,
    n_rows: int | tuple[int, int] = (10, 15),
    signal: float = 1.0,
    errors: ErrorLaw = "normal",
    family: FamilyName = "gaussian",
) -> Simulation:
    """Five weak effects among predictors that are correlated with each other and over time."""
    subject, t = random_times(rng, n_subjects, n_rows)
    x = smooth_curves(rng, subject, t, check_count("n_predictors", n_predictors, 1))
    x = np.asfortranarray(x + rng.standard_normal(x.shape)) / np.sqrt(2)
    for k in range(1, n_predictors):
        x[:, k] = 0.7 * x[:, k - 1] + np.sqrt(1 - 0.7**2) * x[:, k]
    functions: dict[str, Curve] = {
        "x1": scaled(0.5, _sine),
        "x2": scaled(0.5, _cosine),
        "x11": scaled(0.3),
        "x21": lambda t: 0.6 * t - 0.1,
        "x31": lambda t: 0.7 * np.exp(-50 * (t - 0.5) ** 2),
    }
    return _assemble(rng, subject, t, x, functions, signal, errors, family)


def within_between(
    rng: np.random.Generator,
    n_subjects: int = 100,
    n_predictors: int = 10,
    n_rows: int | tuple[int, int] = (10, 15),
    signal: float = 1.0,
    errors: ErrorLaw = "normal",
    family: FamilyName = "gaussian",
) -> Simulation:
    """x1 has the effect +1 within subjects and -1 between them, so its subject mean has the coefficient -2."""
    subject, t = random_times(rng, n_subjects, n_rows)
    levels = rng.standard_normal((n_subjects, check_count("n_predictors", n_predictors, 1)))
    x = levels[subject] + rng.standard_normal((len(t), n_predictors))
    functions: dict[str, Curve] = {"x1": np.ones_like, "mean(x1)": scaled(-2.0)}
    return _assemble(rng, subject, t, x, functions, signal, errors, family, **{"mean(x1)": levels[subject, 0]})
