"""A MkDocs hook that writes the reference pages.

The API pages show the names in tests/public_api.txt, less those of tests/internal_api.txt. The
page of config keys shows each key's own help, as the command line and `help()` do.
"""

import json
import re
from itertools import groupby
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from torchfjm import nn
from torchfjm.config import list_keys

ROOT = Path(__file__).resolve().parents[2]
RESULTS = {
    "Evaluation": "torchfjm.results.evaluation",
    "Selection": "torchfjm.api.selection",
    "SubjectScores": "torchfjm.results.posteriors",
}
"""Where the classes live that functions return, and that users need not import."""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"Config keys": _config_page(), **_api_pages()}
    assert config.nav is not None
    for title, text in pages.items():
        name = f"reference/{title.lower().replace(' ', '-')}.md"
        files.append(File.generated(config, name, content=f"# {title}\n\n{text}"))
        config.nav[-1]["Reference"].append({title: name})
    return files


def _config_page() -> str:
    parts = ["A key is also a flag of the commands, as in `--model.shared_rank 1`."]
    for section, keys in groupby(list_keys(), lambda key: key.name.split(".")[0]):
        parts.append(f"## `{section}`")
        for key in keys:
            if key.name != section:
                parts.append(f"### `{key.name}`")
            if key.required:
                parts.append(f"{key.help} **Required.**")
            elif key.default in (None, [], {}):
                parts.append(key.help)
            else:
                default = json.dumps(key.default).replace('"', "")  # as YAML has it
                parts.append(f"{key.help} Default: `{default}`.")
    return "\n\n".join(parts)


def _api_pages() -> dict[str, str]:
    members = _public_members()
    pages = {"Functions": "", "Cohort": "", "Fit": "", "Other classes": ""}
    for path, names in members.items():
        if path == "torchfjm.Fit":
            title = "Fit"
        elif path == "torchfjm.Forecaster":
            # Its methods stand once, with the class that most users call them on.
            title, names = "Fit", [x for x in names if x not in members["torchfjm.Fit"]]
        else:
            title = _page_of(path)
        block = f"::: {path}\n    options:\n      members: {names or 'false'}\n\n"
        pages[title] = pages.get(title, "") + block
    return pages


def _page_of(path: str) -> str:
    module, name = path.rsplit(".", 1)
    if module == "torchfjm" and name == "Cohort":
        return name
    if module == "torchfjm" or name in RESULTS:
        return "Functions" if name.islower() else "Other classes"
    return module


def _public_members() -> dict[str, list[str]]:
    """Each public function and class by its dotted path, with the names of its members."""
    text = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8")
    for name, module in RESULTS.items():
        text = text.replace(f"result {name}", f"{module}.{name}")
    members: dict[str, list[str]] = {}
    for path in re.findall(r"(?m)^torchfjm[\w.]+", text):
        owner, name = path.rsplit(".", 1)
        if owner in members:
            members[owner].append(name)
        else:
            members[path] = []
    for line in (ROOT / "tests" / "internal_api.txt").read_text(encoding="utf-8").splitlines():
        base, *internal = line.split()
        for path in (x for x in members if x.startswith("torchfjm.nn.") and members[x]):
            if issubclass(getattr(nn, path.split(".")[-1]), getattr(nn, base)):
                members[path] = [x for x in members[path] if x not in internal]
    # The families share one interface, which stands once, with their base class.
    for path, names in members.items():
        for base in ("torchfjm.nn.Family", "torchfjm.nn.Association"):
            if path != base and set(members[base]) <= set(names):
                names[:] = [x for x in names if x not in members[base]]
    return members
