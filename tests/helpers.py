"""What several test modules need, written without the package's fast algebra."""

import tomllib
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flcm
from flcm.cli.main import main
from flcm.inference.concurrent import settings
from flcm.inference.concurrent.specification import Settings
from flcm.support.policy import POLICY

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
LAYERS = ["support", "data", "models", "inference", "comparisons", "figures", "cli"]
SOURCES = [*ROOT.glob("*.py"), *(path for layer in LAYERS for path in (ROOT / layer).rglob("*.py"))]
AS_GIVEN = {"prior": "published", "standardize": False, "domain": (0, 1)}


def dotted(path):
    return ".".join(["flcm", *path.relative_to(ROOT).with_suffix("").parts]).removesuffix(".__init__")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the real data set {name} is not in ../shared/data")
    return SHARED / name


def long_check(*values):
    """A case of a parametrised test that only `make validate` runs."""
    return pytest.param(*values, marks=pytest.mark.validate)


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings(action="ignore", category=flcm.FlcmWarning):
        return function(*args, **kwargs)


def with_policy(monkeypatch, **changes):
    """Make every later fit of this test follow other thresholds."""
    monkeypatch.setattr(settings, "Settings", partial(Settings, policy=replace(POLICY, **changes)))


def small_fit(seed=0, n_subjects=12, n_predictors=3, signal=1.0, **arguments):
    data = flcm.simulate(n_subjects=n_subjects, seed=seed, n_predictors=n_predictors, signal=signal).data
    return quietly(flcm.fit, "y ~ . | t", data, "id", **arguments)


def dense(problem):
    """The standardised response, X* and Theta, formed whole."""
    y, x = problem.design.matrix(problem.rows, problem.moments)
    theta = problem.basis(problem.rows.time)
    return y, np.array([np.kron(row, basis) for row, basis in zip(x, theta, strict=True)]), theta


def residual_covariance(theta, subject, components, noise_variance):
    curves = theta @ components
    return curves @ curves.T * (subject[:, None] == subject) + noise_variance * np.eye(len(subject))


def run(capsys, *arguments):
    """The exit status, standard output and standard error of a command."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code, *capsys.readouterr()
