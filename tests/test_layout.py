"""The layers, and the absence of circles among the imports."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from typing import get_args

import pytest
from helpers import LAYERS, PROJECT, ROOT, SOURCES, dotted

from flcm.models.concurrent import PARTS
from flcm.support.choices import FamilyName, Method, ResidualPart

MODULES = {dotted(path): path for path in SOURCES}
CONCURRENT = "flcm.inference.concurrent"
# Modules that are imported by a name that is computed.
BY_NAME = {
    "flcm": ["flcm.api"],
    f"{CONCURRENT}.engines.catalogue": [f"{CONCURRENT}.engines.{name}" for name in get_args(Method)],
    "flcm.models.families.catalogue": [f"flcm.models.families.{name}" for name in get_args(FamilyName)],
    "flcm.models.concurrent.parts.catalogue": [
        f"flcm.models.concurrent.parts.{name}" for name in get_args(ResidualPart)[1:]
    ],
}


def imports(source, package):
    """The package's modules that some code imports, also inside functions and for type checking."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found.update(name if (name := f"{base}.{alias.name}") in MODULES else base for alias in node.names)
    return found & set(MODULES)


GRAPH = {
    name: imports(path.read_text(encoding="utf-8"), dotted(path.with_name("__init__.py"))) | set(BY_NAME.get(name, ()))
    for name, path in MODULES.items()
}


def test_no_files_import_in_a_circle():
    TopologicalSorter(GRAPH).prepare()


@pytest.mark.parametrize(
    "hidden", ["def f():\n    from .result import Fit", "if TYPE_CHECKING:\n    from . import result"]
)
def test_a_hidden_circle_would_be_found(hidden):
    with pytest.raises(CycleError):
        TopologicalSorter(GRAPH | {f"{CONCURRENT}.results.core": imports(hidden, f"{CONCURRENT}.results")}).prepare()


@pytest.mark.parametrize(
    ("parent", "rising"),
    [
        ("flcm", LAYERS),
        ("flcm.data", ["files", "time", "tables", "formula", "scalar"]),
        ("flcm.inference", ["storage", "covariance", "selection", "concurrent", "scalar"]),
        (CONCURRENT, ["likelihood", "statistics", "sampling", "variational", "engines", "results"]),
        ("flcm.models.concurrent", ["parts", "covariance"]),
    ],
)
def test_each_folder_imports_only_from_those_below_it(parent, rising):
    rank = {name: k for name in MODULES for k, own in enumerate(rising) if f"{name}.".startswith(f"{parent}.{own}.")}
    assert [(name, other) for name in rank for other in GRAPH[name] if rank.get(other, -1) > rank[name]] == []


def test_the_package_list_names_every_source_folder():
    assert set(PROJECT["tool"]["setuptools"]["packages"]) == {dotted(path.with_name("__init__.py")) for path in SOURCES}


def test_engines_and_results_never_ask_which_statistics_family_or_part_they_hold():
    families, kinds = "|".join(get_args(FamilyName)), "CachedSums|RowStatistics|ApproximateLikelihood"
    parameters = "|".join(
        ["serial share", "serial range", *(name for part in PARTS.values() for name in getattr(part, "effects", ()))]
    )
    question = re.compile(rf'isinstance\(.*({kinds})|[!=]= "({families})"|(==|!=|places\(|columns\() ?"({parameters})"')
    core = [path for name, path in MODULES.items() if name.startswith(CONCURRENT)]
    assert question.search('if family != "gaussian":') and question.search('parts.places("slope")')
    assert [
        line for path in core for line in path.read_text(encoding="utf-8").splitlines() if question.search(line)
    ] == []


def test_the_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert [folder for folder in folders if not (ROOT / folder / "__init__.py").exists()] == []
