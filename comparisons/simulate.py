"""`flcm.simulate`: data sets with known truth."""

from collections.abc import Callable
from inspect import signature
from typing import Literal, overload

import numpy as np

from ..support.choices import DesignName, FieldDesign, ShapeDesign
from ..support.errors import check_choice, check_count, check_names
from .designs import field, shapes
from .designs.ambulatory import synthetic_ambulatory
from .designs.concurrent import Simulation, goldsmith_schwartz, hard, within_between
from .designs.covariance import CovarianceSimulation, covariance
from .designs.scalar import ScalarSimulation, gertheiss, gertheiss_toy

ConcurrentDesign = Literal[
    "goldsmith-schwartz", "hard", "within-between", FieldDesign, ShapeDesign, "synthetic-ambulatory"
]
ScalarDesign = Literal["gertheiss", "gertheiss-toy"]
Simulated = Simulation | ScalarSimulation | CovarianceSimulation

DESIGNS: dict[DesignName, Callable[..., Simulated]] = {
    "goldsmith-schwartz": goldsmith_schwartz,
    "hard": hard,
    "within-between": within_between,
    "clean": field.clean,
    "slopes": field.slopes,
    "nested": field.nested,
    "serial": field.serial,
    "spread": field.spread,
    "outliers": field.outliers,
    "binary": field.binary,
    "counts": field.counts,
    "overdispersed": field.overdispersed,
    "base": shapes.base,
    "u-shape": shapes.u_shape,
    "saturating": shapes.saturating,
    "delayed": shapes.delayed,
    "synthetic-ambulatory": synthetic_ambulatory,
    "gertheiss": gertheiss,
    "gertheiss-toy": gertheiss_toy,
    "covariance": covariance,
}


@overload
def simulate(
    design: ConcurrentDesign = ..., n_subjects: int | None = ..., seed: int | None = ..., **options: object
) -> Simulation: ...
@overload
def simulate(
    design: ScalarDesign, n_subjects: int | None = ..., seed: int | None = ..., **options: object
) -> ScalarSimulation: ...
@overload
def simulate(
    design: Literal["covariance"], n_subjects: int | None = ..., seed: int | None = ..., **options: object
) -> CovarianceSimulation: ...
def simulate(
    design: DesignName = "goldsmith-schwartz", n_subjects: int | None = None, seed: int | None = 0, **options: object
) -> Simulated:
    """Draw a data set with known truth from a named design.

    Args:
        design: The design's name. docs/simulation.md describes each.
        n_subjects: The number of subjects, by default the design's own.
        seed: The seed from which the data follow. None draws a fresh one.
        **options: The design's options, such as `n_predictors`, `signal` and `family`.

    Returns:
        The data and their truth: a `ScalarSimulation` for the two "gertheiss" designs, a `CovarianceSimulation` for
        "covariance", and otherwise a `Simulation`.

    Raises:
        DataError: The design or an option is unknown, or a value is out of range.

    Examples:
        >>> sim = simulate("goldsmith-schwartz", n_subjects=20, seed=1, n_predictors=4)
        >>> list(sim.data.columns), sim.truth.selected
        (['id', 't', 'y', 'x1', 'x2', 'x3', 'x4'], ['x1', 'x2', 'x3'])
    """
    check_choice("design", design, DESIGNS)
    known = list(signature(DESIGNS[design]).parameters)[1:]
    check_names(f"option for design {design!r}:", options, known)
    if n_subjects is not None:
        options["n_subjects"] = check_count("n_subjects", n_subjects, 1)
    return DESIGNS[design](np.random.default_rng(None if seed is None else check_count("seed", seed, 0)), **options)
