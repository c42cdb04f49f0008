"""Puts the help of the options into the docstring and signature of a function that takes them."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from inspect import Parameter
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from torchfjm.section import Section

WIDTH = 92
F = TypeVar("F", bound=Callable[..., Any])


def with_key_help(*sections: type[Section]) -> Callable[[F], F]:
    """Complete the `Args:` of a function whose last argument is `**keys: Unpack[...]`.

    An argument that the docstring leaves out gets the help of the key of that name, from the first
    of `sections` that has one. The keys of the TypedDict follow under `Keyword Args:`. They also
    join the signature that `inspect` gives, from which a notebook completes them.
    """

    def complete(function: F) -> F:
        signature = inspect.signature(function)
        *named, rest = signature.parameters.values()
        hints = get_type_hints(get_args(rest.annotation)[0])
        homes = {key: section for section in reversed(sections) for key in section.model_fields}
        keys = [
            Parameter(key, Parameter.KEYWORD_ONLY, default=_default(homes[key], key))
            for key in homes
            if key in hints
        ]
        keys.sort(key=lambda key: sections.index(homes[key.name]))
        shown = signature.replace(parameters=[*named, *keys, rest.replace(annotation=rest.empty)])
        function.__signature__ = shown  # type: ignore[attr-defined]
        if not function.__doc__:  # python -OO drops it
            return function

        before, _, after = inspect.cleandoc(function.__doc__).partition("Args:\n")
        block, _, after = after.partition("\n\n")
        written = {x.split(":")[0].strip(" *"): x for x in re.split(r"\n(?= {4}\S)", block)}
        lines = [
            written.get(x.name) or _entry(x.name, homes[x.name].help(x.name))
            for x in (*named, rest)
            if x.name != "cls"
        ]
        lines += ["", "Keyword Args:"]
        for key in keys:
            lines += _keyword(homes[key.name], key, hints[key.name])
        function.__doc__ = "\n".join([f"{before}Args:", *lines, "", after])
        return function

    return complete


def _default(section: type[Section], key: str) -> Any:
    field = section.model_fields[key]
    return (
        Parameter.empty if field.is_required() else {} if section.subsection(key) else field.default
    )


def _keyword(section: type[Section], key: Parameter, hint: Any) -> Iterator[str]:
    members = get_args(hint) if get_origin(hint) is Union else [hint]
    kind = " | ".join(map(inspect.formatannotation, members)).replace("NoneType", "None")
    kind = re.sub(r"(\w+\.)+(?=\w)", "", kind)  # the modules' names
    text = section.help(key.name)
    default = "Required." if key.default is key.empty else f"Default: `{key.default!r}`."
    if inner := section.subsection(key.name):
        yield _entry(f"{key.name} (dict)", text) + "\n"
        for name, field in inner.model_fields.items():
            yield _wrap(f"- `{name}`: {inner.help(name)} Default: `{field.default!r}`.", 8, 10)
    else:
        yield _entry(f"{key.name} ({kind})", f"{text} {default}")


def _entry(head: str, text: str) -> str:
    """The head must stay on one line, for a parser of Google's style to find its colon."""
    return _wrap(f"{head.replace(' ', chr(0))}: {text}", 4, 8).replace(chr(0), " ")


def _wrap(text: str, first: int, later: int) -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=" " * first,
        subsequent_indent=" " * later,
        break_long_words=False,
        break_on_hyphens=False,
    )
