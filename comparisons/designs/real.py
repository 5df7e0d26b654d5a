"""The public data sets: their files and formulas."""

import math
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ...data.columns import id_columns
from ...data.tables.read import read_table
from ...support.choices import FamilyName
from ...support.inputs import Id

SUGAR_FILES = ("sugar_spectra.csv.gz", "sugar_response.csv")


class RealDesign(NamedTuple):
    """A public data set's file and model. `predictors` are separated by spaces; `n_training` counts subjects."""

    file: str
    id: Id
    response: str
    predictors: str
    time: str
    n_training: int = 100

    def formula(self, *extra: str) -> str:
        """The model's formula, with any `extra` terms added."""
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
        ("id", "day"),
        "happy",
        "sad angry relaxed anxious energetic tired at_home at_work alone working resting eating hobby exercising "
        "socializing travelling gender age life_satisfaction neuroticism",
        "hour",
        8,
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
_RATINGS = (
    "irritable worry nervous no_future anhedonia tired hungry alone angry social_offline social_online music "
    "procrastinate outdoors covid_occupied covid_worry home"
)
# The studies on which the waits are measured.
TIMED_DESIGNS = {
    "pbcseq": REAL_DESIGNS["pbcseq"],
    "ema": REAL_DESIGNS["ema"],
    "esm": RealDesign("esm_fried.csv.gz", ("id", "day"), "hard_to_relax", _RATINGS, "hour"),
    "macs": REAL_DESIGNS["macs"],
}
PHOTOMETRY = RealDesign("photometry_d2pvt.csv.gz", ("id", "curve"), "photometry", "SMS*rewarded", "seconds")


class HalvedDesign(NamedTuple):
    """A model for the split-half measure. It uses one subject in `every`, in the file's order, to the time `until`.

    With days, it uses the first `days` of each subject.
    """

    model: RealDesign
    every: int = 1
    until: float = math.inf
    family: FamilyName = "gaussian"
    days: float = math.inf

    def subset(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that the measure uses."""
        ids = id_columns(self.model.id)
        subject, day = pd.factorize(table[ids[0]])[0], table.groupby(ids[0])[ids[-1]].rank(method="dense")
        return table[(subject % self.every == 0) & (table[self.model.time] <= self.until) & (day <= self.days)]


HALVED_DESIGNS = {
    "pbcseq": HalvedDesign(
        REAL_DESIGNS["pbcseq"]._replace(predictors="albumin log(ast) edema protime platelet"), until=10
    ),
    "beijing": HalvedDesign(
        REAL_DESIGNS["beijing"]._replace(predictors="log(so2) log(no2) log(co) log(o3) dewp wind_speed"), every=7
    ),
    "bike": HalvedDesign(REAL_DESIGNS["bike"]._replace(predictors="temp hum windspeed workingday yr"), every=4),
    "esm": HalvedDesign(
        RealDesign(
            "esm_fried.csv.gz", ("id", "day"), "hard_to_relax", "irritable worry nervous tired alone outdoors", "hour"
        )
    ),
    "fitbit": HalvedDesign(
        RealDesign("fitbit_hourly.csv.gz", ("id", "day"), "log(calories)", "log1p(steps) weekend", "hour")
    ),
    "cigar": HalvedDesign(RealDesign("cigar.csv", "state", "log(sales)", "log(price/cpi) log(ndi/cpi)", "year")),
}
# Predictors as they were recorded, with no logarithms.
CURVED_DESIGNS = {
    "pbcseq": HalvedDesign(
        REAL_DESIGNS["pbcseq"]._replace(
            predictors="age ascites hepato spiders edema albumin alk_phos ast platelet protime stage"
        ),
        until=10,
    ),
    "bike": HalvedDesign(
        REAL_DESIGNS["bike"]._replace(predictors="temp hum windspeed weathersit workingday holiday yr"), every=4
    ),
    "beijing": HalvedDesign(
        REAL_DESIGNS["beijing"]._replace(predictors="so2 no2 co o3 temp pres dewp wind_speed"), every=8
    ),
    "fitbit": HalvedDesign(HALVED_DESIGNS["fitbit"].model._replace(predictors="steps weekend"), days=5),
    "macs": HalvedDesign(REAL_DESIGNS["macs"]),
}
FAMILY_DESIGNS = {
    "indonesia": HalvedDesign(
        RealDesign(
            "indonesia_respiratory.csv.gz", "id", "infection", "vit_a_deficient female height_for_age stunted", "age"
        ),
        family="binomial",
    ),
    "doctor visits": HalvedDesign(
        RealDesign("doctor_visits.csv.gz", "id", "docvis", "outwork female married kids hhninc educ self", "age"),
        family="negative_binomial",
    ),
    "fitbit steps": HalvedDesign(
        RealDesign("fitbit_hourly.csv.gz", ("id", "day"), "steps", "weekend", "hour"), family="negative_binomial"
    ),
}


def sugar(folder: Path) -> tuple[pd.Series, dict[str, pd.DataFrame]]:
    """The ash content, and an emission spectrum for each excitation wavelength."""
    spectra, response = (read_table(folder / name).set_index("sample") for name in SUGAR_FILES)
    curves = {f"{nm} nm": own.filter(like="em_") for nm, own in spectra.groupby("excitation_nm")}
    return response["ash_x1000"], curves
