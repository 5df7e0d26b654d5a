"""A synthetic stand-in for the Masked Hypertension Study, whose data are not public.

Only the shape follows Goldsmith and Schwartz (2017), section 5. Every distribution and effect here is invented.
"""

import numpy as np
import pandas as pd

from ...support.arrays import Array
from .concurrent import Simulation, smooth_curves
from .truth import Curve, Truth

_DAY = (10.0, 22.0)
_RATINGS = ("excited", "frustrated", "happy", "tired", "angry", "anxious", "exertion", "pain")
_SHARES = {
    "alcohol": 0.05,
    "caffeine": 0.15,
    "relaxing": 0.25,
    "working": 0.4,
    "chores": 0.1,
    "commuting": 0.1,
    "exercising": 0.05,
    "meal": 0.1,
    "sitting": 0.6,
    "moving": 0.15,
    "standing": 0.25,
    "at_work": 0.45,
    "at_home": 0.35,
    "elsewhere": 0.2,
}
_NOISE_SD, _RESIDUAL_SD = 9.0, 6.5
_EXPLAINED = np.array([0.85, 0.12, 0.02, 0.01])


def _clinic(hour: Array) -> Array:
    return 0.7 - 0.2 * ((hour - _DAY[0]) / np.ptp(_DAY)) ** 3


def synthetic_ambulatory(rng: np.random.Generator, n_subjects: int = 563) -> Simulation:
    """Systolic pressure at 10 to 25 readings 28 minutes apart, with 32 predictors of which three matter."""
    slots = rng.random((n_subjects, 25)).argsort(axis=1) < rng.integers(10, 26, (n_subjects, 1))
    subject, slot = np.nonzero(slots)
    hour = _DAY[0] + (slot + rng.random(n_subjects)[subject]) * 28 / 60
    u = (hour - _DAY[0]) / np.ptp(_DAY)

    def latent(count: int, shared: float) -> Array:
        """Draw (count, N) values of unit variance, half smooth within a subject, with correlation `shared`."""
        values = (smooth_curves(rng, subject, u, count + 1) + rng.standard_normal((len(u), count + 1))).T / np.sqrt(2)
        return np.sqrt(1 - shared) * values[1:] + np.sqrt(shared) * values[0]

    columns = dict(zip(_RATINGS, latent(len(_RATINGS), 0.2), strict=True))
    for (name, share), values in zip(_SHARES.items(), latent(len(_SHARES), 0.0), strict=True):
        columns[name] = (values > np.quantile(values, 1 - share)).astype(int)
    columns |= {f"activity_{minute}": values for minute, values in enumerate(latent(5, 0.6), 1)}
    z = rng.standard_normal((5, n_subjects))[:, subject]
    columns |= {
        "clinic_sbp": 116 + 12 * z[0],
        "clinic_dbp": 75 + 8 * (0.7 * z[0] + 0.7 * z[1]),
        "age": 45 + 10 * (0.25 * z[0] + 0.97 * z[2]),
        "bmi": 27 + 5 * (0.3 * z[0] + 0.95 * z[3]),
        "female": (z[4] - 0.3 * z[0] > -0.2).astype(int),
    }
    functions: dict[str, Curve] = {
        "clinic_sbp": _clinic,
        "standing": lambda t: np.full_like(t, 2.0),
        "activity_1": lambda t: np.full_like(t, 0.7),
    }
    shapes = np.cos(np.pi * np.arange(4)[:, None] * u) * np.sqrt([[1], [2], [2], [2]])
    scores = _RESIDUAL_SD * np.sqrt(_EXPLAINED)[:, None] * rng.standard_normal((4, n_subjects))[:, subject]
    y = 123 - 116 * _clinic(hour) + sum(columns[name] * curve(hour) for name, curve in functions.items())
    y += (scores * shapes).sum(axis=0) + _NOISE_SD * rng.standard_normal(len(u))
    data = pd.DataFrame({"id": subject + 1, "hour": hour, "synthetic_sbp": y} | columns)
    return Simulation(data, Truth(functions, list(columns), _NOISE_SD, _DAY), "synthetic_sbp ~ . | hour")
