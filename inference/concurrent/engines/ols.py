"""Least squares on the spline basis, with no prior, no selection and no components."""

from ..least_squares import run
from .record import PREWHITEN, Engine

ENGINE = Engine("ols", run, "least squares", options={"prewhiten": PREWHITEN}, residuals=(), start={}, bayesian=False)
