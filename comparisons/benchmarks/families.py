"""The families other than the Gaussian: on simulations and on real data, beside mgcv's `bam`."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...inference.concurrent.fit import fit
from ...models.families.catalogue import FAMILIES
from ...support.errors import FlcmWarning
from ..compare import compare
from ..designs.real import FAMILY_DESIGNS, HalvedDesign
from ..metrics import accuracy, deviance, score_fit
from ..simulate import simulate
from .bands import fit_halves, halves
from .mgcv import bam, has_mgcv
from .plan import Plan

DESIGNS: dict[str, dict[str, Any]] = {
    "binary": {"design": "binary"},
    "counts": {"design": "counts"},
    "overdispersed": {"design": "overdispersed"},
    "outliers": {"design": "outliers", "family": "student"},
}
FEW_ROWS = {"design": "binary", "n_subjects": 400, "n_rows": 4, "odds": 0.05, "signal": 2}
_QUICK = {"binary": DESIGNS["binary"] | {"n_subjects": 15, "n_predictors": 3}}
_PEER_REPLICATES = 20
_SHOWN = ["seconds", "r_hat", "max_mean_error", "min_sd_ratio", "max_sd_ratio", "inclusion_error", "converged"]


def simulated(plan: Plan) -> pd.DataFrame:
    """The default fit on each family's design, and then beside `bam` on the first twenty data sets."""
    designs = _QUICK if plan.quick else DESIGNS
    rows = [plan.averaged(name, replicate, [(own, seed) for seed in plan.seeds()]) for name, own in designs.items()]
    for name, own in designs.items() if has_mgcv() else ():
        calls = [(own, seed, True) for seed in plan.seeds(_PEER_REPLICATES)]
        rows.append(plan.averaged(f"{name}, beside bam", replicate, calls))
    return pd.DataFrame(rows)


def replicate(design: dict[str, Any], seed: int, with_peer: bool = False) -> dict[str, float]:
    """One data set's scores and time, and if asked for the ISE and the time of `bam`."""
    sim, began = simulate(seed=seed, **design), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        result = fit(sim.formula, sim.data, sim.id, family=sim.family, domain=sim.truth.domain, progress=False)
    scores = {"seconds": time.perf_counter() - began, "converged": result.converged} | score_fit(result, sim.truth)
    if not with_peer:
        return scores
    # A term's function is the change in the linear predictor when that term alone goes from 0 to 1.
    terms, grid = sim.truth.terms, sim.truth.grid()
    new = pd.DataFrame(np.repeat(np.eye(len(terms) + 1)[:, 1:], len(grid), axis=0), columns=terms)
    peer = bam(sim.data, new.assign(t=np.tile(grid, len(terms) + 1)), sim.family)
    base, *others = peer.predicted.reshape(-1, len(grid))
    errors = accuracy({term: own - base for term, own in zip(terms, others, strict=True)}, sim.truth)
    return scores | {"bam_ise": sum(errors.values()), "bam_seconds": peer.seconds}


def against_samplers(plan: Plan) -> pd.DataFrame:
    """`vb` against each family's sampler, on one data set of each design."""
    designs = _QUICK if plan.quick else DESIGNS | {"binary, 4 rows, 10% events": FEW_ROWS}
    length: dict[str, Any] = {"draws": 20, "warmup": 10} if plan.quick else {}
    tables = {}
    for name, design in designs.items():
        sim = simulate(seed=plan.seed, **design)
        tables[name] = compare(
            sim.formula, sim.data, methods="vb", family=sim.family, progress=plan.progress.shown, **length
        ).table
    return pd.concat(tables, names=["case"])[_SHOWN].reset_index()


def real(plan: Plan) -> pd.DataFrame:
    """Split halves and held-out deviance, on ten splits of the subjects of each real data set."""
    found = {name: design for name, design in FAMILY_DESIGNS.items() if plan.has(design.model.file)}
    with_peer = bool(found) and has_mgcv()
    return pd.DataFrame(
        plan.averaged(name, split, [(design, plan.data, seed, with_peer) for seed in plan.seeds(10)])
        for name, design in found.items()
    )


def split(design: HalvedDesign, folder: Path, seed: int, with_peer: bool) -> dict[str, float]:
    """Each half predicts the other. Both deviances are taken at the dispersion that `bam` finds."""
    table, rows, first = halves(design, folder, seed)
    beyond, predicted = fit_halves(design, table, rows, first)
    if not with_peer:
        return {"beyond": beyond}
    plain = pd.DataFrame(rows.values[:, 1:]).add_prefix("x").assign(id=rows.subject, t=rows.time, y=rows.y)
    family, totals = FAMILIES[design.family], np.zeros(2)
    for half in (first, ~first):
        peer = bam(plain[half], plain[~half], design.family, by_subject=False)
        for k, mean in enumerate((predicted[~half], family.mean(peer.predicted))):
            totals[k] += deviance(family, rows.y[~half], mean, np.array([peer.dispersion])).sum() / len(first)
    return {"beyond": beyond, "deviance": totals[0], "bam_deviance": totals[1], "ratio": totals[0] / totals[1]}
