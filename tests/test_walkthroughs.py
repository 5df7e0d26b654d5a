"""The walk-throughs of docs/developing.md, each applied to a copy of the package."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import LAYERS, ROOT

PAGE = (ROOT / "docs" / "developing.md").read_text(encoding="utf-8")
# What must then work, beyond what the page shows.
EVERYWHERE = """
import jax, numpy as np
from numpyro.infer.util import log_density

fit.save("fit.nc")
assert flcm.load("fit.nc").summary() == fit.summary() and np.isfinite(fit.loo(100).elpd)
limits = fit.predict_interval(data[1::2], history=data[::2])
assert 0.88 < data["y"][1::2].between(limits["lower"], limits["upper"]).mean() < 0.995
assert flcm.report(fit).exists()
with jax.enable_x64(True):
    for integrated in (False, True):
        model = fit.numpyro_model(named=True, integrated=integrated)
        assert np.isfinite(jax.jit(lambda sites: log_density(model, (), {}, sites)[0])(model.start))
"""
CHECKS = {
    "part": """
assert abs(fit.residual_parts.query("part == 'day slopes'").set_index("term")["sd"]["x1"] - 0.8) < 0.25
assert "day_slope_sd[x1]" in model.start and "day_slope[x1]" in fit.numpyro_model(named=True).start
exact = flcm.fit("y ~ x1 + x2 | t", data, sim.id, method="gibbs", chains=1, warmup=30, draws=30)
assert abs(exact.residual_parts.query("part == 'day slopes'").set_index("term")["sd"]["x1"] - 0.8) < 0.25
assert "slopes by day" not in flcm.fit("y ~ x1 + x2 | t", sim.data, sim.id).summary()
""",
    "family": """
assert fit.selected == ["x1"] and abs(fit.effects().loc["x1", "estimate"] - 0.4) < 0.1
assert abs(fit.family_parameters["dispersion"] - 0.25) < 0.07 and abs(fit.residuals()["residual"].std() - 1) < 0.1
assert "root_dispersion" in model.start and "gamma" in flcm.list_engines()["nuts"].families
""",
}


@pytest.mark.parametrize("name", CHECKS)
def test_one_file_and_one_line_are_enough(name, tmp_path):
    section = PAGE.split(f"## Adding a {name}")[1].split("\n## ")[0]
    path, module = re.search(r"```py\n# (\S+)\n(.*?)```", section, re.S).groups()
    (example,) = re.findall(r"```py\n(import flcm.*?)```", section, re.S)
    before, after = re.search(r"```diff\n-(.*)\n\+(.*)\n```", section).groups()
    package = tmp_path / "flcm"
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, package / layer, ignore=shutil.ignore_patterns("gallery"))
    for file in ROOT.glob("*.py"):
        shutil.copy(file, package)
    choices = (ROOT / "support" / "choices.py").read_text(encoding="utf-8")
    assert before in choices and not (package / path).exists()
    (package / path).write_text(module, encoding="utf-8")
    (package / "support" / "choices.py").write_text(choices.replace(before, after), encoding="utf-8")
    command = [sys.executable, "-c", example + EVERYWHERE + CHECKS[name]]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
