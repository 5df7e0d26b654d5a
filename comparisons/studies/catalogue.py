"""The named studies."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import get_args

from ...support.choices import FieldDesign, StudyName
from ...support.errors import DataError
from .papers import covariance, posterior, prediction, scalar, selection
from .protocol import Protocol

_SELF_CONTAINED: dict[StudyName, Callable[[bool], Protocol]] = {
    "goldsmith-schwartz": selection.goldsmith_schwartz,
    "synthetic-ambulatory": prediction.synthetic_ambulatory,
    "pbcseq": prediction.pbcseq,
    "vb-mcmc": posterior.vb_against_mcmc,
    "gertheiss-toy": scalar.toy,
    "gertheiss": scalar.simulation,
    "covariance": covariance.loss,
    "hard": partial(selection.on_design, "hard"),
    "within-between": partial(selection.on_design, "within-between"),
    **{name: partial(selection.on_design, name) for name in get_args(FieldDesign)},
}
STUDIES = (*_SELF_CONTAINED, "sugar")


def named(name: StudyName, quick: bool, data: Path | None) -> Protocol:
    """Build the protocol of a named study. Only "sugar" takes a folder of `data`."""
    if name == "sugar":
        return scalar.sugar_study(quick, data)
    if data is not None:
        raise DataError(f"The {name} study brings its own data. For yours, use `flcm study prediction`.")
    return _SELF_CONTAINED[name](quick)
