"""Whether bands hold: between two halves of a real study, and for a group difference among few subjects."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...data.formula.encoding import INTERCEPT
from ...data.formula.learning import learn_encoder
from ...data.rows import Rows
from ...data.tables.read import read_table
from ...inference.concurrent.fit import fit
from ...support.arrays import Array
from ...support.choices import FamilyName
from ...support.errors import FlcmWarning
from ..designs.real import HALVED_DESIGNS, HalvedDesign
from .plan import Plan

_Z = 1.96
_DIFFERENCE = 4.0


def split_halves(plan: Plan) -> pd.DataFrame:
    """The default residual and the paper's, on twenty splits of the subjects of each real data set."""
    return pd.DataFrame(
        plan.averaged(name, _both_residuals, [(design, plan.data, seed) for seed in plan.seeds(20)])
        for name, design in HALVED_DESIGNS.items()
        if plan.has(design.model.file)
    )


def few_subjects(plan: Plan) -> pd.DataFrame:
    """The band for a difference between two groups, beside the t interval on the subjects' means."""
    return pd.DataFrame(
        plan.averaged(f"{n} subjects", _group_difference, [(n, seed) for seed in plan.seeds()])
        for n in (6, 12, 24)[: 1 if plan.quick else None]
    )


def few_subjects_slopes(plan: Plan) -> pd.DataFrame:
    """An effect that is the same for few subjects, and how often it is found; one that differs, and its coverage."""
    cases = [(n, family, 5.5, 0.0) for family in ("gaussian", "poisson") for n in (8, 14, 19)]
    cases += [(n, "gaussian", 30.0, spread) for spread in (1.0, 3.0) for n in (6, 12)]
    return pd.DataFrame(
        plan.averaged(
            "{} subjects, {}, z = {:g}, slopes' SD {:g}".format(*case),
            common_effect,
            [(*case, own) for own in plan.seeds()],
        )
        for case in cases[: 1 if plan.quick else None]
    )


def common_effect(n_subjects: int, family: FamilyName, z: float, spread: float, seed: int) -> dict[str, float]:
    """One of five predictors has an effect of `z` standard errors, on 1,672 rows with the noise of counts near 115.

    The subjects' slopes differ by `spread` times the standard error of one of them.
    """
    rng, n_rows, mean = np.random.default_rng(seed), 1672 // n_subjects, 115
    subject, t = np.divmod(np.arange(n_subjects * n_rows), n_rows)
    data = pd.DataFrame(rng.normal(size=(5, len(t))).T).add_prefix("x").assign(id=subject, t=t)
    effect, (level, slope) = z / np.sqrt(mean * len(t)), rng.normal(size=(2, n_subjects))[:, subject]
    eta = (effect + spread * slope / np.sqrt(mean * n_rows)) * data["x0"] + 0.05 * (level + np.sin(6 * t / n_rows))
    data["y"] = rng.poisson(mean * np.exp(eta)) if family == "poisson" else rng.normal(eta, mean**-0.5)
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        result = fit("y ~ . | t", data, family=family, progress=False)
    band = result.coef(terms="x0")
    return {"found": "x0" in result.selected, "covered": ((band["lower"] <= effect) & (effect <= band["upper"])).mean()}


def halves(design: HalvedDesign, folder: Path, seed: int) -> tuple[pd.DataFrame, Rows, Array]:
    """The design's complete rows as a table and as numbers, and which belong to a random half of the subjects."""
    model = design.model
    table = design.subset(read_table(folder / model.file, model.id))
    _, rows, _ = learn_encoder(model.formula(), table, model.id)
    n = len(rows.labels)
    return table.iloc[rows.position], rows, (np.random.default_rng(seed).permutation(n) < n // 2)[rows.subject]


def fit_halves(
    design: HalvedDesign, table: pd.DataFrame, rows: Rows, first: Array, **arguments: Any
) -> tuple[float, Array]:
    """How often the halves' curves differ beyond their bands, and each row as the other half predicts it.

    The curves come from fits that keep every term, and the predictions from the default fits.
    """
    formula, id = design.model.formula(), design.model.id
    arguments |= {"domain": (rows.time.min(), rows.time.max()), "family": design.family, "progress": False}
    deciles, curves, predicted = np.quantile(rows.time, np.arange(1, 10) / 10), [], np.empty(len(table))
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        for half in (first, ~first):
            curves.append(fit(formula, table[half], id, select=False, **arguments).coef(deciles))
            predicted[~half] = fit(formula, table[half], id, **arguments).predict(table[~half])
    return share_beyond(*curves), predicted


def score_halves(design: HalvedDesign, folder: Path, seed: int, **arguments: Any) -> dict[str, float]:
    """One split of the subjects: the share of differences `beyond` the bands, and the held-out squared `error`."""
    table, rows, first = halves(design, folder, seed)
    beyond, predicted = fit_halves(design, table, rows, first, **arguments)
    return {"beyond": beyond, "error": float(np.mean((rows.y - predicted) ** 2))}


def share_beyond(first: pd.DataFrame, second: pd.DataFrame) -> float:
    """The share of the differences between two tables of `coef` that exceed 1.96 standard errors, intercept aside."""
    one, other = (
        table.set_index(["term", table.groupby("term").cumcount()]).drop(index=INTERCEPT, level="term", errors="ignore")
        for table in (first, second)
    )
    one, other = one.align(other, join="inner", axis=0)  # a term may be constant in one half
    error = np.hypot(one["upper"] - one["lower"], other["upper"] - other["lower"]) / (2 * _Z)
    return float(np.mean(np.abs(one["estimate"] - other["estimate"]) > _Z * error))


def _both_residuals(design: HalvedDesign, folder: Path, seed: int) -> dict[str, float]:
    paper = score_halves(design, folder, seed, residual="components")
    return score_halves(design, folder, seed) | {f"components_{name}": value for name, value in paper.items()}


def _group_difference(n_subjects: int, seed: int) -> dict[str, float]:
    """Subjects' levels have SD 1, and each has 50 rows with noise of SD 0.3."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 50)
    y = _DIFFERENCE * (subject % 2) + rng.normal(size=n_subjects)[subject] + 0.3 * rng.normal(size=len(subject))
    data = pd.DataFrame({"id": subject, "t": np.tile(np.linspace(0, 1, 50), n_subjects), "z": subject % 2, "y": y})
    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        band = fit("y ~ z | t", data, progress=False).coef([0.5], terms="z").iloc[0]
    means = y.reshape(n_subjects, -1).mean(axis=1)
    low, high = stats.ttest_ind(means[1::2], means[::2]).confidence_interval()
    return {
        "covered": band["lower"] <= _DIFFERENCE <= band["upper"],
        "width": band["upper"] - band["lower"],
        "t_covered": low <= _DIFFERENCE <= high,
        "t_width": high - low,
    }
