"""Public data sets, and held-out prediction on them with decoy predictors added."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.encoding import learn_encoder
from ..data.errors import FlcmWarning
from ..data.neighbours import local_mean
from ..data.read import read_table
from ..inference.concurrent.fit import fit
from .concurrent_designs import smooth_curves

N_DECOYS = 10
SUGAR_FILES = ("sugar_spectra.csv.gz", "sugar_response.csv")


class RealDesign(NamedTuple):
    file: str
    id: str
    response: str
    predictors: str
    time: str
    n_training: int = 100

    def formula(self, *extra: str) -> str:
        return f"{self.response} ~ {' + '.join([*self.predictors.split(), *extra])} | {self.time}"


REAL_DESIGNS = {
    "pbcseq": RealDesign(
        "pbcseq.csv",
        "id",
        "log(bili)",
        "trt age sex ascites hepato spiders edema albumin log(alk_phos) log(ast) platelet protime stage",
        "years",
    ),
    "ema": RealDesign(
        "ema_mpath.csv",
        "id_day",
        "happy",
        "sad angry relaxed anxious energetic tired at_home at_work alone working resting eating hobby exercising "
        "socializing travelling gender age life_satisfaction neuroticism",
        "hour",
        80,
    ),
    "bike": RealDesign(
        "bike_hourly.csv.gz", "date", "log(cnt)", "temp atemp hum windspeed weathersit workingday holiday yr", "hour"
    ),
    "beijing": RealDesign(
        "beijing_air.csv.gz",
        "date",
        "log(pm25)",
        "log(so2) log(no2) log(co) log(o3) temp pres dewp rain wind_speed",
        "hour",
    ),
    "macs": RealDesign("macs_cd4.csv", "id", "sqrt(cd4)", "age packs drugs sex cesd", "time"),
}


def sugar(folder: Path) -> tuple[pd.Series, dict[str, pd.DataFrame]]:
    """The ash content, and an emission spectrum for each excitation wavelength."""
    spectra, response = (read_table(folder / name).set_index("sample") for name in SUGAR_FILES)
    curves = {f"{nm} nm": own.filter(like="em_") for nm, own in spectra.groupby("excitation_nm")}
    return response["ash_x1000"], curves


def score_split(design: RealDesign, folder: Path, seed: int, method: str = "vb", **arguments: Any) -> dict[str, float]:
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
