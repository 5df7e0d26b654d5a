"""Gertheiss, Maity and Staicu (2013): the toy example, the simulation and the sugar spectra."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

from ....inference.scalar.flars import flars
from ....inference.scalar.group_lasso import group_lasso
from ....inference.scalar.pfr import pfr
from ....inference.scalar.result import ScalarFit
from ....inference.scalar.spike_slab import spike_slab
from ....support.errors import DataError
from ...designs.real import SUGAR_FILES, sugar
from ...designs.scalar import ScalarSimulation, SimulatedFamily
from ...designs.truth import Truth
from ...simulate import simulate
from ..protocol import Protocol, Runner, Scores
from ..scoring import score_functions

LAMBDAS, PHIS = (1e3, 1e2, 1e1, 1e0), (1e10, 1e8, 1e6, 1e4, 1e2)
_TEST_SEED = 2**30  # above every replicate's


class Sample(NamedTuple):
    """What an engine gets. `options` are the design's."""

    y: pd.Series
    curves: dict[str, pd.DataFrame]
    truth: Truth | None
    options: dict[str, Any]

    @property
    def family(self) -> SimulatedFamily:
        """The response's family, which is Gaussian unless the case says otherwise."""
        return self.options.get("family", "gaussian")


def _draw(seed: int, n_subjects: int = 300, **options: object) -> Sample:
    sim = simulate("gertheiss", n_subjects, seed, **options)
    return Sample(sim.y, sim.curves, sim.truth, options)


def _lasso(sample: Sample, seed: int, **arguments: Any) -> ScalarFit:
    return group_lasso(sample.y, sample.curves, family=sample.family, seed=seed, progress=False, **arguments)


def _pfr(sample: Sample, seed: int) -> ScalarFit:
    return pfr(sample.y, sample.curves, family=sample.family)


def _if_continuous(method: Callable[..., ScalarFit], sample: Sample, seed: int) -> ScalarFit | None:
    return method(sample.y, sample.curves) if sample.family == "gaussian" else None


_ENGINES: dict[str, Runner] = {
    "Standard": _lasso,
    "Adapt1": partial(_lasso, adaptive="both"),
    "Adapt2": partial(_lasso, adaptive="norm"),
    "Simple": partial(_lasso, phi=0),
    "pfr": _pfr,
    "flars": partial(_if_continuous, flars),
    "spike_slab": partial(_if_continuous, spike_slab),
}


def simulation(quick: bool) -> Protocol:
    """The study of section 4.2: selection and test error, for dense and sparse curves and both families."""
    cases = [{"family": family, "sparse": sparse} for sparse in (False, True) for family in ("gaussian", "binomial")]
    return Protocol(
        name="gertheiss",
        title="Gertheiss, Maity and Staicu (2013), section 4.2",
        design=_draw,
        cases=cases[:2] if quick else cases,
        engines=_ENGINES,
        score=_score_simulation,
        replicates=2 if quick else 50,
        headline=("found", "false", "ise", "test_error", "log_score", "seconds"),
        figures="scalar",
    )


@cache
def _test_set(**options: Any) -> Sample:
    return _draw(_TEST_SEED, 5000, **options)


def _score_simulation(sample: Sample, result: object) -> Scores:
    scores = score_functions(sample, result, n_null=None, n_times=0)
    if not hasattr(result, "predict"):
        return scores
    new = _test_set(**sample.options)
    y, mean = new.y.to_numpy(), np.asarray(result.predict(new.curves))
    if sample.family == "gaussian":
        return scores.add({"test_error": np.mean((y - mean) ** 2)})
    return scores.add({"log_score": -np.mean(xlogy(y, mean) + xlogy(1 - y, 1 - mean))})


def toy_engine(lam: float, phi: float) -> str:
    """The name of the toy study's engine with these penalties."""
    return f"lambda {lam:.0e}, phi {phi:.0e}"


def toy(quick: bool) -> Protocol:
    """The study of section 4.1: one data set, fitted over a grid of both penalties."""
    return Protocol(
        name="gertheiss-toy",
        title="Gertheiss, Maity and Staicu (2013), section 4.1",
        design=partial(simulate, "gertheiss-toy"),
        cases=[{}],
        engines={toy_engine(lam, phi): partial(_on_the_papers_scale, lam, phi) for phi in PHIS for lam in LAMBDAS},
        score=partial(score_functions, n_times=150),
        replicates=1,
        headline=("size", "ise"),
        figures="toy",
    )


def _on_the_papers_scale(lam: float, phi: float, sim: ScalarSimulation, seed: int) -> ScalarFit:
    """The paper penalises the sum of squares, with raw curves on their own domain. Ours has that domain as [0, 1]."""
    length = np.ptp(sim.truth.domain)
    return group_lasso(
        sim.y, sim.curves, lam=lam / (2 * len(sim.y) * np.sqrt(length)), phi=phi / length**4, standardize=False
    )


def sugar_study(quick: bool, folder: Path | None) -> Protocol:
    """The study of section 5.2: the sugar spectra in `folder`, fitted with fresh folds in each replicate."""
    if folder is None or not all((folder / name).exists() for name in SUGAR_FILES):
        raise DataError(f"The sugar study needs {' and '.join(SUGAR_FILES)}. Name their folder with data (--data).")
    return Protocol(
        name="sugar",
        title="Gertheiss, Maity and Staicu (2013), section 5.2: sugar spectra of Bro (1999)",
        design=partial(_same, Sample(*sugar(folder), None, {})),
        cases=[{}],
        engines={name: _ENGINES[name] for name in ("Standard", "Adapt2")},
        score=_score_sugar,
        replicates=2 if quick else 10,
        headline=("size", "fitted_ratio", "cv_ratio"),
        figures="spectra",
        facts={"Varied": "only the folds of the cross-validation"},
    )


def _same(sample: Sample, seed: int) -> Sample:
    return sample


def _score_sugar(sample: Sample, result: ScalarFit) -> Scores:
    ratios = {"fitted_ratio": 1 - result.details["r_squared"], "cv_ratio": result.details.get("cv_ratio", np.nan)}
    scores = Scores().add({"size": len(result.selected)} | ratios)
    for term, own in result.coef(scale="standardized").dropna(subset="time").groupby("term", sort=False):
        scores.add({"selected": term in result.selected}, str(term))
        scores.curves[str(term)] = own["time"].to_numpy(), own["estimate"].to_numpy()
    return scores
