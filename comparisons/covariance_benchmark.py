"""Measurements of the covariance estimators."""

import warnings
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from ..data.errors import FlcmWarning
from ..data.read import read_table
from ..inference.covariance.baselines import grid_covariance
from ..inference.covariance.fit import cholesky_covariance
from .covariance_designs import STRUCTURES, entropy_loss
from .plan import Plan
from .simulate import simulate
from .speed import in_fresh_process, median_seconds, peak_gigabytes


def loss(plan: Plan) -> pd.DataFrame:
    """Entropy loss with 50 subjects and 20 times. An estimator that is ever not positive definite has no mean loss."""
    cases = list(product((0.0, 0.3), STRUCTURES))[: 1 if plan.quick else None]
    return pd.DataFrame(
        plan.averaged(f"{name}, {missing:.0%} missing", _replicate, [(name, missing, seed) for seed in plan.seeds(50)])
        for missing, name in cases
    )


def _replicate(structure: str, missing: float, seed: int) -> dict[str, float]:
    sim = simulate("covariance", seed=seed, structure=structure, missing=missing)
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        options: dict[str, dict] = {
            "cholesky": {},
            "l2_banded": {"banding": "l2"},
            "polynomial": {"basis": "polynomial", "degree": 3},
        }
        estimates = {
            name: cholesky_covariance(sim.data, "y", "t", **own).covariance(sim.times) for name, own in options.items()
        }
        estimates |= {
            name: grid_covariance(sim.data, "y", "t", method=name).to_numpy()
            for name in ("sample", "banded-cholesky", "tapered")
        }
    if not missing and find_spec("sklearn"):
        from sklearn.covariance import ledoit_wolf

        estimates["ledoit_wolf"] = ledoit_wolf(sim.data["y"].to_numpy().reshape(50, 20))[0]
    return {name: entropy_loss(estimate, sim.truth.to_numpy()) for name, estimate in estimates.items()}


def scale(plan: Plan) -> pd.DataFrame:
    """Time and memory on irregular times, and the held-out log-likelihood of each calf of cattle group A."""
    sizes = (50,) if plan.quick else (250, 1000, 4000)
    rows = [{"case": f"{n:,} subjects of 20 times"} | in_fresh_process(_timed, n, plan.seed) for n in sizes]
    if plan.has("cattle.csv"):
        rows.append({"case": "cattle A, held-out log-likelihood"} | cattle((plan.data or Path()) / "cattle.csv"))
    return pd.DataFrame(rows)


def _timed(n_subjects: int, seed: int) -> dict[str, float]:
    data = simulate("covariance", n_subjects, seed, irregular=True).data
    return {"seconds": median_seconds(lambda: cholesky_covariance(data, "y", "t"), 1), "peak_gb": peak_gigabytes()}


def cattle(path: Path) -> dict[str, float]:
    """The mean over calves, each left out in turn."""
    from scipy.stats import multivariate_normal

    table = read_table(path, "animal").query("trt == 'A'")
    wide, scores = table.pivot(index="animal", columns="day", values="weight"), []
    for calf, own in table.groupby("animal"):
        fit, rest = cholesky_covariance(table[table["animal"] != calf], "weight", "day", "animal"), wide.drop(calf)
        scores.append(
            (fit.log_likelihood(own).item(), multivariate_normal.logpdf(wide.loc[calf], rest.mean(), rest.cov()))
        )
    return dict(zip(("cholesky", "sample"), np.mean(scores, axis=0).tolist(), strict=True))
