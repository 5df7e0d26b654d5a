"""Measurements of the methods for a scalar response."""

import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.arrays import Array
from ..data.errors import warn
from ..data.read import read_table
from ..data.scalar.curves import split_table
from ..inference.folds import assign_folds
from ..inference.linalg import one_thread
from ..inference.scalar.design import prepare
from ..inference.scalar.flars import flars
from ..inference.scalar.group_lasso import Penalised, group_lasso, pfr
from ..inference.scalar.result import ScalarFit
from ..inference.scalar.spike_slab import spike_slab
from .plan import Plan
from .simulate import simulate
from .speed import median_seconds

METHODS: dict[str, Callable[..., ScalarFit]] = {
    "Simple": partial(group_lasso, phi=0, progress=False),
    "Standard": partial(group_lasso, progress=False),
    "Adapt1": partial(group_lasso, adaptive="both", progress=False),
    "Adapt2": partial(group_lasso, adaptive="norm", progress=False),
    "pfr": pfr,
    "flars": flars,
    "spike_slab": spike_slab,
}
_SKGLM_SECONDS = 30


def selection(plan: Plan) -> pd.DataFrame:
    """Table 1 of Gertheiss et al.: 50 runs of the dense linear design, with error on 5,000 new rows."""
    methods = ["spike_slab"] if plan.quick else METHODS
    return pd.DataFrame(plan.averaged(name, _replicate, [(name, seed) for seed in plan.seeds(50)]) for name in methods)


def _replicate(method: str, seed: int) -> dict[str, float]:
    sim, new = simulate("gertheiss", seed=seed), _test_set()
    fit = METHODS[method](sim.y, sim.curves)
    kept = fit.inclusion.to_numpy() > 0.5
    return {
        "true_kept": kept[:5].mean(),
        "null_kept": kept[5:].mean(),
        "test_error": np.mean((new.y - fit.predict(new.curves)) ** 2),
    }


_test_set = cache(partial(simulate, "gertheiss", 5000, 10**9))


def real(plan: Plan) -> pd.DataFrame:
    """The sugar spectra, the DTI first visits and the movement curves."""
    rows, folder = [], plan.data or Path()
    if plan.has("sugar_spectra.csv.gz") and plan.has("sugar_response.csv"):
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


def sugar(folder: Path) -> tuple[pd.Series, dict[str, pd.DataFrame]]:
    spectra = read_table(folder / "sugar_spectra.csv.gz").set_index("sample")
    curves = {f"{nm} nm": own.filter(like="em_") for nm, own in spectra.groupby("excitation_nm")}
    return read_table(folder / "sugar_response.csv").set_index("sample")["ash_x1000"], curves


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
