"""Effects that bend or come late, and the bands of terms given that they are in."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from ...inference.concurrent.fit import fit
from ...inference.concurrent.results.result import Fit
from ...support.arrays import Array
from ...support.choices import ShapeDesign
from ...support.errors import FlcmWarning
from ..designs.concurrent import Simulation
from ..designs.real import CURVED_DESIGNS, HalvedDesign
from ..designs.shapes import LAG_WEIGHTS
from ..metrics import accuracy, coverage, estimated_curves
from ..simulate import simulate
from .bands import halves
from .plan import Plan

_LINEAR: dict[str, Any] = {"nonlinear": False, "past": False}
_CURVES: dict[str, Callable[[Array], Array]] = {"u-shape": lambda x: 0.35 * x**2, "saturating": np.log}
_CASES: dict[str, tuple[ShapeDesign, bool]] = {
    "u-shape": ("u-shape", False),
    "saturating": ("saturating", False),
    "delayed": ("delayed", False),
    "delayed, even times": ("delayed", True),
    "base": ("base", False),
}
_FED_BACK: dict[str, dict[str, Any]] = {
    "60 subjects of 30 rows": {"design": "clean"},
    "300 subjects of 6 rows": {"design": "clean", "n_subjects": 300, "n_rows": 6},
    "serial": {"design": "serial"},
}


def simulated(plan: Plan) -> pd.DataFrame:
    """The default fit on each design in which x3 has a shape, and on the one without."""
    cases = list(_CASES.items())[: 1 if plan.quick else None]
    return pd.DataFrame(
        plan.averaged(name, score_shape, [(*own, seed) for seed in plan.seeds()]) for name, own in cases
    )


def score_shape(design: ShapeDesign, even: bool, seed: int) -> dict[str, float]:
    """Whether x3 is found in the right way, the false predictors, and the errors and coverage of all that is true."""
    sim, began = simulate(design, seed=seed, even=even), time.perf_counter()
    result = _quietly(sim)
    seconds, truth, table = time.perf_counter() - began, sim.truth, result.predictors()
    errors = accuracy(estimated_curves(result, truth.grid()), truth)
    true = {*truth.selected, *(["x3"] if truth.shapes else [])}
    scores = {"false": len(set(table.index[table["probability"] > 0.5]) - true), "seconds": seconds}
    scores |= {"ise": sum(errors[name] for name in truth.selected)} | coverage(result, truth, ["pointwise"])
    if not truth.shapes:
        return scores | {"offered": bool(result.model.design.encoder.formula.offered)}
    if design == "delayed":
        band = result.lag_effect("x3", np.arange(11) / 29, cumulative=True)
        value = _lasting_effect(band["lag"].to_numpy(), even)
    else:
        band, curve = result.partial_effect("x3"), _CURVES[design]
        value = curve(band["value"].to_numpy()) - curve(np.array(result.model.design.encoder.typical["x3"].middle))
    covered = ((band["lower"] - 1e-9 <= value) & (value <= band["upper"] + 1e-9)).mean()
    return scores | {"found": truth.shapes[0] in result.selected, "shape_covered": covered}


def _lasting_effect(lags: Array, even: bool) -> Array:
    """That of x3 being one unit higher for so long. At random times, the number of rows in that time is binomial."""
    back = np.arange(1, 1 + len(LAG_WEIGHTS))
    reached = np.round(29 * lags)[:, None] >= back if even else binom.sf(back - 1, 29, lags[:, None])
    return reached @ LAG_WEIGHTS


def feedback(plan: Plan) -> pd.DataFrame:
    """What is selected of a predictor that has no effect, but follows the response's last value."""
    cases = [(name, past) for name in list(_FED_BACK)[: 1 if plan.quick else None] for past in (True, False)]
    return pd.DataFrame(
        plan.averaged(f"{name}, past={past}", _fed_back, [(name, past, seed) for seed in plan.seeds(40)])
        for name, past in cases
    )


def _fed_back(name: str, past: bool, seed: int) -> dict[str, float]:
    sim = simulate(seed=seed, n_predictors=6, **_FED_BACK[name])
    sim.data["x4"] += 0.5 * sim.data.sort_values("t").groupby("id")["y"].shift().fillna(0.0)
    result = _quietly(sim, past=past)
    chosen = result.predictors() > 0.5
    scores = {way: chosen.loc["x4", way] for way in ("now", "past", "between")}
    return scores | {"others": chosen["probability"][["x5", "x6"]].sum(), "warned": not result.check()["holds"].all()}


def real(plan: Plan) -> pd.DataFrame:
    """The held-out error on halves of each real data set, beside that without `nonlinear` and `past`."""
    return pd.DataFrame(
        plan.averaged(name, _held_out, [(design, plan.data, seed) for seed in plan.seeds(4)])
        for name, design in CURVED_DESIGNS.items()
        if plan.has(design.model.file)
    )


def _held_out(design: HalvedDesign, folder: Path, seed: int) -> dict[str, float]:
    table, rows, first = halves(design, folder, seed)
    scores: dict[str, float] = {}
    model, domain = design.model, (rows.time.min(), rows.time.max())
    for name, arguments in (("", {}), ("linear_", _LINEAR)):
        predicted, began = np.empty(len(table)), time.perf_counter()
        for half in (first, ~first):
            with warnings.catch_warnings(action="ignore", category=FlcmWarning):
                trained = fit(model.formula(), table[half], model.id, domain=domain, progress=False, **arguments)
                predicted[~half] = trained.predict(table[~half])
        scores |= {
            f"{name}error": float(np.mean((rows.y - predicted) ** 2)),
            f"{name}seconds": (time.perf_counter() - began) / 2,
        }
    return scores | {"ratio": scores["error"] / scores["linear_error"]}


def given_in(plan: Plan) -> pd.DataFrame:
    """The coverage of the true terms on the hard design with 25 subjects, given that they are in and averaged."""
    return pd.DataFrame([plan.averaged("hard, I = 25", _given_in, [(seed,) for seed in plan.seeds()])])


def _given_in(seed: int) -> dict[str, float]:
    sim = simulate("hard", 25, seed)
    result, truth = _quietly(sim), sim.truth
    return {
        name: coverage(result, truth, ["pointwise"], own)["pointwise"]
        for name, own in (("given_in", True), ("averaged", False))
    }


def _quietly(sim: Simulation, **arguments: Any) -> Fit:
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        return fit(sim.formula, sim.data, sim.id, domain=sim.truth.domain, progress=False, **arguments)
