"""How long a user waits on real studies: for the default fit, for its bands, and for the exact posterior."""

import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from ...data.formula.learning import learn_encoder
from ...data.tables.read import read_table
from ...inference.concurrent.fit import fit
from ...inference.concurrent.results.result import Fit
from ...support.errors import FlcmWarning
from ..designs.real import HALVED_DESIGNS, TIMED_DESIGNS, RealDesign
from ..simulate import simulate
from .mgcv import bam, has_mgcv
from .plan import Plan
from .speed import median_seconds

# The z of the effects that are planted in a large study, so that some of its terms are in doubt.
_PLANTED = 3.5, 4.0, 4.5, 5.0


def waits(plan: Plan) -> pd.DataFrame:
    """The default fit and its simultaneous bands beside `bam`, on four real studies and on the paper's design."""
    repeats = 1 if plan.quick else 3
    rows: list[dict[str, Any]] = []
    fit("y ~ . | t", simulate("serial", 10, n_predictors=2).data, progress=False)  # first calls load code

    def timed(formula: str, table: pd.DataFrame, id: Any, by_subject: Any) -> dict[str, float]:
        fits: list[Fit] = []
        row = {"seconds": median_seconds(lambda: fits.append(_quietly(formula, table, id)), repeats)}
        plain = learn_encoder(formula, table, id)[1]
        row["bands_seconds"] = median_seconds(lambda: fits.pop().coef(band="simultaneous"), repeats)
        if has_mgcv():
            columns = (
                pd.DataFrame(plain.values[:, 1:]).add_prefix("x").assign(id=plain.subject, t=plain.time, y=plain.y)
            )
            calls = range(repeats if by_subject == "level" else 1)
            row["bam_seconds"] = float(np.median([bam(columns, by_subject=by_subject).seconds for _ in calls]))
        return row

    for name, design, table in _studies(plan):
        rows.append({"case": name} | timed(design.formula(), table, design.id, "level"))
    if len(rows) > 1:
        rows.append({"case": "geometric mean"} | dict(np.exp(np.log(pd.DataFrame(rows).drop(columns="case")).mean())))
    size: dict[str, Any] = (
        {"n_subjects": 20, "n_predictors": 4} if plan.quick else {"n_subjects": 100, "n_predictors": 50}
    )
    sims = (simulate(seed=seed, **size) for seed in plan.seeds(8))
    paper = pd.DataFrame(timed(sim.formula, sim.data, sim.id, True) for sim in sims)
    rows.append({"case": "paper's design"} | dict(paper.mean()))
    if not plan.quick:
        rows.append({"case": "flcm demo", "seconds": median_seconds(_demo, repeats)})
    table = pd.DataFrame(rows)
    return table.assign(over_bam=table["seconds"] / table["bam_seconds"]) if "bam_seconds" in table else table


def exact(plan: Plan) -> pd.DataFrame:
    """Two Gibbs chains of 200 + 500 draws on each real study and on a large one, and `vb`'s error against them."""
    length: dict[str, Any] = {"warmup": 5, "draws": 10} if plan.quick else {"warmup": 200, "draws": 500}
    _quietly(
        "y ~ . | t", simulate("serial", 10, n_predictors=2).data, "id", method="gibbs", chains=2, warmup=0, draws=8
    )
    rows = []
    for name, design, table in [*_studies(plan), *_large_study(plan)]:
        run, began = partial(_quietly, design.formula(), table, design.id, seed=plan.seed), time.perf_counter()
        sampled = run(method="gibbs", chains=2, **length)
        seconds, diagnostics = time.perf_counter() - began, sampled.model.estimate.diagnostics
        assert diagnostics is not None
        row = {"case": name, "rows": sampled.n_rows, "seconds": seconds}
        row |= {"ess_per_second": diagnostics["ess_bulk"].min() / seconds}
        rows.append(row | {"inclusion_error": (run().inclusion - sampled.inclusion).abs().max()})
    return pd.DataFrame(rows)


def svi_selection(plan: Plan) -> pd.DataFrame:
    """How often `svi`, from its own start, selects exactly the true terms of the paper's design with 50 subjects."""
    calls = [(seed, plan.quick) for seed in plan.seeds(20)][: 1 if plan.quick else None]
    return pd.DataFrame([plan.averaged("paper, I = 50", _svi_selects, calls)])


def _svi_selects(seed: int, quick: bool) -> dict[str, float]:
    sim, began = simulate(seed=seed, n_subjects=50, n_predictors=3 if quick else 50), time.perf_counter()
    result = _quietly(sim.formula, sim.data, sim.id, method="svi")
    found = {"exact_model": set(result.selected) == set(sim.truth.selected), "converged": result.converged}
    return found | {"seconds": time.perf_counter() - began}


def _studies(plan: Plan) -> Iterator[tuple[str, RealDesign, pd.DataFrame]]:
    for name, design in list(TIMED_DESIGNS.items())[: 1 if plan.quick else None]:
        if plan.has(design.file) and plan.data:
            yield name, design, read_table(plan.data / design.file, design.id)


def _large_study(plan: Plan) -> Iterator[tuple[str, RealDesign, pd.DataFrame]]:
    """The Fitbit hours, with weak effects of further predictors that are pure noise."""
    design = HALVED_DESIGNS["fitbit"].model
    if plan.quick or not (plan.has(design.file) and plan.data):
        return
    table = read_table(plan.data / design.file, design.id)
    plain = _quietly(design.formula(), table, design.id)
    noise = np.random.default_rng(plan.seed).standard_normal((len(table), len(_PLANTED)))
    names = [f"planted{k}" for k in range(len(_PLANTED))]
    table = table.assign(**dict(zip(names, noise.T, strict=True)))
    table["calories"] = table["calories"] * np.exp(noise @ _PLANTED * plain.sigma / np.sqrt(len(table)) / 2)
    yield "fitbit, with planted effects", design._replace(predictors=" ".join([design.predictors, *names])), table


def _quietly(formula: str, table: pd.DataFrame, id: Any, **arguments: Any) -> Fit:
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        return fit(formula, table, id, progress=False, **arguments)


def _demo() -> None:
    with TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "flcm", "demo", "--out", folder], capture_output=True, check=True)
