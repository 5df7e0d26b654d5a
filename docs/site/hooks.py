"""MkDocs hooks that build the site from the Markdown as GitHub shows it."""

import html
import re
from pathlib import Path
from tempfile import TemporaryDirectory

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority, get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import flcm

ROOT = Path(__file__).parents[2]
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
log = get_plugin_logger("flcm")
search_folder = TemporaryDirectory()
Path(search_folder.name, "flcm").symlink_to(ROOT)


@event_priority(50)
def on_config(config: MkDocsConfig) -> None:
    """Show mkdocstrings the checkout under the package's name, which the checkout's folder may not have."""
    config.plugins["mkdocstrings"].config["handlers"]["python"]["paths"] = [search_folder.name]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Lay the site out as the repository is, so that each relative link holds in both."""
    own = [file for file in files if file.src_dir == config.docs_dir]
    for file in own:
        files.remove(file)
    paths = [Path(config.docs_dir, file.src_uri) for file in own if file.inclusion.is_included()]
    for path in (*paths, ROOT / "README.md", *(ROOT / "figures" / "gallery").iterdir()):
        files.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls))
    for name in ("CITATION.cff", "LICENSE"):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    files.append(File.generated(config, "docs/reference.md", content=reference()))
    return files


def reference() -> str:
    """The page of docstrings, with a section for each public name."""
    names = sorted(flcm.__all__, key=lambda name: (name[0].isupper(), name))
    return "# Docstrings\n\n" + "\n\n".join(f"::: flcm.api.{name}" for name in names)


def on_page_content(content: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Check the images that MkDocs passes over, and turn TeX into MathML, which needs no script."""
    for source in re.findall(r'<img [^>]*src="([^"]+)"', content):
        path = (ROOT / page.file.src_uri).parent.joinpath(source).resolve()
        if not any(file.abs_src_path == str(path) for file in files):
            log.warning(f"{page.file.src_uri}: the image {source} is not in the site")

    def mathml(match: re.Match[str]) -> str:
        tag, tex = match[1], html.unescape(match[2])
        tex = tex.replace("'", "\\text{\N{PRIME}}")  # as a superscript, Chromium shrinks a prime to a speck
        try:
            equation = LatexToMathML(fancy_error=False).convert_with_local_state(tex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning(f"{page.file.src_uri}: {error} in ${tex}$")
            return match[0]
        return f'<{tag} class="equation">{equation}</{tag}>'

    return EQUATION.sub(mathml, content)
