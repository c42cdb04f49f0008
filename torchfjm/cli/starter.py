"""The commented config that `torchfjm init` writes. It is made from the options' own help."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from torchfjm.config import Config
from torchfjm.section import Section

HEADER = """\
# A torchfjm config. As it stands, it fits the bundled PBC cohort.
# For your own data, give `path` in place of `dataset`, and name your columns.
# A key that is commented out shows its default.
"""
PBC = {
    "dataset": "pbc",
    "id": "id",
    "time": "year",
    "outcomes": ["bili", "albumin", "protime"],
    "duration": "followup",
    "event": "death",
    "covariates": ["age", "sex", "drug"],
    "transforms": {"bili": "log", "protime": "log"},
}


def starter_config(name: str = "pbc") -> str:
    chosen = {
        "data": PBC,
        "model": {"shared_rank": 2, "specific_rank": 2},
        "output": f"runs/{name}",
    }
    return HEADER + "".join(f"{line}\n" for line in _lines(Config, chosen, ""))


def _lines(section: type[Section], chosen: dict[str, Any], indent: str) -> Iterator[str]:
    """The chosen keys come first. A nested section with none is commented out whole."""
    fields = section.model_fields
    for key in sorted(fields, key=lambda key: bool(indent) and key not in (*chosen, "path")):
        if not indent:
            yield ""
        if inner := section.subsection(key):
            is_open = key in chosen or not indent
            yield f"{indent}{'' if is_open else '# '}{key}:"
            yield from _lines(inner, chosen.get(key, {}), indent + "  ")
            continue
        comment = f"{indent}## "
        text = " ".join((fields[key].description or "").split())
        yield from textwrap.wrap(text, 100, initial_indent=comment, subsequent_indent=comment)
        value = json.dumps(chosen.get(key, fields[key].default))
        yield f"{indent}{'' if key in chosen else '# '}{key}: {value}"
