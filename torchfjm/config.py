"""A config file: reading it, overriding its keys, and writing it back."""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import yaml
from pydantic import Field, PrivateAttr, model_validator

from torchfjm.code import admit_code
from torchfjm.data.options import FILE_KEYS, DataOptions, resolved
from torchfjm.errors import InputError, suggest
from torchfjm.options import (
    AnswersOptions,
    EvaluateOptions,
    FitOptions,
    ModelOptions,
    Names,
    NetworkOptions,
    PaperOptions,
    SelectOptions,
    ServeOptions,
)
from torchfjm.section import Section

MARK = "# The resolved config of a torchfjm run.\n"
_WRITTEN_IN = "# It was written in "
MOST_BYTES = 256_000
MOST_DEPTH = 12
TEST_KEYS = ("test", "test_subjects", "test_baseline", "test_episodes")
FILES: dict[str, tuple[str, ...]] = {
    "data": FILE_KEYS,
    "evaluate": TEST_KEYS,
    "network": ("inputs",),
}
FILES |= {"answers": ("imputations", "recalibrate")}
PATH_KEYS = tuple(f"{section}.{key}" for section, keys in FILES.items() for key in keys)
SECTIONS = (
    "data",
    "model",
    "fit",
    "select",
    "evaluate",
    "answers",
    "paper",
    "serve",
    "network",
    "trainer",
)
MOST_RUNS = 1000


