"""Longitudinal data with a known covariance, and the loss of an estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ...support.arrays import Array
from ...support.errors import check_choice, check_count, check_number

Structure = Literal["independent", "ar1", "compound", "nonstationary"]


def _nonstationary(t: Array) -> Array:
    """A process that decorrelates ever more slowly while its SD doubles."""
    warped = 10 * np.log1p(2 * t)
    return np.outer(1 + t, 1 + t) * np.exp(-np.abs(warped[:, None] - warped) / 2)


STRUCTURES: dict[Structure, Callable[[Array], Array]] = {
    "independent": lambda t: np.eye(len(t)),
    "ar1": lambda t: 0.7 ** (19 * np.abs(t[:, None] - t)),
    "compound": lambda t: 0.5 * np.eye(len(t)) + 0.5,
    "nonstationary": _nonstationary,
}


@dataclass(frozen=True, repr=False)
class CovarianceSimulation:
    """Longitudinal data with a known covariance, from `simulate("covariance")`.

    Attributes:
        data: A long table with the columns `id, t, y`.
        times: Even times on [0, 1]. They are the subjects' times unless the design is irregular.
        truth: The true covariance at `times`.
    """

    data: pd.DataFrame
    times: Array
    truth: pd.DataFrame


def covariance(
    rng: np.random.Generator,
    n_subjects: int = 50,
    structure: Structure = "ar1",
    n_times: int = 20,
    missing: float = 0.0,
    irregular: bool = False,
) -> CovarianceSimulation:
    """Normal values of mean zero at even times on [0, 1], or at each subject's own uniform times."""
    check_choice("structure", structure, STRUCTURES)
    times, law = np.linspace(0, 1, check_count("n_times", n_times, 2)), STRUCTURES[structure]
    t = np.sort(rng.random((n_subjects, n_times))) if irregular else np.tile(times, (n_subjects, 1))
    y = np.array([np.linalg.cholesky(law(own)) @ rng.standard_normal(n_times) for own in t])
    data = pd.DataFrame({"id": np.repeat(np.arange(1, n_subjects + 1), n_times), "t": t.ravel(), "y": y.ravel()})
    kept = rng.random(len(data)) >= check_number("missing", missing, high=1.0, closed=True)
    return CovarianceSimulation(data[kept].reset_index(drop=True), times, pd.DataFrame(law(times), times, times))


def entropy_loss(estimate: Array, truth: Array) -> float:
    """tr(truth^-1 estimate) - log|truth^-1 estimate| - p; infinite for an estimate that is not positive definite."""
    root = np.linalg.inv(np.linalg.cholesky(truth))
    ratios = np.linalg.eigvalsh(root @ estimate @ root.T)
    return float(np.sum(ratios - np.log(ratios) - 1)) if ratios[0] > 0 else np.inf
