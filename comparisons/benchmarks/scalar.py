"""Measurements of the methods for a scalar response."""

import time
import warnings
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.scalar.curves import split_table
from ...data.tables.read import read_table
from ...inference.folds import assign_folds
from ...inference.linalg import one_thread
from ...inference.scalar.design import prepare
from ...inference.scalar.flars import flars
from ...inference.scalar.group_lasso import Penalised, group_lasso
from ...inference.scalar.result import ScalarFit
from ...support.arrays import Array
from ...support.errors import warn
from ..designs.real import SUGAR_FILES, sugar
from .plan import Plan, averages
from .speed import median_seconds

_SKGLM_SECONDS = 30


def selection(plan: Plan) -> pd.DataFrame:
    """Table 1 of Gertheiss et al.: 50 runs of the dense linear design, with error on 5,000 new rows."""
    table = plan.study(
        "gertheiss", ["spike_slab"] if plan.quick else None, [{"family": "gaussian", "sparse": False}], 50
    )
    scores = table.pivot(index=["engine", "replicate"], columns="metric", values="value")
    scores = scores.assign(true_kept=scores["found"], null_kept=scores["false"] / 5)
    shown = scores[["true_kept", "null_kept", "test_error"]]
    return pd.DataFrame(averages(name, shown.loc[name]) for name in table["engine"].unique())


def real(plan: Plan) -> pd.DataFrame:
    """The sugar spectra, the DTI first visits and the movement curves."""
    rows, folder = [], plan.data or Path()
    if all(map(plan.has, SUGAR_FILES)):
        y, curves = sugar(folder)
        fit = group_lasso(y, curves, progress=False)
        seconds = median_seconds(lambda: group_lasso(y, curves, progress=False), 3)
        rows.append({"case": "sugar", "seconds": seconds, "cv_ratio": fit.details["cv_ratio"]} | _skglm(y, curves, fit))
    if plan.has("dti.csv.gz"):
        table = read_table(folder / "dti.csv.gz").query("visit == 1")
        run = partial(group_lasso, table["case"], split_table(table), family="binomial", progress=False)
        rows.append({"case": "DTI", "seconds": median_seconds(run, 1), "cv_auc": run().details["cv_auc"]})
    if plan.has("flars_realda.csv.gz"):
        table = read_table(folder / "flars_realda.csv.gz")
        run = partial(flars, table["y"], split_table(table), table.filter(regex=r"^s\d+$"), max_steps=9)
        rows.append({"case": f"flars: {' '.join(run().path['entered'][:3])}", "seconds": median_seconds(run, 5)})
    return pd.DataFrame(rows)


def _skglm(y: pd.Series, curves: dict[str, pd.DataFrame], fit: ScalarFit) -> dict[str, float]:
    """skglm's time for the same folds and grid, warm-started and compiled, to the same tolerance.

    It is stopped after `_SKGLM_SECONDS`, and `skglm_share` is the share of the grid that it finished.
    """
    if find_spec("skglm") is None or fit.cv is None:
        warn("Skipped skglm, which is not installed. It is in the `dev` extra.")
        return {}
    from skglm import GroupLasso

    options: dict[str, Any] = {
        "keep": None,
        "grids": None,
        "smoothing": "auto",
        "explained": 0.99,
        "standardize": "pointwise",
        "n_basis": 30,
    }
    problem = prepare(y, curves, None, family="gaussian", **options)
    fold_of, done, seconds = assign_folds(len(y), 5, 0), 0, 0.0
    penalised = Penalised.of(problem, np.arange(len(y)), None, False)

    def solve(model: GroupLasso, z: Array, rows: Array, lam: float) -> float:
        began = time.perf_counter()
        model.set_params(alpha=lam, tol=1e-4 * lam).fit(np.asfortranarray(z[rows]), problem.y[rows])
        return time.perf_counter() - began

    with one_thread(), warnings.catch_warnings(action="ignore"):
        solve(GroupLasso(30), problem.z, fold_of > 0, 0.1)
        for fold, (phi, own) in product(range(5), fit.cv.groupby("phi")):
            model, z = GroupLasso(30, warm_start=True), problem.z / penalised.scale(phi)
            for lam in own["lam"]:
                if seconds < _SKGLM_SECONDS:
                    seconds, done = seconds + solve(model, z, fold_of != fold, lam), done + 1
    return {"skglm_seconds": seconds, "skglm_share": done / (5 * len(fit.cv))}
