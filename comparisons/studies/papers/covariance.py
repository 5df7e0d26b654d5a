"""The loss of covariance estimators, by true structure and share of missing rows."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from ....inference.covariance.baselines import grid_covariance
from ....inference.covariance.fit import cholesky_covariance
from ....inference.covariance.result import CovarianceFit
from ....support.arrays import Array
from ....support.choices import GridMethod
from ...designs.covariance import STRUCTURES, CovarianceSimulation, entropy_loss
from ...simulate import simulate
from ..protocol import Protocol, Runner, Scores

_ON_GRID: tuple[GridMethod, ...] = ("banded-cholesky", "tapered", "sample")


def loss(quick: bool) -> Protocol:
    """The study of each estimator's entropy and Frobenius loss, on complete rows and with 30% missing."""
    engines: dict[str, Runner] = {
        "cholesky": _cholesky,
        "l2_banded": partial(_cholesky, banding="l2"),
        "polynomial": partial(_cholesky, basis="polynomial", degree=3),
        **{name: partial(_on_grid, name) for name in _ON_GRID},
    }
    return Protocol(
        name="covariance",
        title="Covariance estimators",
        design=partial(simulate, "covariance"),
        cases=[{"structure": name, "missing": missing} for missing in (0.0, 0.3) for name in STRUCTURES],
        engines=engines | ({"ledoit_wolf": _ledoit_wolf} if find_spec("sklearn") else {}),
        score=_score,
        replicates=10 if quick else 100,
        headline=("entropy_loss", "frobenius_loss", "positive_definite", "seconds"),
        figures="loss",
    )


def _cholesky(sim: CovarianceSimulation, seed: int, **arguments: Any) -> CovarianceFit:
    return cholesky_covariance(sim.data, "y", "t", domain=(sim.times[0], sim.times[-1]), seed=seed, **arguments)


def _on_grid(method: GridMethod, sim: CovarianceSimulation, seed: int) -> Array:
    return grid_covariance(sim.data, "y", "t", method=method, seed=seed).to_numpy()


def _ledoit_wolf(sim: CovarianceSimulation, seed: int) -> Array | None:
    from sklearn.covariance import ledoit_wolf

    table = sim.data.pivot(index="id", columns="t", values="y").to_numpy()
    return None if np.isnan(table).any() else ledoit_wolf(table)[0]


def _score(sim: CovarianceSimulation, result: object) -> Scores:
    """An engine gives a matrix at `sim.times`, or a fit that can."""
    estimate = np.asarray(result.covariance(sim.times) if hasattr(result, "covariance") else result, dtype=float)
    truth = sim.truth.to_numpy()
    entropy, frobenius = entropy_loss(estimate, truth), np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    return Scores().add({"entropy_loss": entropy, "frobenius_loss": frobenius, "positive_definite": entropy < np.inf})
