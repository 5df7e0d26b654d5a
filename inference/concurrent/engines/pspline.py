"""P-splines with a smoothing weight for each term (Blake and Lee 2017, sections 7 and 8)."""

import numpy as np

from ....data.smoothing import pspline_knots
from ....models.basis import Basis
from ....support.arrays import Array
from ..least_squares import run
from .record import PREWHITEN, Engine, Option


def _basis(time: Array, size: int, domain: tuple[float, float]) -> Basis:
    u = (time - domain[0]) / (domain[1] - domain[0])
    return Basis(domain, pspline_knots(u, (0.0, 1.0), size, between=True), np.eye(size))


ENGINE = Engine(
    "pspline",
    run,
    "P-splines",
    options={
        "penalty": Option("difference", choices=("difference", "osullivan")),
        "order": Option(2, at_least=0),
        "smoothing": Option("reml", kind=object),  # checked against the terms, once they are known
        "prewhiten": PREWHITEN,
    },
    residuals=(),
    start={},
    bayesian=False,
    basis=_basis,
    n_basis=15,
)
