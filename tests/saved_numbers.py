"""The numbers that a saved fit must give again. The release that saved it wrote them to a JSON file beside it."""

import numpy as np
from helpers import quietly


def numbers(fit, table):
    """`table` holds rows of the fit's own data: the first half is the history of the second."""
    history, new, times = table.iloc[::2], table.iloc[1::2], fit.typical_times[2::8]
    calls = {
        "inclusion": lambda: fit.inclusion,
        "coef": lambda: fit.coef(times).iloc[:, -3:],
        "robust": lambda: fit.coef(times, robust=True).iloc[:, -3:],
        "population": lambda: fit.predict_interval(new),
        "subject": lambda: fit.predict_interval(new, history),
        "residuals": lambda: fit.residuals()[["population", "fitted", "residual"]].iloc[:12],
        "residual_parts": lambda: fit.residual_parts[["sd", "share"]],
        "covariance": lambda: fit.covariance(times),
        "subject_effects": lambda: fit.subject_effects(times).iloc[:9, -3:],
        "family_parameters": lambda: [*fit.family_parameters.values(), fit.sigma],
        "loo": lambda: fit.loo(100).pointwise["elpd"],
    }
    return {name: np.asarray(quietly(call), dtype=float).ravel().tolist() for name, call in calls.items()}
