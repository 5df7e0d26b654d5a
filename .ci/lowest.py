"""Print pip constraints that pin each lower bound of what a user can install."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = (line for name in ("cluster", "examples", "files") for line in project["optional-dependencies"][name])
for requirement in (*project["dependencies"], *extras):
    name, version = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={version}")
