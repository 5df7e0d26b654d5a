"""Held-out prediction on the public data sets, with decoy predictors added."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.formula.learning import learn_encoder
from ...data.neighbours import local_mean
from ...data.tables.read import read_table
from ...inference.concurrent.fit import fit
from ...support.choices import Method
from ...support.errors import FlcmWarning
from ..designs.concurrent import smooth_curves
from ..designs.real import RealDesign

N_DECOYS = 10


def score_split(
    design: RealDesign, folder: Path, seed: int, method: Method | str = "vb", **arguments: Any
) -> dict[str, float]:
    """One random split: the held-out squared error over that of the mean curve, and the number of decoys kept."""
    table = read_table(folder / design.file, design.id)
    _, rows, _ = learn_encoder(design.formula(), table, design.id)
    rng, domain = np.random.default_rng(seed), (rows.time.min(), rows.time.max())
    decoys = [f"decoy{k}" for k in range(1, N_DECOYS + 1)]
    curves = smooth_curves(rng, rows.subject, (rows.time - domain[0]) / np.ptp(domain), N_DECOYS)
    table = pd.concat([table.iloc[rows.position].reset_index(drop=True), pd.DataFrame(curves, columns=decoys)], axis=1)
    train = (rng.permutation(len(rows.labels)) < design.n_training)[rows.subject]

    with warnings.catch_warnings(action="ignore", category=FlcmWarning):
        result = fit(
            design.formula(*decoys), table[train], design.id, domain=domain, method=method, progress=False, **arguments
        )
    baseline = local_mean(rows.time[train], rows.y[train, None], rows.time[~train])[:, 0]
    error, reference = (np.mean((rows.y[~train] - guess) ** 2) for guess in (result.predict(table[~train]), baseline))
    kept = sum("decoy" in term for term in result.selected)
    return {"error_ratio": error / reference, "decoys": kept, "converged": result.converged}
