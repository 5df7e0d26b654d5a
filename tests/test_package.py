import doctest
import importlib
import re
import subprocess
import sys
import tomllib

import pytest
from helpers import ROOT

import flcm

LAYERS = ["data", "models", "inference", "comparisons", "figures", "cli"]
SOURCES = [path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def dotted(path):
    return ".".join(["flcm", *path.relative_to(ROOT).with_suffix("").parts])


def test_the_package_list_names_every_source_folder():
    assert set(PROJECT["tool"]["setuptools"]["packages"]) == {"flcm", *(dotted(path.parent) for path in SOURCES)}


def test_each_folder_imports_only_from_those_below_it():
    upward = []
    for path in SOURCES:
        parts = path.relative_to(ROOT).parts
        for dots, target in re.findall(r"^\s*from (\.+)(\w+)", path.read_text(), re.MULTILINE):
            if len(dots) == len(parts) and LAYERS.index(target) >= LAYERS.index(parts[0]):
                upward.append((path, target))
        assert not re.search(r"^\s*(from|import) flcm", path.read_text(), re.MULTILINE), path
    assert not upward


def test_importing_and_fitting_load_nothing_heavy(tmp_path):
    code = "import sys, flcm; flcm.fit('y ~ . | t', flcm.simulate(n_predictors=3).data); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path)
    assert not {"jax", "arviz", "matplotlib", "plotly"} & set(loaded.stdout.split())


def test_the_version_is_the_same_everywhere():
    assert PROJECT["project"]["version"] == flcm.__version__
    assert f"version: {flcm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", sorted(dotted(path) for path in SOURCES if ">>>" in path.read_text()))
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed
