"""mgcv's `bam` as a peer: a smooth of time by each predictor, with selection penalties."""

import os
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import pandas as pd

from ...support.arrays import Array
from ...support.choices import FamilyName
from ...support.errors import warn
from ...support.write import write_csv

_SCRIPT = """
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
d <- read.csv(file.path(given[1], "data.csv"))
new <- read.csv(file.path(given[1], "new.csv"))
d$id <- factor(d$id)
new$id <- d$id[1]
smooths <- sprintf("s(t, by = %s, bs = 'cr', k = 5)", grep("^x", names(d), value = TRUE))
own <- if (given[4] == "True") "s(t, id, bs = 'fs', k = 5)" else sprintf("s(t, k = %d)", min(20, length(unique(d$t))))
if (given[4] == "level") own <- c("s(t, bs = 'cr', k = 5)", "s(id, bs = 're')")
model <- reformulate(c(smooths, own), "y")
rho <- as.numeric(given[3])
first <- if (rho > 0) !duplicated(d$id)
law <- switch(given[2], student = scat(), negative_binomial = nb(), get(given[2])())
seconds <- system.time(
  fit <- bam(model, data = d, family = law, discrete = TRUE, select = TRUE, rho = rho, AR.start = first)
)[["elapsed"]]
theta <- if (given[2] == "negative_binomial") fit$family$getTheta(TRUE) else Inf
cat(seconds, theta, predict(fit, new, discrete = FALSE))
"""


class Bam(NamedTuple):
    """The time of the fit, the negative binomial's dispersion, and the linear predictor at the new rows."""

    seconds: float
    dispersion: float
    predicted: Array


def has_mgcv() -> bool:
    """Whether R and mgcv are there; warns if not."""
    if not _installed():
        warn("Skipped mgcv's bam: Rscript with the mgcv package was not found. On Debian, install r-cran-mgcv.")
    return _installed()


@cache
def _installed() -> bool:
    command = ["Rscript", "-e", "library(mgcv)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True, check=False).returncode


def bam(
    data: pd.DataFrame,
    new: pd.DataFrame | None = None,
    family: FamilyName = "gaussian",
    rho: float = 0.0,
    by_subject: bool | Literal["level"] = True,
) -> Bam:
    """Fit the columns `id`, `t`, `y` and those that begin with x.

    `rho` is the correlation of a subject's successive errors, which `bam` takes as known. With `by_subject` each
    subject has a smooth, and the new rows are the first subject's. Without, the model is that of the population's mean.
    With "level", each subject has a random level alone.
    """
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "bam.R")).write_text(_SCRIPT)
        write_csv(data, Path(folder, "data.csv"))
        write_csv(data.head(2) if new is None else new, Path(folder, "new.csv"))
        command = ["Rscript", str(script), folder, family, str(rho), str(by_subject)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    numbers = pd.Series(done.stdout.split()).astype(float).to_numpy()
    return Bam(numbers[0], 1 / numbers[1], numbers[2:])
