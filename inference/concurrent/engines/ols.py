"""Least squares on the spline basis, with no prior, no selection and no components."""

from .algorithms.least_squares import PREWHITEN, run
from .record import Engine

ENGINE = Engine("ols", run, "least squares", options={"prewhiten": PREWHITEN}, residuals=(), start={}, bayesian=False)
