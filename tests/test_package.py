import dataclasses
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from typing import get_args

import pytest
from helpers import PROJECT, ROOT, SOURCES, dotted

import flcm
from flcm.comparisons.benchmarks.suites import SUITES
from flcm.comparisons.simulate import DESIGNS
from flcm.comparisons.studies.catalogue import STUDIES
from flcm.data.scalar.fpca import CurveComponents
from flcm.support import choices


def test_importing_and_fitting_load_nothing_heavy(tmp_path):
    code = "import sys, flcm; flcm.fit('y ~ . | t', flcm.simulate(n_predictors=3).data); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path)
    assert not {"jax", "arviz", "matplotlib", "numba", "plotly"} & set(loaded.stdout.split())


def test_the_lazy_package_behaves_like_a_plain_one(tmp_path):
    code = (
        "import flcm, pickle; assert 'fit' in dir(flcm) and not hasattr(flcm, 'fitt'); from flcm import *; "
        "assert pickle.loads(pickle.dumps(fit)) is flcm.fit and examples.pbcseq and flcm.models.basis"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


@pytest.mark.parametrize(
    ("words", "catalogue"), [(choices.DesignName, DESIGNS), (choices.StudyName, STUDIES), (choices.SuiteName, SUITES)]
)
def test_the_words_that_the_help_lists_are_those_of_the_catalogues(words, catalogue):
    assert get_args(words) == tuple(catalogue)


def test_the_version_is_the_same_everywhere():
    assert PROJECT["project"]["version"] == flcm.__version__
    assert f"version: {flcm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", sorted(dotted(path) for path in SOURCES if ">>>" in path.read_text()))
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed


def public_surface():
    classes = [flcm.Fit.fpca.func.__annotations__["return"], flcm.Fit.loo.__annotations__["return"], CurveComponents]
    for item in [*(getattr(flcm, name) for name in flcm.__all__), flcm.examples.pbcseq, *classes]:
        yield item
        for name, member in inspect.getmembers(item) if dataclasses.is_dataclass(item) else ():
            if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                yield getattr(member, "func", getattr(member, "fget", member))


@pytest.mark.parametrize("item", list(public_surface()), ids=lambda item: getattr(item, "__qualname__", item.__name__))
def test_each_public_name_explains_its_arguments_and_result(item):
    text = inspect.getdoc(item) or ""
    assert text.split("\n\n")[0].endswith(".")
    if dataclasses.is_dataclass(item):
        text = "\n".join(inspect.getdoc(base) or "" for base in item.__mro__)
        names = [field.name for field in dataclasses.fields(item)]
    elif inspect.isroutine(item):
        signature = inspect.signature(item)
        names = [name for name in signature.parameters if name != "self"]
        assert signature.return_annotation is not signature.empty
        assert not names or signature.return_annotation is None or "Returns:" in text
    else:
        names = []
    assert [name for name in names if not re.search(rf"^\s+\**{name}: ", text, re.MULTILINE)] == []
