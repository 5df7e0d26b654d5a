"""`flcm benchmark`: suites that measure accuracy and speed. Each returns one table."""

import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from ...inference.concurrent.fit import fit
from ...support.errors import FlcmWarning, warn
from ..compare import compare
from ..designs.real import PHOTOMETRY, REAL_DESIGNS
from ..metrics import score_fit
from ..simulate import simulate
from . import answers, bands, covariance, families, scalar, shapes, waits
from .decoys import score_split
from .mgcv import bam, has_mgcv
from .plan import Plan
from .speed import in_fresh_process, time_fit, time_real, time_streamed, write_parquet

SIMULATIONS: dict[str, dict[str, Any]] = {
    **{f"paper, I = {n}": {"design": "goldsmith-schwartz", "n_subjects": n} for n in (25, 50, 100)},
    **{f"hard, I = {n}": {"design": "hard", "n_subjects": n} for n in (25, 50, 100)},
    "no true term, I = 50": {"design": "goldsmith-schwartz", "signal": 0},
    "hard, no true term, I = 50": {"design": "hard", "signal": 0},
    "within and between, I = 100": {"design": "within-between"},
    "hard, heavy errors, 4 to 8 rows, I = 100": {
        "design": "hard",
        "n_subjects": 100,
        "errors": "heavy",
        "n_rows": (4, 8),
    },
}
FIELD_DESIGNS = ("clean", "slopes", "nested", "serial", "spread")


def accuracy(plan: Plan) -> pd.DataFrame:
    """The default fit on simulations."""
    cases = list(SIMULATIONS.items())[: 1 if plan.quick else None]
    return pd.DataFrame(
        plan.averaged(name, _replicate, [(design, seed) for seed in plan.seeds()]) for name, design in cases
    )


def field(plan: Plan) -> pd.DataFrame:
    """The default fit on the designs with the residuals of field studies, and its time."""
    return pd.DataFrame(
        plan.averaged(name, _replicate, [({"design": name}, seed, True) for seed in plan.seeds()])
        for name in FIELD_DESIGNS[: 1 if plan.quick else None]
    )


def real(plan: Plan) -> pd.DataFrame:
    """The default and the cross-validated published method on ten splits of each real data set."""
    return pd.DataFrame(
        plan.averaged(f"{name}, {method}", score_split, [(design, plan.data, seed, method) for seed in plan.seeds(10)])
        for name, design in REAL_DESIGNS.items()
        if plan.has(design.file)
        for method in ("vb", "supplement")
    )


def speed(plan: Plan) -> pd.DataFrame:
    """The whole call of `flcm.fit`, each case in a process of its own."""
    paper: dict[str, Any] = {
        "n_subjects": 20 if plan.quick else 100,
        "n_predictors": 4 if plan.quick else 50,
        "seed": plan.seed,
    }
    long = {"n_rows": 100, "seed": plan.seed}
    serial, nested = ({"design": name, "seed": plan.seed} for name in ("serial", "nested"))
    short = {"design": "clean", "n_subjects": 80_000, "n_rows": (10, 15), "seed": plan.seed}
    cases: dict[str, tuple[dict[str, Any], int, dict[str, Any]]] = {
        "paper, I = 100": (paper, 21, {}),
        "the same, BLAS held to one thread": (paper, 21, {"single_thread": True}),
        "the same, supplement with cross-validation": (paper, 3, {"method": "supplement"}),
        "1,000 subjects of 100 rows": (long | {"n_subjects": 1000}, 3, {}),
        "10,000 subjects of 100 rows": (long | {"n_subjects": 10_000}, 1, {}),
        "the same, hard design": (long | {"design": "hard", "n_subjects": 10_000}, 1, {}),
        "1,000 predictors, I = 200": ({"n_subjects": 200, "n_predictors": 1000, "seed": plan.seed}, 1, {}),
        "80,000 subjects of 10 to 15 rows, clean design": (short, 1, {}),
        "serial": (serial, 3, {}),
        "serial, ten times the rows a subject": (serial | {"n_rows": 1440}, 1, {}),
        "nested": (nested, 3, {}),
        "nested, ten times the days": (nested | {"n_days": 100}, 1, {}),
    }
    rows: dict[str, dict[str, Any]] = {
        name: in_fresh_process(time_fit, design, repeats, **arguments)
        for name, (design, repeats, arguments) in plan.progress.track(
            list(cases.items())[: 1 if plan.quick else None], "Timing"
        )
    }
    for design in () if plan.quick else (REAL_DESIGNS["bike"], PHOTOMETRY):
        if plan.has(design.file):
            rows[f"all of {design.file.partition('.')[0]}"] = in_fresh_process(time_real, design, plan.data, 3)
    for name, rho in (("paper, I = 100", 0.0), ("serial", 0.9))[: 1 if plan.quick else None]:
        if not has_mgcv():
            break
        peer = bam(simulate(**cases[name][0]).data, rho=rho).seconds
        rows[name] |= {"bam_seconds": peer, "times_faster": peer / rows[name]["seconds"]}
    return pd.DataFrame({"case": name} | row for name, row in rows.items())