class Config(Section):
    data: DataOptions
    """The file and the roles of its columns."""
    model: ModelOptions = ModelOptions()
    fit: FitOptions = FitOptions()
    select: SelectOptions = SelectOptions()
    evaluate: EvaluateOptions = EvaluateOptions()
    answers: AnswersOptions = AnswersOptions()
    paper: PaperOptions = PaperOptions()
    serve: ServeOptions = ServeOptions()
    network: NetworkOptions = NetworkOptions()
    trainer: dict[str, Any] = Field(default={})
    """Arguments for Lightning's `Trainer`, as in `{"accelerator": "gpu"}`. A callback or a logger
    is given by its `class_path` and `init_args`."""
    modules: Names = Field(default=[])
    """The Python modules to import first, which register parts of your own. They need the flag
    `--allow-code`."""
    sweep: dict[str, list[Any]] = Field(default={})
    """Values for any keys, as in `{"model.shared_rank": [1, 2, 3]}`. `torchfjm fit` then makes a
    run for each combination, in a folder of its own inside `output`."""
    output: Path | None = None
    """The folder for the run's results, relative to the working directory. By default it is named
    for the config file, inside `runs`."""
    report: bool = True
    """Whether the run draws its figures, for `report.html` and for TensorBoard."""
    _varied: dict[str, Any] = PrivateAttr(default={})
    """For a run of a sweep, the keys that tell it from the others."""

    @model_validator(mode="before")
    @classmethod
    def _fill_blanks(cls, values: dict[str, Any]) -> dict[str, Any]:
        """A section whose keys are all commented out is empty, not wrong."""
        return {
            key: {} if x is None and key not in ("output", "report", "modules") else x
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


def read_config(
    path: Path | Sequence[Path],
    overrides: Mapping[str, str] | None = None,
    allow_code: bool = False,
) -> Config:
    """The config at `path`, with dotted keys such as `model.shared_rank` set from YAML text.

    Of several files, each changes the keys that it names in those before it. If the config names
    any code, that must be allowed, and its modules are then imported.
    """
    paths = [path] if isinstance(path, Path) else list(path)
    values = read_layers(paths, overrides or {})
    admit_code(values, [each.parent for each in paths], allow_code)
    config = Config.parse(values)
    output = config.output or Path("runs", paths[-1].stem)
    return config.model_copy(update={"output": output.expanduser()})


def read_layers(paths: Sequence[Path], overrides: Mapping[str, str]) -> dict[str, Any]:
    """The unchecked keys, with the files' paths made absolute and the sweep's keys dotted."""
    values = reduce(_merged, map(_read_layer, paths))
    for key, text in overrides.items():
        value, plain = parse_yaml(text, f"--{key}"), key.removeprefix("sweep.")
        if plain in PATH_KEYS and (plain != key or key == "data.path") and is_nested(value):
            value = resolved(value, Path.cwd())
        elif key in (*PATH_KEYS, "output") and value is not None:
            value = text if key == "output" else str(Path(text).expanduser().absolute())
        if isinstance(swept := values.get("sweep"), dict) and plain in swept:
            swept[plain] = None if plain == key else value  # a flag of the key itself fixes it
            if plain != key:
                continue
        set_key(values, key, value)
    if isinstance(swept := values.get("sweep"), dict):
        values["sweep"] = dict(_dotted(swept))
        _check_sweep(values["sweep"])
    return values


def is_nested(value: object) -> bool:
    return isinstance(value, list | dict)


def _read_layer(path: Path) -> dict[str, Any]:
    values = read_yaml(path)
    with path.open(encoding="utf-8", errors="replace") as file:
        written_in = re.match(f"{MARK}{_WRITTEN_IN}(.*)", file.read(5000))

    def find(files: Any) -> Any:
        """From the config's folder or, if a run has been moved away from its data, from before."""
        if isinstance(files, dict):
            return {key: find(file) for key, file in files.items()}
        if not isinstance(files, str) or not files:
            return list(map(find, files)) if isinstance(files, list) else files
        folders = [path.parent, *([Path(written_in[1])] if written_in else [])]
        places = [resolved(files, folder) for folder in folders]
        return str(next(filter(os.path.exists, places), places[0]))

    if isinstance(swept := values.get("sweep"), dict):
        values["sweep"] = {key: find(x) if key in PATH_KEYS else x for key, x in _dotted(swept)}
    for name, keys in FILES.items():
        if isinstance(section := values.get(name), dict):
            section |= {key: find(section[key]) for key in keys if key in section}
    # A section whose keys are all commented out changes nothing.
    return {key: {} if x is None and key in SECTIONS else x for key, x in values.items()}


def _merged(below: Any, above: Any) -> Any:
    """Mappings are merged key by key, unless they name another class. All else is replaced."""
    if not (isinstance(below, dict) and isinstance(above, dict)):
        return above
    if above.get("class_path", below.get("class_path")) != below.get("class_path"):
        below = {key: x for key, x in below.items() if key != "init_args"}
    return below | {key: _merged(below.get(key), x) for key, x in above.items()}


def _dotted(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value


def _check_sweep(sweep: Mapping[str, Any]) -> None:
    names = [key.name for key in list_keys()]
    for key, choices in sweep.items():
        if key.partition(".")[0] in ("sweep", "output", "modules", *SECTIONS[3:8]):
            raise InputError(f"A sweep cannot vary {key}. Take it out of the sweep.")
        if not any(f"{key}.".startswith(f"{name}.") for name in names):
            raise InputError(f"The sweep has an unknown key {key!r}. {suggest(key, names)}")
        if not isinstance(choices, list) or not choices:
            raise InputError(f"The sweep needs a list of values for {key}, as in [1, 2, 3].")
        if len(set(map(repr, choices))) < len(choices):
            raise InputError(f"The sweep lists a value of {key} twice. Keep one.")
    if (count := math.prod(map(len, sweep.values()))) > MOST_RUNS:
        raise InputError(f"The sweep makes {count:,} runs; the limit is {MOST_RUNS:,}. Split it.")


def with_files(config: Config, change: Callable[[Path], Path]) -> Config:
    """The config with the path of every file that it reads changed."""

    def each(paths: Any) -> Any:
        if isinstance(paths, dict):
            return {key: change(path) for key, path in paths.items()}
        return list(map(change, paths)) if isinstance(paths, list) else paths and change(paths)

    sections = ((name, getattr(config, name), keys) for name, keys in FILES.items())
    return config.model_copy(
        update={
            name: section.model_copy(update={key: each(getattr(section, key)) for key in keys})
            for name, section, keys in sections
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


def set_key(values: dict[str, Any], dotted: str, value: Any) -> None:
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
