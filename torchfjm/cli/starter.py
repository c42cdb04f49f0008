"""The commented config that `torchfjm init` writes. It is made from the options' own help."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from torchfjm.config import Config
from torchfjm.data.layouts.guess import Guess
from torchfjm.section import Section

HEADER = """\
# A torchfjm config. As it stands, it fits the bundled PBC cohort.
# For your own data, give `path` in place of `dataset`, and name your columns.
# A key that is commented out shows its default.
"""
GUESSED_HEADER = """\
# A torchfjm config. Each key marked "guess" was guessed from the file, so check it.
# `torchfjm check` on this config says what is understood, and `torchfjm fit` fits the model.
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


def guessed_config(name: str, file: str, guess: Guess) -> str:
    """The config for the user's `file`, with each guess marked."""
    chosen = {"data": {"path": file, **guess.keys}, "output": f"runs/{name}"}
    marked = {f"  {key}: {_written(x)}": guessed_line(key, guess) for key, x in guess.keys.items()}
    return GUESSED_HEADER + "".join(f"{marked.get(x, x)}\n" for x in _lines(Config, chosen, ""))


def guessed_line(key: str, guess: Guess) -> str:
    value, note = guess.keys[key], " ".join(guess.notes.get(key, "").split())
    mark = "guess" if value is not None else "no guess"
    return f"  {key}: {_written(value)}  # {mark}{f'; {note}' * bool(note)}"


def _written(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _lines(section: type[Section], chosen: dict[str, Any], indent: str) -> Iterator[str]:
    """A section's lines, chosen keys first. A nested section with none is commented out whole."""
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
        value = _written(chosen.get(key, fields[key].default))
        yield f"{indent}{'' if key in chosen else '# '}{key}: {value}"