def samplers(plan: Plan) -> pd.DataFrame:
    """Every sampler's default call and `vb`, against `gibbs`, on one data set of the paper's design with I = 50."""
    data = simulate(seed=plan.seed, n_predictors=3 if plan.quick else 50).data
    cases: dict[str, tuple[list[str], dict[str, Any]]] = {
        "adaptive": (["vb", "nuts"], {}),
        "v0 = 0.01": (["vb", "nuts", "nuts:summed"], {"prior": "published", "v0": 0.01}),
        "v0 = 0.0001": (["vb", "nuts"], {"prior": "published", "v0": 0.0001}),
    }
    if plan.quick:
        cases = {"adaptive": (["vb"], {})}
    tables = {
        name: compare("y ~ . | t", data, methods=methods, progress=plan.progress.shown, **model).table
        for name, (methods, model) in cases.items()
    }
    shown = [
        "seconds",
        "setup_seconds",
        "ess_per_second",
        "r_hat",
        "max_mean_error",
        "min_sd_ratio",
        "max_sd_ratio",
        "inclusion_error",
    ]
    return pd.concat(tables, names=["case"])[shown].reset_index()


def streaming(plan: Plan) -> pd.DataFrame:
    """Ten million rows with 20 predictors, from Parquet. Needs 2 GB of temporary disk space."""
    design = {"n_subjects": 20 if plan.quick else 10_000, "n_rows": 100, "n_predictors": 20, "seed": plan.seed}
    if find_spec("pyarrow") is None:
        warn("Skipped streaming: it needs pyarrow, from the `files` extra.")
        return pd.DataFrame()
    with TemporaryDirectory() as folder:
        write_parquet(Path(folder), 10, design)
        case = f"{10 * design['n_subjects']:,} subjects of 100 rows, 20 predictors"
        return pd.DataFrame([{"case": case} | in_fresh_process(time_streamed, Path(folder))])


def _replicate(design: dict[str, Any], seed: int, timed: bool = False) -> dict[str, float]:
    sim, began = simulate(seed=seed, **design), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        result = fit(sim.formula, sim.data, sim.id, domain=sim.truth.domain, progress=False)
    timing = {"seconds": time.perf_counter() - began} if timed else {}
    return score_fit(result, sim.truth) | {"converged": result.converged} | timing


SUITES: dict[str, Callable[[Plan], pd.DataFrame]] = {
    "accuracy": accuracy,
    "field": field,
    "answers": answers.answers,
    "shapes": shapes.simulated,
    "real-shapes": shapes.real,
    "feedback": shapes.feedback,
    "given-in": shapes.given_in,
    "families": families.simulated,
    "real-families": families.real,
    "family-samplers": families.against_samplers,
    "real": real,
    "split-halves": bands.split_halves,
    "few-subjects": bands.few_subjects,
    "few-subjects-slopes": bands.few_subjects_slopes,
    "speed": speed,
    "waits": waits.waits,
    "exact": waits.exact,
    "svi": waits.svi_selection,
    "samplers": samplers,
    "streaming": streaming,
    "scalar-selection": scalar.selection,
    "scalar-real": scalar.real,
    "covariance-loss": covariance.loss,
    "covariance-scale": covariance.scale,
}
