"""Columns outside the model that sort the subjects into groups, as persons do their days, or clinics their patients."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from ..support.arrays import Array
from .formula.encoding import Encoder
from .rows import Rows
from .stream import Stream

# Fewer groups are a predictor that is missing, rather than a level of the design.
_LEAST_GROUPS = 5
_FIRST_ROWS = 2000


def groupings(encoder: Encoder, rows: Rows | Stream, frame: pd.DataFrame | None) -> dict[str, Array]:
    """Each subject's group (I,), for every unused column that is constant within subjects and that several share."""
    used, n = {*encoder.needed(response=True), *encoder.ids}, len(rows.labels)
    if isinstance(rows, Stream):
        names = [name for name in rows.partitions.columns if name not in used]
        subjects = [part.subject for part in rows.parts]
        if names:  # the first part rules most columns out, so that they need not be read
            first = islice(rows.partitions.map(partial(_distinct, names), names, subjects), 1)
            names = [name for found in first for name in found]
        parts = list(rows.partitions.map(partial(_distinct, names), names, subjects)) if names else []
    else:
        assert frame is not None
        subject = np.full(len(frame), -1)
        subject[rows.position] = rows.subject
        parts = list(_distinct(names := [name for name in frame.columns if name not in used], frame, subject))
    result = {}
    for name in (name for name in names if all(name in part for part in parts)):
        pairs = pd.concat([part[name] for part in parts if len(part[name])]).drop_duplicates()
        codes, labels = pd.factorize(pairs["value"], use_na_sentinel=False)
        if len(pairs) == n and _LEAST_GROUPS <= len(labels) <= n / 1.5:
            result[str(name)] = codes[np.argsort(pairs["subject"].to_numpy())]
    return result


def _distinct(names: list[str], frame: pd.DataFrame, subject: Array) -> Iterator[dict[str, pd.DataFrame]]:
    """The distinct pairs of subject and value, for the columns with one value a subject."""
    found, used = {}, np.flatnonzero(subject >= 0)
    for name in names:
        for rows in (used[:_FIRST_ROWS], used):
            try:
                pairs = pd.DataFrame(
                    {"subject": subject[rows], "value": frame[name].iloc[rows].array}
                ).drop_duplicates()
            except (TypeError, NotImplementedError):  # cells that hold lists name no group
                break
            if not pairs["subject"].is_unique:
                break
        else:
            found[name] = pairs
    yield found
