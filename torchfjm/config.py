"""A config file: reading it, overriding its keys, and writing it back."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import yaml
from pydantic import Field, model_validator

from torchfjm.data.options import FILE_KEYS, DataOptions, resolved
from torchfjm.errors import InputError
from torchfjm.options import EvaluateOptions, FitOptions, ModelOptions, SelectOptions
from torchfjm.section import Section

MARK = "# The resolved config of a torchfjm run.\n"
_WRITTEN_IN = "# It was written in "
MOST_BYTES = 256_000
MOST_DEPTH = 12
TEST_KEYS = ("test", "test_subjects", "test_baseline", "test_episodes")
PATH_KEYS = (*(f"data.{key}" for key in FILE_KEYS), *(f"evaluate.{key}" for key in TEST_KEYS))


class Config(Section):
    data: DataOptions
    """The file and the roles of its columns."""
    model: ModelOptions = ModelOptions()
    fit: FitOptions = FitOptions()
    select: SelectOptions = SelectOptions()
    evaluate: EvaluateOptions = EvaluateOptions()
    trainer: dict[str, Any] = Field(default={})
    """Arguments for Lightning's `Trainer`, as in `{"accelerator": "gpu"}`."""
    output: Path | None = None
    """The folder for the run's results, relative to the working directory. By default it is named
    for the config file, inside `runs`."""
    report: bool = True
    """Whether the run draws its figures, for `report.html` and for TensorBoard."""

    @model_validator(mode="before")
    @classmethod
    def _fill_blanks(cls, values: dict[str, Any]) -> dict[str, Any]:
        """A section whose keys are all commented out is empty, not wrong."""
        return {
            key: {} if x is None and key not in ("output", "report") else x
            for key, x in values.items()
        }

    @model_validator(mode="after")
    def _find_groups(self) -> Self:
        """So that a column after a bar is read as labels."""
        data = self.data
        fixed = set(data.covariates) - {
            *data.time_varying,
            *data.splines,
            *data.groups,
            *data.transforms,
        }
        if found := [name for name in self.model.grouping_columns if name in fixed]:
            vars(self)["data"] = data.model_copy(update={"groups": data.groups + found})
        return self


def read_config(path: Path, overrides: Mapping[str, str] | None = None) -> Config:
    """The config at `path`, with dotted keys such as `model.shared_rank` set from YAML text."""
    values = read_yaml(path)
    for key, text in (overrides or {}).items():
        value = parse_yaml(text, f"--{key}")
        if key == "data.path" and isinstance(value, list | dict):
            value = resolved(value, Path.cwd())
        elif key in (*PATH_KEYS, "output") and value is not None:
            value = text if key == "output" else str(Path(text).expanduser().absolute())
        _set(values, key, value)
    config = Config.parse(values)
    output = config.output or Path("runs", path.stem)
    with path.open(encoding="utf-8", errors="replace") as file:
        written_in = re.match(f"{MARK}{_WRITTEN_IN}(.*)", file.read(5000))

    def find(file: Path) -> Path:
        """From the config's folder or, if a run has been moved away from its data, from before."""
        folders = [path.parent, *([Path(written_in[1])] if written_in else [])]
        places = [resolved(file, folder) for folder in folders]
        return next(filter(os.path.exists, places), places[0])

    return with_files(config, find).model_copy(update={"output": output.expanduser()})


def with_files(config: Config, change: Callable[[Path], Path]) -> Config:
    """The config with the path of every file that it reads changed."""

    def each(paths: Any) -> Any:
        if isinstance(paths, dict):
            return {key: change(path) for key, path in paths.items()}
        return list(map(change, paths)) if isinstance(paths, list) else paths and change(paths)

    sections = {"data": (config.data, FILE_KEYS), "evaluate": (config.evaluate, TEST_KEYS)}
    return config.model_copy(
        update={
            name: section.model_copy(update={key: each(getattr(section, key)) for key in keys})
            for name, (section, keys) in sections.items()
        }
    )


def run_config(config: Config, folder: Path) -> str:
    """The text of a run's config. Files of the same project go by their paths from `folder`."""
    here = folder.resolve()
    near = [x for x in (here, *here.parents)[:4] if x != x.parent]

    def relative(file: Path) -> Path:
        return Path(os.path.relpath(file, here)) if any(map(file.is_relative_to, near)) else file

    moved = with_files(config, relative)
    place = f"{_WRITTEN_IN}{here}\n" * (moved != config and str(here).isprintable())
    return MARK + place + dump_yaml(moved.model_dump(mode="json"))


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Check the path."
        ) from None
    if len(content) > MOST_BYTES:
        raise InputError(
            f"The config {path} is over the limit of {MOST_BYTES // 1000} kB. Give the YAML file "
            "that names the data, not the data."
        )
    values = parse_yaml(content, str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} is not a config. It needs at least a `data:` section.")
    return values


def parse_yaml(text: str | bytes, source: str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_DEPTH:
                raise InputError(f"{source} nests deeper than {MOST_DEPTH} levels. Flatten it.")
            if isinstance(event, yaml.AliasEvent):
                raise InputError(f"{source} uses the alias *{event.anchor}. Write the value out.")
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{source} is not valid YAML{line}: {error.problem}. Check the indents and brackets."
        ) from None
    except yaml.YAMLError:
        raise InputError(f"{source} is not UTF-8 text. Save it as UTF-8.") from None


def dump_yaml(values: Mapping[str, Any]) -> str:
    return yaml.dump(dict(values), Dumper=_Dumper, sort_keys=False, allow_unicode=True)


class Key(NamedTuple):
    name: str
    """With its sections, as in `model.shared_rank`."""
    required: bool
    default: Any
    help: str
    """In Markdown, with code in backticks."""


def list_keys(section: type[Section] = Config, prefix: str = "") -> Iterator[Key]:
    """Every key of a config, in order."""
    for key, field in section.model_fields.items():
        if inner := section.subsection(key):
            yield from list_keys(inner, f"{prefix}{key}.")
        else:
            required = field.is_required()
            yield Key(
                prefix + key, required, None if required else field.default, section.help(key)
            )


def describe_keys() -> Iterator[tuple[str, str]]:
    """Each dotted key with its help, which ends with any default that is not empty."""
    for name, _, default, text in list_keys():
        yield name, text if default in (None, [], {}) else f"{text} Default: {default}."


def _set(values: dict[str, Any], dotted: str, value: Any) -> None:
    *sections, last = dotted.split(".")
    for key in sections:
        if values.get(key) is None:
            values[key] = {}
        values = values[key]
        if not isinstance(values, dict):
            raise InputError(f"Cannot set --{dotted}: {key} holds a value, not keys.")
    values[last] = value


class _PlainScalars:
    """YAML 1.2's scalars. In 1.1, `no` is false, 010 is eight and 1e-7 is text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {
        None: [
            (f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{pattern})$"))
            for tag, pattern in (
                ("null", "~|null|Null|NULL|"),
                ("bool", "true|True|TRUE|false|False|FALSE"),
                ("int", "[-+]?(0|[1-9][0-9]{0,30})"),
                ("float", r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?"),
            )
        ]
    }


class _Loader(_PlainScalars, yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(
                        f"The key {key.value!r} is given twice, the second time at line "
                        f"{key.start_mark.line + 1}. Keep one."
                    )
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


class _Dumper(_PlainScalars, yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True
