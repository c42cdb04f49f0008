"""What is released stays. Add to `public_api.txt` freely, but change a line only compatibly."""

import inspect
import re
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import torchfjm
from tests import cohorts
from torchfjm.api.selection import Selection
from torchfjm.cli.parser import _make_parser
from torchfjm.config import describe_keys
from torchfjm.results.evaluation import Evaluation
from torchfjm.results.posteriors import SubjectScores

# These classes also have members for the other layers and for Lightning, which may change.
SUPPORTED = {
    "Batch": "from_cohort n_subjects to until",
    "Cohort": "from_frame from_file from_schema at_risk event subset until summary with_log_risk "
    "with_covariates "
    "n_subjects n_events n_visits n_observations",
    "Changes": "",
    "CoxHead": "forward loss fit_baseline survival",
    "JointModel": "forward adapt scores coefficients normalise with_association survival "
    "landmark_log_likelihood",
    "MFMM": "forward adapt scale noise_variance mean_curves shared_eigenvalues "
    "specific_eigenvalues shared_eigenfunctions specific_eigenfunctions",
    "SplineBasis": "forward",
    "Truth": "draw to_dict cumulative_hazard mean_curves shared_eigenfunctions "
    "specific_eigenfunctions",
    "EMModule": "converged history",
    "GradientModule": "predict_log_risk",
}
# Users get these from functions, so their constructors may change.
RETURNED = {"Cohort", "Fit", "Simulation", "Truth"}
ATTRIBUTES = {
    "cohort": "ids covariates stratum subject time values duration cause entry schema exclusions",
    "fit": "model schema",
    "fit.model": "mfmm heads",
    "simulation": "visits columns truth scores log_risk",
    "simulation.truth": "coefficients scale noise_variance shared_eigenvalues specific_eigenvalues",
}


def is_public(owner, key):
    if owner.__name__ in SUPPORTED or owner.__module__.startswith("torchfjm.training"):
        return key in SUPPORTED.get(owner.__name__, "").split()
    return not key.startswith("_") and key != "record"  # a fit's record is for the other layers


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))
    return re.sub(r"<function .*? at 0x\w+>", "...", text)


def describe(name, value):
    if inspect.ismodule(value):
        for key in sorted(value.__all__):
            yield from describe(f"{name}.{key}", getattr(value, key))
    elif inspect.isclass(value):
        bare = issubclass(value, Exception) or value.__name__ in RETURNED
        yield name + ("" if bare else signature(value))
        for owner in (x for x in value.__mro__ if x.__module__.startswith("torchfjm")):
            for key, member in vars(owner).items():
                member = getattr(member, "__func__", member)
                if is_public(value, key) and isinstance(member, property):
                    yield f"{name}.{key}"
                elif is_public(value, key) and inspect.isfunction(member):
                    yield f"{name}.{key}{signature(member)}"
    else:
        yield name + signature(value)


def public_api():
    lines = {*describe("torchfjm", torchfjm), *(f"config {key}" for key, _ in describe_keys())}
    for result in (Evaluation, Selection, SubjectScores):
        lines |= {*describe(f"result {result.__name__}", result)}
    for name, command in _make_parser()._subparsers._group_actions[0].choices.items():
        lines |= {f"command {name} {(x.option_strings or [x.dest])[-1]}" for x in command._actions}
    return sorted(lines)


def test_the_public_names_signatures_keys_and_flags_are_the_pinned_ones():
    assert public_api() == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def test_the_attributes_that_users_read_are_there(pbc):
    simulation = torchfjm.simulate.case_2(10)
    objects = SimpleNamespace(cohort=pbc, fit=cohorts.fitted("pbc3"), simulation=simulation)
    for path, names in ATTRIBUTES.items():
        assert set(names.split()) <= set(dir(attrgetter(path)(objects)))
