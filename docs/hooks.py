"""What MkDocs needs to make a site of pages that are also read in the repository."""

import html
import logging
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from notebook_outputs import executed

log = logging.getLogger("mkdocs.hooks")

ROOT = Path(__file__).resolve().parents[1]
TOP_LEVEL = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _borrowed() -> dict[str, Path]:
    """The pages whose sources lie outside `docs`, by their names in the site."""
    notebooks = {f"notebooks/{path.stem}.md": path for path in ROOT.glob("notebooks/*.ipynb")}
    return {page: ROOT / name for name, page in TOP_LEVEL.items()} | notebooks


def _shown(output: nbformat.NotebookNode) -> str:
    """Return a cell's figure or text as Markdown, and nothing of its warnings."""
    data = output.get("data", {})
    if picture := data.get("image/png"):
        return f'<img alt="The figure of the code above" src="data:image/png;base64,{picture}">'
    text = output.text if output.get("name") == "stdout" else data.get("text/plain", "")
    return f"```text\n{text.rstrip()}\n```" if text.strip() else ""


def _markdown(source: Path) -> str:
    if source.suffix != ".ipynb":
        return source.read_text("utf-8")
    parts = []
    for cell in executed(source).cells:
        is_code = cell.cell_type == "code"
        parts += (
            [f"```python\n{cell.source}\n```", *map(_shown, cell.outputs)]
            if is_code
            else [cell.source]
        )
    download = f'<a href="{source.name}" download>Download this notebook</a> to run it.'
    return "\n\n".join([parts[0], download, *parts[1:]])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for page, source in _borrowed().items():
        files.append(File.generated(config, page, content=_markdown(source)))
        if source.suffix == ".ipynb":
            name = f"notebooks/{source.name}"
            files.append(File.generated(config, name, abs_src_path=str(source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn links between files of the repository into links between pages of the site."""
    borrowed, name = _borrowed(), page.file.src_uri
    folder = borrowed.get(name, ROOT / "docs" / name).parent
    pages = {source: page for page, source in borrowed.items()}
    pages |= {path: path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*")}

    def in_site(link: re.Match[str]) -> str:
        # MkDocs itself reports a link that leads nowhere.
        target = pages.get((folder / link[0]).resolve())
        return "../" * name.count("/") + target if target else link[0]

    return LINK.sub(in_site, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn LaTeX into MathML, which browsers draw without fetching a script or a font."""

    def mathml(equation: re.Match[str]) -> str:
        tag, latex = equation[1], html.unescape(equation[2]).strip()
        converted = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r"\\[a-zA-Z]+", converted):
            log.warning("%s: unknown LaTeX command %s", page.file.src_uri, unknown[0])
        return f'<{tag} class="equation">{converted}</{tag}>'

    return EQUATION.sub(mathml, content)
