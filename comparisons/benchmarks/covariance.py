"""Measurements of the covariance estimators."""

from pathlib import Path

import numpy as np
import pandas as pd

from ...data.tables.read import read_table
from ...inference.covariance.fit import cholesky_covariance
from ..simulate import simulate
from .plan import Plan, averages
from .speed import in_fresh_process, median_seconds, peak_gigabytes


def loss(plan: Plan) -> pd.DataFrame:
    """Entropy loss with 50 subjects and 20 times. An estimator that is ever not positive definite has no mean loss."""
    table = plan.study("covariance", None, [{"structure": "independent", "missing": 0.0}] if plan.quick else None, 50)
    losses = table[table["metric"] == "entropy_loss"]
    return pd.DataFrame(
        averages(f"{name}, {missing:.0%} missing", own.pivot(index="replicate", columns="engine", values="value"))
        for (name, missing), own in losses.groupby(["structure", "missing"], sort=False)
    )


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
