"""Goldsmith and Schwartz (2017), section 4, and the same scores on the other concurrent designs."""

import time
from functools import partial

from ....inference.concurrent.results.result import Fit
from ...designs.concurrent import Simulation
from ...simulate import ConcurrentDesign, simulate
from ..engines import fit_engine
from ..protocol import Protocol, Scores
from ..scoring import score_functions

NO_COMPONENTS = ", no components"
_PUBLISHED = {"method": "supplement", "n_basis": 5, "n_components": 3, "v1": 100}
_METHODS: dict[str, dict[str, object]] = {
    "published": _PUBLISHED,
    "slab-only": _PUBLISHED | {"select": False},
    "default": {},
}


def goldsmith_schwartz(quick: bool) -> Protocol:
    """The paper's simulation: its method, the slab alone and the default, with and without components."""
    engines = _METHODS | {name + NO_COMPONENTS: own | {"n_components": 0} for name, own in _METHODS.items()}
    smaller = {"n_predictors": 20} if quick else {}
    return Protocol(
        name="goldsmith-schwartz",
        title="Goldsmith and Schwartz (2017), section 4",
        design=partial(simulate, "goldsmith-schwartz", **smaller),
        cases=[{"n_subjects": n} for n in (25, 50, 100, 200)],
        engines={name: fit_engine(arguments) for name, arguments in engines.items()},
        score=_score,
        replicates=8 if quick else 250,
        headline=("found", "false", "ise", "pointwise", "seconds"),
        figures="selection",
        facts={"Quick": "20 predictors in place of 50"} if quick else {},
    )


def on_design(design: ConcurrentDesign, quick: bool) -> Protocol:
    """The study of the default fit on one design, with 25, 50 and 100 subjects."""
    return Protocol(
        name=design,
        title=f"The {design} design",
        design=partial(simulate, design),
        cases=[{"n_subjects": n} for n in (25, 50, 100)],
        engines={"default": fit_engine({})},
        score=score_functions,
        replicates=20 if quick else 200,
        headline=("exact", "found", "false", "ise", "pointwise", "seconds"),
    )


def _score(sim: Simulation, result: object) -> Scores:
    """The paper times one fit, so a cross-validated one is timed again at its chosen v0."""
    scores = score_functions(sim, result, bands=("pointwise",))
    if isinstance(result, Fit) and result.tuning is not None and result.method == "supplement":
        chosen = {"n_basis": result.n_basis, "n_components": result.n_components, "v0": result.v0}
        began = time.perf_counter()
        fit_engine(_PUBLISHED | chosen)(sim, result.settings.seed)
        scores.add({"v0": result.v0, "one_fit_seconds": time.perf_counter() - began})
    return scores
