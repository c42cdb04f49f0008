"""The base of every group of options, whether it comes from a config file or from keywords."""

from collections.abc import Mapping
from typing import Any, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from torchfjm.errors import InputError, suggest


class Section(BaseModel):
    """Typed, immutable options.

    A field's docstring is the only copy of its help. The command line, the starter config, the
    errors, `help()` and the reference all show it, so it must suit both YAML and Python.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Check `values`, and raise one short `InputError` that names the key at fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_explain(cls, error, prefix)) from None

    @classmethod
    def help(cls, key: str) -> str:
        """What `key` means, on one line."""
        return " ".join((cls.model_fields[key].description or "").split())

    @classmethod
    def subsection(cls, key: str) -> type["Section"] | None:
        """The section that `key` holds, if it holds one."""
        annotation = cls.model_fields[key].annotation
        for kind in (annotation, *get_args(annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                return kind
        return None


def _explain(root: type[Section], error: ValidationError, prefix: str) -> str:
    # A misspelt key also shows up as a missing one, and the misspelling is the cause.
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    first = problems[0]
    section, path, description = root, [prefix] if prefix else [], ""
    for key in map(str, first["loc"]):
        path.append(key)
        if key not in section.model_fields:
            return f"Unknown key {'.'.join(path)!r}. {suggest(key, section.model_fields)}"
        description = section.help(key)
        inner = section.subsection(key)
        if inner is None:
            break
        section = inner
    name = ".".join(path)
    if first["type"] == "missing" and first["loc"][-1] == path[-1]:
        return f"The key {name!r} is missing. Add it: {description}"
    if first["type"] == "value_error":
        return str(first["ctx"]["error"])
    if first["type"] == "model_type":
        return f"{name or 'The config'} must hold keys with values, not {first['input']!r:.60}."
    reason = first["msg"].replace("Input should", "it should")
    return (
        f"{name} cannot be {first['input']!r:.60}: {reason[0].lower()}{reason[1:]}. {description}"
    )
