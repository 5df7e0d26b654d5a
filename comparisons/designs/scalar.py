"""The designs of Gertheiss, Maity and Staicu (2013), section 4."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import expit

from ...support.arrays import Array, trapezoid_weights
from ...support.errors import check_choice, check_number
from .truth import Curve, Truth

SimulatedFamily = Literal["gaussian", "binomial"]
GRID = np.arange(300) + 0.5


def _gamma(shape: float, peak: float, height: float, t: Array) -> Array:
    return height * (t / peak * np.exp(1 - t / peak)) ** shape


# The paper gives only the shapes: three like gamma densities, of falling size, and two like exponentials.
SHAPES: dict[str, Curve] = {
    "x1": partial(_gamma, 2, 50, 1.0),
    "x2": partial(_gamma, 4, 100, 0.7),
    "x3": partial(_gamma, 8, 160, 0.5),
    "x4": lambda t: 0.8 * np.exp(-t / 60),
    "x5": lambda t: 0.35 * np.exp(-t / 250),
}


@dataclass(frozen=True, repr=False)
class ScalarSimulation:
    """A scalar response with curves as predictors. `flcm.group_lasso(sim.y, sim.curves)` fits it.

    Attributes:
        y: The response.
        curves: Each predictor's values by name, with a row for each subject and a column for each position.
        mean: The true mean of each response.
        truth: The true coefficient functions.
    """

    y: pd.Series
    curves: dict[str, pd.DataFrame]
    mean: Array
    truth: Truth

    @property
    def data(self) -> pd.DataFrame:
        """One wide table, as `flcm scalar` reads it."""
        return pd.concat(
            [self.y, *(frame.rename(columns=f"{name}_{{:g}}".format) for name, frame in self.curves.items())], axis=1
        )


def _wave(a: Array) -> Array:
    return a[:, None] * np.sin(np.pi * GRID * (5 - a[:, None]) / 150)


@cache
def _moments() -> tuple[Array, Array]:
    """The mean and covariance of the sum in the paper's (6), by quadrature over a."""
    waves = _wave((np.arange(1000) + 0.5) / 200)
    return 5 * (waves.mean(axis=0) - np.pi), 5 * (np.cov(waves, rowvar=False, bias=True) + np.pi**2 / 3)


def _draw(
    rng: np.random.Generator,
    n: int,
    p: int,
    shapes: dict[str, Curve],
    variance: float,
    sigma: float,
    family: SimulatedFamily,
    sparse: bool,
    noise: float,
) -> ScalarSimulation:
    """The shapes are scaled together so that the linear predictor has this `variance`."""
    check_choice("family", family, get_args(SimulatedFamily))
    mean, covariance = _moments()
    unit, weights = 10 * np.sqrt(covariance.diagonal()), trapezoid_weights(GRID)
    loads = np.array([shape(GRID) * weights / unit for shape in shapes.values()])
    size = np.sqrt((variance if family == "gaussian" else 4.0) / np.vdot(loads @ covariance, loads))
    functions: dict[str, Curve] = {
        name: partial(lambda shape, t: size * shape(t), shape) for name, shape in shapes.items()
    }
    curves, eta = {}, np.zeros(n)
    for name in (f"x{j}" for j in range(1, p + 1)):
        x = (sum(_wave(rng.uniform(0, 5, n)) - rng.uniform(0, 2 * np.pi, (n, 1)) for _ in range(5)) - mean) / unit
        eta += x @ (functions.get(name, np.zeros_like)(GRID) * weights)
        if check_number("noise", noise, closed=True):
            x += noise * rng.standard_normal(x.shape)
        if sparse:
            x[rng.random(x.shape).argsort(axis=1) >= rng.integers(20, 31, (n, 1))] = np.nan
        curves[name] = pd.DataFrame(x, columns=GRID)
    y = eta + sigma * rng.standard_normal(n) if family == "gaussian" else (rng.random(n) < expit(eta)).astype(int)
    truth = Truth(functions, list(curves), sigma, (GRID[0], GRID[-1]))
    return ScalarSimulation(pd.Series(y, name="y"), curves, eta if family == "gaussian" else expit(eta), truth)


def gertheiss(
    rng: np.random.Generator,
    n_subjects: int = 300,
    family: SimulatedFamily = "gaussian",
    sparse: bool = False,
    noise: float = 0.0,
) -> ScalarSimulation:
    """Section 4.2: ten curves, of which five matter. They explain 85% of the variance, as in the sugar data."""
    return _draw(
        rng,
        n=n_subjects,
        p=10,
        shapes=SHAPES,
        variance=10 * 0.85 / 0.15,
        sigma=np.sqrt(10),
        family=family,
        sparse=sparse,
        noise=noise,
    )


def gertheiss_toy(
    rng: np.random.Generator, n_subjects: int = 300, sparse: bool = False, noise: float = 0.0
) -> ScalarSimulation:
    """Section 4.1: two curves, of which the first matters."""
    return _draw(
        rng,
        n=n_subjects,
        p=2,
        shapes={"x1": SHAPES["x1"]},
        variance=16.0,
        sigma=2.0,
        family="gaussian",
        sparse=sparse,
        noise=noise,
    )
