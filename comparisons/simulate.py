"""`flcm.simulate`: data sets with known truth."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from ..data.errors import check_choice, check_count, check_names
from .designs.ambulatory import synthetic_ambulatory
from .designs.concurrent import goldsmith_schwartz, hard, within_between
from .designs.covariance import covariance
from .designs.scalar import gertheiss, gertheiss_toy

DESIGNS: dict[str, Callable[..., Any]] = {
    "goldsmith-schwartz": goldsmith_schwartz,
    "hard": hard,
    "within-between": within_between,
    "synthetic-ambulatory": synthetic_ambulatory,
    "gertheiss": gertheiss,
    "gertheiss-toy": gertheiss_toy,
    "covariance": covariance,
}


def simulate(
    design: str = "goldsmith-schwartz", n_subjects: int | None = None, seed: int | None = 0, **options: Any
) -> Any:
    """Draw a data set from a named design. docs/simulation.md describes the designs and their options.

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
