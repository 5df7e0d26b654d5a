"""The figures of a study. Its protocol names the family that suits its scores."""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from ...comparisons.studies.protocol import FigureFamily
from ...comparisons.studies.result import Study
from ...support.errors import check_choice
from . import calibration, posterior, prediction, scalar, scores, selection

# A figure, and a test of whether the study has what it draws.
_Kind = tuple[Callable[[Study], Figure], Callable[[Study], object]]


def _has(*metrics: str) -> Callable[[Study], bool]:
    return lambda study: bool(study.estimates["metric"].isin(metrics).any())


def _has_curves(study: Study) -> bool:
    return len(study.curves) > 0


def _selection(suffix: str, components: bool) -> dict[str, _Kind]:
    drawn = partial(selection.methods, components=components)
    return {
        f"estimates{suffix}": (partial(selection.estimates, components=components), drawn),
        f"selection{suffix}": (partial(selection.selection, components=components), drawn),
    }


_FAMILIES: dict[FigureFamily, dict[str, _Kind]] = {
    "scores": {"scores": (scores.scores, lambda study: study.metrics)},
    "selection": _selection("", True) | _selection("_no_components", False),
    "prediction": {
        "frequency": (prediction.frequency, _has("selected")),
        "prediction_error": (prediction.prediction_error, _has("apmse")),
        "curves": (prediction.curves, _has_curves),
        "whole_data": (prediction.whole_data, lambda study: study.whole and _has_curves(study.whole)),
        "components": (prediction.components, lambda study: study.whole and _has("explained")(study.whole)),
    },
    "posterior": {"calibration": (posterior.calibration, _has("true"))},
    "calibration": {
        "coverage": (calibration.coverage, _has_curves),
        "ranks": (calibration.ranks, _has("rank")),
        "selections": (calibration.selections, _has("true")),
        "calibration": (posterior.calibration, _has("true")),
    },
    "toy": {"penalties": (scalar.penalties, _has_curves)},
    "scalar": {
        "squared_errors": (scalar.squared_errors, _has("inclusion")),
        "test_error": (scalar.test_error, _has("test_error", "log_score")),
        "proportions": (scalar.proportions, _has("selected")),
    },
    "spectra": {"spectra": (scalar.spectra, _has_curves)},
    "loss": {"loss": (scores.loss, _has("entropy_loss"))},
}


def _offered(study: Study) -> dict[str, Callable[[Study], Figure]]:
    kinds = _FAMILIES["scores"] | _FAMILIES[study.protocol.figures]
    return {name: figure for name, (figure, possible) in kinds.items() if possible(study)}


def available(study: Study) -> list[str]:
    """The kinds in the study's family for which it has the scores."""
    return list(_offered(study))


def _draw(kind: str, study: Study) -> Figure:
    check_choice("kind of plot for this study:", kind, offered := _offered(study))
    return offered[kind](study)


KINDS = {kind: partial(_draw, kind) for family in _FAMILIES.values() for kind in family}
