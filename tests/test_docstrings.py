"""The examples in the docstrings of the public functions, classes and methods run as written.

Each runs in a folder of its own, with the names of the fixture `ready` defined.
"""

import doctest
import inspect

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import torchfjm
from tests.test_public_api import Evaluation, Selection, SubjectScores, is_public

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
