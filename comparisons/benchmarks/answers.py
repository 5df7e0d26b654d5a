"""Whether lags, credible sets, `select` and `when` keep their promises, on simulations with known truth."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...inference.concurrent.fit import fit
from ...inference.concurrent.results.result import Fit
from ...support.arrays import Array
from ...support.errors import FlcmWarning
from ..designs.concurrent import Simulation
from ..simulate import simulate
from .plan import Plan

_LAGS = [f"lag(x4, {k})" for k in range(1, 5)]
# Further effects of x4 that are zero before t = 0.5.
_LATE: dict[str, Callable[[Array], Array]] = {
    "bump": lambda t: 0.6 * np.sin(2 * np.pi * t) ** 2 * (t > 0.5),
    "ramp": lambda t: 1.2 * np.maximum(t - 0.5, 0),
    "step": lambda t: 0.3 * (t > 0.5),
}


def answers(plan: Plan) -> pd.DataFrame:
    """Each measure on its designs."""
    small = {"n_subjects": 20, "n_predictors": 4} if plan.quick else {}
    cases: list[tuple[str, Callable[..., dict[str, float]], tuple[Any, ...]]] = [
        *((f"lag, {name}", right_lag, ({"design": name} | small,)) for name in ("clean", "serial")),
        *((f"when, {shape}", late_effect, (small, shape)) for shape in _LATE),
        ("hard", selection, ({"design": "hard", "n_subjects": 100} | small,)),
        *((name, selection, ({"design": name} | small,)) for name in ("clean", "slopes", "nested", "serial", "spread")),
    ]
    cases = cases[:6:2] if plan.quick else cases
    return pd.DataFrame(plan.averaged(name, run, [(*own, seed) for seed in plan.seeds()]) for name, run, own in cases)


def _fit(sim: Simulation, extra: Array | float = 0.0, terms: str = "") -> Fit:
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        data = sim.data.assign(y=sim.data["y"] + extra)
        return fit(f"y ~ .{terms} | t", data, sim.id, domain=sim.truth.domain, progress=False)


def right_lag(design: dict[str, Any], seed: int) -> dict[str, float]:
    """One of four lags of x4 has the constant effect 0.3. It must be selected, and none of the other three."""
    sim, k = simulate(seed=seed, **design), seed % 4
    earlier = sim.data.sort_values("t").groupby("id")["x4"].shift(k + 1).fillna(0.0).sort_index()
    result = _fit(sim, 0.3 * earlier.to_numpy(), "".join(f" + {lag}" for lag in _LAGS))
    return {"right_lag": [lag for lag in _LAGS if lag in result.selected] == [_LAGS[k]]}


def late_effect(design: dict[str, Any], shape: str, seed: int) -> dict[str, float]:
    """Whether `when` marks a time at which a term's effect is zero, and how much of x4's late half it marks."""
    sim = simulate("clean", seed=seed, **design)
    found = _fit(sim, _LATE[shape](sim.data["t"].to_numpy()) * sim.data["x4"].to_numpy()).when()
    own, others = found[found["term"] == "x4"], set(found["term"]) - {"x4", *sim.truth.selected}
    return {
        "false_stretch": bool(others) or bool((own["start"] < 0.5).any()),
        "earliest": min(own["start"], default=0.5),
        "share_marked": 2 * float((own["end"] - own["start"].clip(lower=0.5)).clip(lower=0).sum()),
    }


def selection(design: dict[str, Any], seed: int) -> dict[str, float]:
    """The credible sets and those that hold a true term, the false share of `select(0.1)`, and marks on a null term."""
    sim = simulate(seed=seed, **design)
    result, true = _fit(sim), set(sim.truth.selected)
    sets, chosen = result.credible_sets()["terms"], result.select(0.1)
    return {
        "sets": len(sets),
        "true_sets": sum(bool(true & set(terms)) for terms in sets),
        "false_share": len(set(chosen) - true) / max(len(chosen), 1),
        "false_stretch": bool(set(result.when()["term"]) - true),
    }
