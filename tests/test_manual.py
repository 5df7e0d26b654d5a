"""The examples in the README and the manual run as written, and their links lead somewhere."""

import dataclasses
import inspect
import re
import shlex

import pytest
import typer
from helpers import ROOT, long_check, quietly, run

import flcm
from flcm.cli.main import app
from flcm.comparisons.benchmarks.suites import SUITES
from flcm.comparisons.studies.catalogue import STUDIES
from flcm.inference.concurrent.engines.catalogue import registered_engines

GALLERY = ROOT / "figures" / "gallery"
PAGES = [ROOT / "README.md", GALLERY / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page, long=False):
    """A comment on a command says how long it takes, and spares the tests from running it."""
    lines = (line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines())
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("flcm ") and ("  #" in line) == long
    ]


EXAMPLES = [page for page in PAGES if blocks(page, "python") or commands(page)]


# Most of the NumPyro page's minute goes to compiling.
@pytest.mark.parametrize(
    "page", [long_check(page) if page.name == "numpyro.md" else page for page in EXAMPLES], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        (tmp_path / name).write_text(text)
    quietly(exec, compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    for arguments in commands(page):
        status, _, errors = run(capsys, *arguments)
        assert status == 0, errors
    for engine in registered_engines():
        flcm.unregister_engine(engine.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r'(?:\]\(|src=")([\w./-]+\.\w+)', page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("arguments", [line for page in PAGES for line in commands(page, long=True)], ids=" ".join)
def test_long_commands_have_known_flags_and_names(arguments):
    name, *rest = arguments
    given = typer.main.get_command(app).commands[name].make_context(name, rest).params
    assert given.get("name", "prediction") in (*STUDIES, "prediction")
    assert set(given.get("suites") or ()) <= set(SUITES)


def test_the_gallery_says_how_each_file_is_made():
    index = (GALLERY / "README.md").read_text(encoding="utf-8")
    assert [path.name for path in GALLERY.iterdir() if path.suffix != ".md" and f"({path.name})" not in index] == []


@pytest.mark.parametrize("name", flcm.__all__)
def test_the_reference_has_each_name_with_its_arguments_or_members(name):
    reference, item = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), getattr(flcm, name)
    assert f"`{name}" in reference
    if inspect.isfunction(item):
        parameters = inspect.signature(item).parameters.values()
        bare = inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters])
        assert f"`{name}{bare}`" in " ".join(reference.split())
    elif dataclasses.is_dataclass(item):
        section = reference.split(f"### `{name}`")[1].split("\n#")[0]
        known = {*dir(item), *(field.name for field in dataclasses.fields(item))}
        members = re.findall(r"`(\w+)", "".join(line.split("|")[1] for line in section.splitlines() if line[:1] == "|"))
        assert members and set(members) <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_that_a_page_points_to_exists(page):
    text = page.read_text(encoding="utf-8")
    assert [path for path in re.findall(r"`(\w+/[\w/]+\.py)`", text) if not (ROOT / path).exists()] == []
    for name, path in re.findall(r"`(\w+)` in `(\w+/[\w/]+\.py)`", text):
        assert re.search(rf"^(def |class )?{name}\b", (ROOT / path).read_text(encoding="utf-8"), re.MULTILINE), name
