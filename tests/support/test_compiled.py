"""Loops that are compiled on first use, in processes of their own."""

import os
import subprocess
import sys

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from flcm.support import group_loops
from flcm.support.groups import Groups

LOOP = """
import sys
import numpy as np
from flcm.support.compiled import Vector, compiled

@compiled
def total(values: Vector) -> float:
    return values.sum()

assert "numba" not in sys.modules
values = np.arange(8)[::2]
values.flags.writeable = False
print(total(values))
"""


def run(folder, **environment):
    (folder / "loop.py").exists() or (folder / "loop.py").write_text(LOOP)
    given = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | environment
    done = subprocess.run(
        [sys.executable, "loop.py"], capture_output=True, text=True, check=True, cwd=folder, env=given
    )
    assert done.stdout == "12.0\n"
    return done.stderr


def test_only_the_first_call_compiles_and_says_so(tmp_path):
    assert "is compiling its loops" in run(tmp_path)
    assert run(tmp_path) == ""


def test_with_nowhere_to_write_it_still_runs_and_names_the_remedy(tmp_path):
    (blocked := tmp_path / "__pycache__").write_text("")  # a file in a folder's place stops root too
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocked))
    assert "set NUMBA_CACHE_DIR" in run(tmp_path, **homes)


@given(st.integers(0, 999), st.integers(0, 3), st.integers(0, 3))
def test_the_compiled_products_are_those_of_numpy(seed, a, b):
    rng = np.random.default_rng(seed)
    groups = Groups(rng.integers(1, 6, 7))
    left, right, matrices = (
        rng.normal(size=shape) for shape in ((len(groups.codes), a), (len(groups.codes), b), (7, a, b))
    )
    np.testing.assert_allclose(group_loops.gram(groups.edges, left, right), groups.gram(left, right), atol=1e-12)
    np.testing.assert_allclose(
        group_loops.times(groups.edges, left, matrices), groups.times(left, matrices), atol=1e-12
    )
