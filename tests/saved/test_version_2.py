"""What release 0.2.0 saved opens whole, and gives the numbers that it got from it."""

import json
import re
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torchfjm
from tests import saved
from tests.saved import kinds
from tests.saved.expected import assert_holds, assert_tables
from torchfjm.api.run_folder import training_cohort

pytestmark = pytest.mark.filterwarnings("ignore::torchfjm.FitWarning")
VERSION_2 = saved.FOLDER / "version_2"
JOINT = [name for name in kinds.KINDS if name != "two_step"]
EXACT = {"atol": 1e-6, "chances": 1e-6}
SAMPLED = {"atol": 0.05, "chances": 0.01, "limits": 0.02, "marker_limits": 0.1}
"""The release's own sampling error, which today's points do not repeat."""
SEVERAL_HAZARDS = {"atol": 1e-6, "chances": 5e-4}
SLACK = {
    **dict.fromkeys(["student_binary", "ordinal_count", "own_parts"], SAMPLED),
    "dispersed_bounded": SAMPLED | {"marker_limits": 0.7},  # of a count near 30
    **dict.fromkeys(["four_causes", "states", "recurrences", "gaps"], SEVERAL_HAZARDS),
    "intervals": {"atol": 1e-3, "chances": 1e-4},
    "waves": {"atol": 1e-6, "chances": 0.04, "limits": 0.05},
}
"""The others are errors of quadrature. The release's were large for a spline with spikes."""


@pytest.fixture(autouse=True)
def _with_own_parts():
    with kinds.own_parts():
        yield


@pytest.mark.parametrize("name", kinds.KINDS)
def test_a_model_gives_every_number_that_it_gave_and_is_saved_again_whole(name, tmp_path):
    folder = VERSION_2 / name
    fit = torchfjm.load(folder)
    assert_tables(
        kinds.numbers(fit, kinds.cohort(name)), folder / "tables.json", **SLACK.get(name, EXACT)
    )
    assert_holds(fit.to_dict(), json.loads((folder / "summary.json").read_text()))

    fit.save(tmp_path)
    again = load_file(tmp_path / "model.safetensors")
    for key, tensor in load_file(folder / "model.safetensors").items():
        assert torch.equal(again[key], tensor), key
    assert torchfjm.load(tmp_path).to_dict() == fit.to_dict()


@pytest.mark.parametrize("name", JOINT)
def test_a_state_dict_loads_into_a_new_model(name):
    cohort = kinds.cohort(name)
    others = cohort.subset(cohort.ids > 20)  # whose standardisation and events must not matter
    model = torchfjm.training.build_model(others, **kinds.model_options(name))
    model.load_state_dict(torch.load(VERSION_2 / name / "state_dict.pt"))
    assert_tables(
        kinds.module_numbers(model, cohort),
        VERSION_2 / name / "module.json",
        **SLACK.get(name, EXACT),
    )


def test_a_neural_associations_state_dict_gives_the_forecasts_that_it_gave():
    cohort = kinds.cohort("features")
    model = torchfjm.training.build_model(cohort, **kinds.model_options("features"))
    model = kinds.with_network(model)
    model.load_state_dict(torch.load(VERSION_2 / "network" / "state_dict.pt"))
    found = kinds.forecasts(torchfjm.Forecaster(model, cohort.schema), cohort)
    assert_tables(found, VERSION_2 / "network" / "tables.json", **SAMPLED)


@pytest.mark.parametrize("name", ["paper", "student_binary", "states"])
def test_a_model_gets_the_checks_that_it_can(name):
    fit, cohort = torchfjm.load(VERSION_2 / name), kinds.cohort(name)
    some = cohort.subset(np.arange(30))
    with warnings.catch_warnings(action="error", category=torchfjm.DataWarning):
        fit.scores(some)
    for wrong, words in (
        (replace(some, values=some.values + np.array([20, 0])), "has bili .* far outside"),
        (replace(some, covariates=some.covariates * 12), "has age .* far outside"),
        (replace(some, time=some.time * 12), "visits of subject .* reach"),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.scores(wrong, 1)
        assert any(re.search(words, str(x.message)) for x in caught)


def test_a_run_knows_its_data_but_for_the_last_bit_and_refuses_other_follow_up():
    fit, cohort = torchfjm.load(VERSION_2 / "paper"), kinds.cohort("paper")
    training_cohort(fit, replace(cohort, values=np.nextafter(cohort.values, 9)))
    other = replace(cohort, duration=cohort.duration + ~cohort.event)
    with pytest.raises(torchfjm.InputError, match="data have changed"):
        training_cohort(fit, other)
    with pytest.raises(torchfjm.InputError, match="other times of follow-up"):
        torchfjm.compare({"old": fit, "new": torchfjm.fit(other, **kinds.SMALL)})


@saved.same_logarithms
@pytest.mark.parametrize("run", [*JOINT, *(f"stopped_{name}" for name in kinds.STOPPED)])
def test_a_run_resumes_to_the_releases_fit(run, tmp_path):
    name, folder = run.removeprefix("stopped_"), shutil.copytree(VERSION_2 / run, tmp_path / "run")
    options = kinds.KINDS[name][1] | {"intervals": "wald"}
    fit = torchfjm.fit(kinds.cohort(name), output=folder, resume=True, report=False, **options)
    known, done = torchfjm.load(VERSION_2 / name), kinds.STOPPED[name] if name != run else None
    assert fit.history[:done].equals(known.history[:done])
    error = known.record.sampling_error or known.record.integration_error or 0
    assert fit.log_likelihood == pytest.approx(known.log_likelihood, abs=0.01 + 4 * error)
    gaps = (fit.coefficients.estimate - known.coefficients.estimate) / known.coefficients.std_error
    assert not (gaps.abs() > (0.1 if known.record.sampling_error else 0.01)).any()
