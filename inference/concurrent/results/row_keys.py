"""Which rows a fit scored. Predictive scores of fits that kept different rows cannot be compared."""

import weakref

import numpy as np
import pandas as pd

from ....support.arrays import Array
from ....support.errors import warn
from .core import FitCore

# The rows behind each log-likelihood that `to_arviz` has handed out, for as long as that array lives.
_exported: dict[int, tuple[str, Array]] = {}


def row_keys(fit: FitCore, timed: bool) -> Array:
    """A distinct number (N,) for each row, from its subject, its response and, if `timed`, its time."""
    rows = fit.rows
    frame = pd.DataFrame(
        {"id": rows.labels.astype(str)[rows.subject], "y": rows.y, "time": rows.time if timed else 0.0}
    )
    keys = pd.util.hash_pandas_object(frame, index=False)
    return keys.to_numpy() + keys.groupby(keys).cumcount().to_numpy(np.uint64)


def warn_of_other_rows(fit: FitCore, log_likelihood: Array) -> None:
    """Warn if another converted fit, still in use, shares most but not all of this one's rows.

    ArviZ sees one value for each subject, so it cannot tell that a fit was scored on fewer rows.
    """
    formula = fit.model.design.encoder.formula.text
    keys = np.sort(row_keys(fit, timed=fit.model.axis.rule != "elapsed"))
    for other, known in list(_exported.values()):
        shared = len(np.intersect1d(keys, known, assume_unique=True))
        if min(len(keys), len(known)) / 2 < shared < max(len(keys), len(known)):
            warn(
                f"This fit kept {len(keys):,} rows, and that of {other!r}, which is also converted, kept "
                f"{len(known):,}; they share {shared:,}. az.compare cannot rank fits of different rows, and will not "
                "say so. Use flcm.compare_models(fits, common_rows=True)."
            )
            break
    _exported[id(log_likelihood)] = formula, keys
    weakref.finalize(log_likelihood, _exported.pop, id(log_likelihood), None)
