"""A tiny study with every part of the residual, and its covariance written out whole."""

from dataclasses import replace

import numpy as np
import pandas as pd
from helpers import quietly
from scipy.special import expit

import flcm

EVERY_PART = ["components", "slopes", "serial", "spread"]


def diary(seed=0, n_subjects=6, n_days=3, most_rows=7):
    """Uneven days with tied times and single rows, in shuffled order."""
    rng = np.random.default_rng(seed)
    series = np.repeat(np.arange(n_subjects * n_days), rng.integers(1, most_rows + 1, n_subjects * n_days))
    subject, day = np.divmod(series, n_days)
    t, (x, z, noise) = rng.integers(0, 21, len(series)) / 2, rng.normal(size=(3, len(series)))
    x += rng.normal(size=n_subjects)[subject]
    y = rng.normal(size=n_subjects)[subject] + x * rng.normal(1, 0.5, n_subjects)[subject] + np.sin(t) + 0.5 * noise
    table = pd.DataFrame(
        {"id": subject, "day": day, "t": t, "x": x, "z": z, "y": 3 * y + 0.5 * rng.normal(size=len(series))[series]}
    )
    return table.sample(frac=1, random_state=seed, ignore_index=True)


def rich_fit(data=None, **arguments):
    arguments = {
        "residual": EVERY_PART,
        "n_basis": 5,
        "n_components": 2,
        "domain": (0, 10),
        "between": False,
    } | arguments
    return quietly(flcm.fit, "y ~ x + z | t", diary() if data is None else data, ["id", "day"], **arguments)


def at_random_values(fit, seed=0):
    """The fit with every variance far from zero, so that no part can hide."""
    rng, estimate = np.random.default_rng(seed), fit.model.estimate
    shared = estimate.parts.centre + rng.uniform(-1, 0.5, len(estimate.parts.parameters))
    values = estimate.variances._replace(shared=shared, subjects=rng.normal(0, 0.5, len(estimate.variances.subjects)))
    root = rng.normal(0, 0.1, (fit.n_basis, estimate.n_components))
    return replace(
        fit, model=replace(fit.model, estimate=replace(estimate, variances=values, residual_cov=root @ root.T))
    )


def dense_parts(problem, parts, values, rows=None, moments=None):
    """Each part's covariance over sigma^2, from the formulas of docs/residuals.md."""
    rows, moments = rows or problem.rows, moments or problem.moments
    shapes = problem.basis.ordered_by_roughness()(rows.time)
    w, order = problem.design.deviations(rows, moments), np.arange(problem.basis.size)
    subject = rows.subject[:, None] == rows.subject
    day = subject if rows.day is None else subject & (rows.day[:, None] == rows.day)

    def curves(last):
        return shapes * ((order > 0) & (order <= last)) * (2 / np.maximum(order, 2)) ** 2 @ shapes.T

    kernels = {"level": subject, "curve": subject * curves(99), "slope": subject, "slope curve": subject * curves(9)}
    kernels |= {"day level": day, "day curve": day * curves(5)}
    result, serial = {}, {}
    log_variance = values.subjects[rows.subject] if parts.scales else np.zeros(len(rows.time))
    for parameter, value in zip(parts.parameters, values.shared, strict=True):
        kind, column = parameter.name, parameter.column
        if kind in kernels:
            result[kind, column] = np.exp(value) * kernels[kind] * np.outer(w[:, column], w[:, column])
        elif kind == "spread":
            log_variance = log_variance + value * shapes[:, column]
        else:
            serial[kind] = value
    sd, share = np.exp(log_variance / 2), expit(serial.get("serial share", -np.inf))
    lags = np.abs(rows.time[:, None] - rows.time) / problem.basis.length / np.exp(serial.get("serial range", 0.0))
    return result | {"serial": share * day * np.exp(-lags) * np.outer(sd, sd), "noise": (1 - share) * np.diag(sd**2)}


def dense_covariance(fit, rows=None, moments=None, values=None):
    """That of the standardised residuals, with the components."""
    estimate, rows = fit.model.estimate, rows or fit.rows
    parts, theta = (
        dense_parts(fit.problem, estimate.parts, values or estimate.variances, rows, moments),
        fit.model.basis(rows.time),
    )
    return estimate.noise_variance * sum(parts.values()) + theta @ estimate.residual_cov @ theta.T * (
        rows.subject[:, None] == rows.subject
    )


def places(parts, *names):
    return [place for place, parameter in enumerate(parts.parameters) if parameter.name in names]
