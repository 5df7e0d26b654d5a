"""Structured variational Bayes: an ascent to the best model, followed by model averaging and corrections."""

from typing import get_args

from ....support.choices import FamilyName, ResidualPart
from ..variational.structured import run
from .record import Engine, stopping

ENGINE = Engine(
    "vb",
    run,
    "structured variational Bayes",
    options=stopping(max_iter=1000, tol=1e-3),
    families=get_args(FamilyName),
    residuals=get_args(ResidualPart),
    start={},
)
