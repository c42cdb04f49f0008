"""Every public function, class and method is explained, and its example runs as written.

Each example runs in a folder of its own, with the names of the fixture `ready` defined.
"""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests.test_public_api import RETURNED, Evaluation, Selection, SubjectScores, is_public

INTERNAL = {
    getattr(torchfjm.nn, line.split()[0]): line.split()[1:]
    for line in Path(__file__).with_name("internal_api.txt").read_text().splitlines()
}
"""Released, and so kept, but only the package itself has a use for them."""
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def members(name, value):
    """`value` and all that is public within it, each with its dotted name."""
    yield name, value
    if inspect.ismodule(value):
        for key in value.__all__:
            yield from members(f"{name}.{key}", getattr(value, key))
    elif inspect.isclass(value):
        for owner in (x for x in value.__mro__ if x.__module__.startswith("torchfjm")):
            for key, member in vars(owner).items():
                if inspect.getattr_static(value, key) is not member:
                    continue  # a subclass overrides it
                if any(key in keys and issubclass(value, base) for base, keys in INTERNAL.items()):
                    continue
                member = getattr(member, "__func__", member)
                if is_public(value, key) and (
                    isinstance(member, property) or inspect.isfunction(member)
                ):
                    yield f"{name.rpartition('.')[0]}.{owner.__name__}.{key}", member


def public_objects():
    """By name. A method that several classes inherit counts once."""
    found = [*members("torchfjm", torchfjm)]
    for result in (Evaluation, Selection, SubjectScores):
        found += members(f"result.{result.__name__}", result)
    return dict({id(value): (name, value) for name, value in found}.values())


PUBLIC = public_objects()


@pytest.fixture(scope="session")
def ready():
    matplotlib.use("agg")
    visits = torchfjm.datasets.load_pbc()
    cohort = torchfjm.Cohort.from_frame(
        visits,
        id="id",
        time="year",
        outcomes=["bili", "albumin"],
        transforms={"bili": "log"},
        duration="followup",
        event="death",
        covariates=["age", "sex"],
    )
    modules = {"torchfjm": torchfjm, "torch": torch, "np": np, "pd": pd}
    return modules | {"visits": visits, "cohort": cohort, "fit": torchfjm.fit(cohort)}


@pytest.mark.parametrize("name", [x for x in PUBLIC if ">>>" in (PUBLIC[x].__doc__ or "")])
def test_the_example_runs_and_prints_what_it_shows(name, ready, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ready | {"visits": ready["visits"].copy()}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    report = []
    with (
        torch.random.fork_rng(),
        pd.option_context("display.width", 200, "display.max_columns", 30),
    ):
        torch.manual_seed(0)
        result = doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(
            example, out=report.append
        )
    plt.close("all")
    assert result.attempted
    assert not result.failed, "".join(report)


def named_in(text, *titles):
    """The names that have an entry with some text under any of these headings."""
    blocks = re.findall(rf"(?m)^(?:{'|'.join(titles)}):\n((?:    .*\n|\n)*)", text + "\n")
    return set(re.findall(r"(?m)^    \**(\w+)(?: \(.*\))?:\s+\S", "".join(blocks)))


def gaps(value):
    """What the docstring of a public object lacks. An override may inherit it, as in `help()`."""
    text = (
        inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value)
    )
    if not text:
        yield "a docstring"
    if not text or isinstance(value, property) or inspect.ismodule(value):
        return
    if not re.search(r"(?ms)^Examples:$.*>>> ", text):
        yield "an example"
    if inspect.isclass(value) and (
        issubclass(value, Exception)
        or value.__name__ in RETURNED
        or value.__init__ is torch.nn.Module.__init__
    ):
        return
    signature = inspect.signature(value)
    arguments = signature.parameters.keys() - {"self", "cls"}
    explained = named_in(text, "Args", "Keyword Args")
    yield from (f"no stale entry for {x}" for x in sorted(explained - arguments))
    yield from sorted(arguments - explained - named_in(text, "Attributes"))
    gives = inspect.isfunction(value) and signature.return_annotation not in (None, "None")
    if gives and not re.search(r"(?m)^(Returns|Yields):\n    \S", text):
        yield "its result"


def test_every_docstring_explains_the_arguments_and_the_result_and_has_an_example():
    ours = {name: x for name, x in PUBLIC.items() if not name.endswith(".extra_repr")}  # torch's
    lacking = {name: found for name, value in ours.items() if (found := list(gaps(value)))}
    assert not lacking, "\n".join(f"{x} needs: {', '.join(y)}" for x, y in lacking.items())
