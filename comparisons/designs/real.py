"""The public data sets: their files and formulas."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ...data.read import read_table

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
