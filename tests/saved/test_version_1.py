"""What the first release saved opens whole, and gives the numbers that it got from it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import torchfjm
from tests import cohorts, saved
from tests.saved.expected import LIMITS, MARKER_LIMITS, assert_holds, assert_tables
from torchfjm.cli import main

VERSION_1 = saved.FOLDER / "version_1"


LINEAR = {"atol": 3e-4, "chances": 7e-3, "limits": 0.04}
"""The release's own errors for lines: its chances eight years ahead are 7e-3 from brute force, and
their limits 0.03 from those of far more draws. Today's limits have an error of 0.01 there."""
CAUSES = {"atol": 1e-7, "chances": 1e-7}
"""The error of the release's own grid for two causes."""


@pytest.mark.parametrize("name", saved.MODELS)
def test_a_model_gives_every_number_that_it_gave(name):
    fit = torchfjm.load(VERSION_1 / name)
    slack = LINEAR if "linear" in name else CAUSES if "causes" in name else {}
    assert_tables(saved.numbers(fit), VERSION_1 / name / "tables.json", **slack)
    assert_holds(fit.to_dict(), json.loads((VERSION_1 / name / "summary.json").read_text()))


@pytest.mark.parametrize("name", saved.MODELS)
def test_saving_it_again_keeps_every_tensor_and_the_covariance(name, tmp_path):
    fit = torchfjm.load(VERSION_1 / name)
    fit.save(tmp_path)
    again = load_file(tmp_path / "model.safetensors")
    for key, tensor in load_file(VERSION_1 / name / "model.safetensors").items():
        assert torch.equal(again[key.replace("log_noise", "family.log_noise")], tensor), key
    assert torchfjm.load(tmp_path).to_dict() == fit.to_dict()


@pytest.mark.parametrize("name", saved.STATE_DICTS)
def test_a_state_dict_loads_into_a_new_model(name):
    cohort = saved.cohort(name)
    others = cohort.subset(cohort.ids % 2 == 0)  # whose standardisation and events must not matter
    options = saved.MODELS[name][1] | ({} if "linear" in name else {"n_basis": 9})
    model = torchfjm.training.build_model(others, **options)
    model.load_state_dict(torch.load(VERSION_1 / name / "state_dict.pt"))
    slack = LINEAR if "linear" in name else {}
    assert_tables(saved.module_numbers(model, cohort), VERSION_1 / name / "module.json", **slack)


@pytest.mark.parametrize("name", ["base", "extended", "linear", "two_step"])
def test_a_small_model_opens_whole(name):
    fit = torchfjm.load(VERSION_1 / name)
    expected = json.loads((VERSION_1 / name / "expected.json").read_text())
    history = cohorts.frame("pbc3").query("id == 2")
    found = {
        "criteria": [fit.log_likelihood, fit.aic, fit.bic],
        "coefficients": fit.coefficients,
        "parameters": fit.parameters,
        "incidence": fit.predict_incidence(history, 3, [6]).select_dtypes("float"),
        "outcomes": fit.predict_outcomes(history, 3, [6]).select_dtypes("float"),
    }
    for key, values in found.items():
        least, slack = 0, {"incidence": LIMITS, "outcomes": MARKER_LIMITS}.get(key, 0)
        least = CAUSES["atol"] if name == "extended" else least
        if name == "linear" and key in ("incidence", "outcomes"):
            least, slack = LINEAR["atol"], LINEAR["limits" if key == "incidence" else "atol"]
        known = np.array(expected[key], float)
        np.testing.assert_allclose(values, known, rtol=1e-6, atol=slack)
        np.testing.assert_allclose(np.array(values).T[:2], known.T[:2], rtol=1e-6, atol=least)


@saved.same_logarithms
def test_a_finished_run_reports_predicts_and_resumes(tmp_path):
    run = shutil.copytree(VERSION_1 / "run", tmp_path / "run")
    expected = json.loads((run / "summary.json").read_text())
    assert_holds(torchfjm.load(run).to_dict(), expected)
    assert main(["report", str(run)]) == 0
    assert "Fitted against observed survival" in (run / "report.html").read_text()

    saved.visits().query("id in (2, 4, 7, 11)").to_csv(tmp_path / "new.csv", index=False)
    files = [str(run), str(tmp_path / "new.csv"), "--output", str(tmp_path)]
    assert main(["predict", *files, "--landmark", "3", "--times", "4", "6", "10"]) == 0
    tables = json.loads((VERSION_1 / "pbc_base" / "tables.json").read_text())
    survival = pd.DataFrame(**tables["survival"])
    written = pd.read_csv(tmp_path / "survival.csv")[survival.columns]
    np.testing.assert_allclose(written.iloc[:, :3], survival.iloc[:, :3], rtol=1e-6)
    np.testing.assert_allclose(written, survival, atol=LIMITS)

    words = ["fit", str(run / "config.yaml"), "--output", str(run), "--resume", "--no-report"]
    assert main(words) == 0
    assert_holds(json.loads((run / "summary.json").read_text()), expected)


@saved.same_logarithms
def test_a_stopped_run_resumes_to_the_releases_fit(tmp_path):
    run = shutil.copytree(VERSION_1 / "stopped_run", tmp_path / "run")
    fit = torchfjm.fit(saved.cohort("pbc_base"), output=run, resume=True, report=False)
    known = torchfjm.load(VERSION_1 / "pbc_base")
    assert fit.history[:12].equals(known.history[:12])
    # Another processor rounds differently, and so takes another path to the same maximum.
    assert fit.log_likelihood == pytest.approx(known.log_likelihood, abs=0.01)
    gaps = (fit.coefficients.estimate - known.coefficients.estimate) / known.coefficients.std_error
    assert gaps.abs().max() < 0.01
