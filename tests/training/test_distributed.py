"""Two CPU processes on this machine's loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import torchfjm
from tests import cohorts
from torchfjm.config import dump_yaml
from torchfjm.estimation.em.optimiser import MANY_SUBJECTS

LOOPBACK = os.environ | {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
}
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and names lo")


def launch(folder, visits, **sections):
    visits.to_csv(folder / "visits.csv", index=False)
    sections["data"] = sections["data"] | {"path": "visits.csv"}
    config = sections | {"trainer": {"accelerator": "cpu", "devices": 2}, "output": "run"}
    (folder / "config.yaml").write_text(dump_yaml(config))
    command = [sys.executable, "-m", "torchfjm", "fit", "config.yaml"]
    return subprocess.Popen(command, cwd=folder, env=LOOPBACK, stdout=subprocess.PIPE, text=True)


def with_two_causes():
    keys = {"event": "ending", "causes": ["death", "transplant"]}
    return cohorts.frame("pbc3").query("id > 1"), cohorts.reference("pbc3")["data"] | keys


def large_enough_for_newton():
    """And for the start to use a sample."""
    simulation = torchfjm.simulate.dementia(MANY_SUBJECTS + 1, 4)
    return simulation.visits.round(6), simulation.columns


@pytest.mark.parametrize(
    ("make", "smoothing"), [(with_two_causes, 0), (large_enough_for_newton, "auto")]
)
def test_two_processes_share_an_odd_number_of_subjects_and_get_the_same_fit(
    tmp_path, make, smoothing
):
    visits, data = make()
    assert visits.id.nunique() % 2
    sections = {"data": data, "model": {"smoothing": smoothing}, "report": make is with_two_causes}
    with launch(tmp_path, visits, **sections) as process:
        assert process.communicate(timeout=240)[0].count("The run is in") == 1
    assert process.returncode == 0
    found = json.loads((tmp_path / "run" / "summary.json").read_text())
    alone = torchfjm.fit(torchfjm.Cohort.from_frame(visits, **data), smoothing=smoothing).to_dict()
    assert found["log_likelihood"] == pytest.approx(alone["log_likelihood"], abs=1e-6, rel=0)
    assert found["in_sample_concordance"] == pytest.approx(alone["in_sample_concordance"], abs=1e-4)
    for term, row in alone["coefficients"].items():
        assert found["coefficients"][term]["std_error"] == pytest.approx(row["std_error"], rel=1e-3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["config.yaml", "run", "visits.csv"]


@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_stops(tmp_path, victim):
    never = dict.fromkeys(["relative_change", "absolute_change", "likelihood_change"], 0)
    sections = {
        "data": cohorts.reference("pbc3")["data"],
        "fit": {"e_step": "monte_carlo", "monte_carlo": never},
    }
    with launch(tmp_path, cohorts.frame("pbc3"), **sections) as process:
        while process.poll() is None and not any(
            path.stat().st_size > 3000 for path in tmp_path.glob("run/tensorboard/events*")
        ):
            time.sleep(0.1)
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        os.kill([process.pid, int(children[0])][victim], signal.SIGKILL)
        process.communicate(timeout=120)  # the pipe closes only when both are gone
    assert process.returncode != 0
    assert not (tmp_path / "run" / "summary.json").exists()
