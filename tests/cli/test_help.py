import re
import shlex
import subprocess
import sys

import pytest
import typer
from helpers import run

from flcm.cli.main import app

COMMANDS = typer.main.get_command(app).commands


def words(text):
    return "".join(text.split())


def test_help_and_the_version_load_nothing_heavy(tmp_path):
    calls = [["--help"], ["-h"], ["--version"], *([name, "-h"] for name in COMMANDS)]
    code = (
        f"import sys\nfrom flcm.cli.main import main\nfor call in {calls}:\n"
        "    try: main(call)\n    except SystemExit as stop: assert not stop.code\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=tmp_path)
    assert "typer" in loaded.stderr.split() and not {"numpy", "pandas", "scipy"} & set(loaded.stderr.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_no_description_is_cut_off_on_a_narrow_terminal(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    assert words(COMMANDS[name].help) in words(run(capsys, "--help")[1])
    shown = words(run(capsys, name, "--help")[1])
    assert [flag.name for flag in COMMANDS[name].params if words(flag.help) not in shown] == []


def test_flags_are_grouped(capsys):
    sections = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", run(capsys, "fit", "-h")[1], re.MULTILINE))
    assert "--prior" in sections["Model"] and "--draws" in sections["Engine"]
    assert "--encoding" in sections["Reading the table"] and "--day-start" in sections["Time"]


def examples(name, capsys):
    lines = run(capsys, name, "-h")[1].split("Example:\n")[1].splitlines()
    return [shlex.split(line)[1:] for line in lines]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_ends_with_an_example_of_itself(name, capsys):
    command, *rest = examples(name, capsys)[-1]
    assert command == name and any(COMMANDS[name].make_context(name, rest).params.values())


@pytest.mark.validate
@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_run(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in examples(name, capsys):
        status, _, errors = run(capsys, *arguments)
        assert status == 0, errors
