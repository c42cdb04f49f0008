"""A MkDocs hook that lets one link work in the repository and on the site.

The pages link to each other and to source files by their paths in the repository. The site holds
only docs/, so this hook adds the README and the changelog, makes a page of each other file or
folder that is linked to, and points the links there. A link to nothing is left for MkDocs to
report.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
TOP_PAGES = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
"""The pages that lie outside docs/, by their names on the site."""
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=(?:#[^)\s]*)?\))")
"""The path in an inline link, without its anchor. An address with a scheme has none."""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, path in TOP_PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / path)))
    linked = {
        _in_repository(link, page)
        for page in files.documentation_pages()
        for link in LINK.findall(page.content_string)
    }
    for path in sorted(linked):
        if (name := _on_site(path)).startswith("source/") and (ROOT / path).exists():
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, name, content=_listing(path), inclusion=hidden))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    folder = posixpath.dirname(page.file.src_uri)
    if folder == "source":
        return markdown
    return LINK.sub(
        lambda link: posixpath.relpath(_on_site(_in_repository(link[0], page.file)), folder or "."),
        markdown,
    )


def _in_repository(link: str, page: File) -> str:
    """The path from the top of the repository to what `page` links to."""
    home = TOP_PAGES.get(page.src_uri, f"docs/{page.src_uri}")
    return posixpath.normpath(posixpath.join(posixpath.dirname(home), link))


def _on_site(path: str) -> str:
    for name, top_page in TOP_PAGES.items():
        if path == top_page:
            return name
    if path.startswith("docs/") and not path.startswith("docs/tools") and (ROOT / path).suffix:
        return path.removeprefix("docs/")
    return f"source/{path.replace('/', '-').lstrip('.')}.md"


def _listing(path: str) -> str:
    """A page that shows a file's text, or the names in a folder. Searches leave it out."""
    target = ROOT / path
    if target.is_dir():
        text = "\n".join(sorted(x.name for x in target.iterdir() if x.name != "__pycache__"))
    else:
        text = target.read_text(encoding="utf-8").rstrip()
    language = {".py": "python", ".yaml": "yaml", ".toml": "toml"}.get(target.suffix, "text")
    head = f"---\ntitle: {path}\nsearch:\n  exclude: true\n---\n"
    return f"{head}\n# `{path}`\n\n`````{language}\n{text}\n`````\n"
