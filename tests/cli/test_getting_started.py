"""`init --from` and `check`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torchfjm
from torchfjm.cli import main
from torchfjm.config import read_config

PBC = torchfjm.datasets.load_pbc()[["id", "year", "bili", "albumin", "followup", "death", "age"]]
PBC = PBC.assign(visit=PBC.groupby("id").cumcount())
START = pd.Timestamp("2001-03-01") + pd.to_timedelta(PBC.id, "D")
STOP = PBC.groupby("id").year.shift(-1)
WIDE = PBC[PBC.visit < 3].pivot(index="id", columns="visit", values=["bili", "albumin"])
LAYOUTS = {
    "plain": PBC.drop(columns="visit"),
    "long": PBC.melt(["id", "year", "followup", "death", "age"], ["bili", "albumin"], "test"),
    "flag": PBC.assign(CNSR=1 - PBC.death).drop(columns="death"),
    "alive": PBC.assign(alive=1 - PBC.death).drop(columns="death"),
    "words": PBC.assign(status=np.where(PBC.death, "Dead", "Alive")).drop(columns="death"),
    "dates": PBC.assign(
        enrolled=START,
        date=START + pd.to_timedelta(PBC.year * 365.25, "D").dt.round("D"),
        end=START + pd.to_timedelta(PBC.followup * 365.25, "D").dt.round("D"),
    ).drop(columns=["year", "followup", "visit"]),
    "periods": PBC.assign(tstop=STOP.fillna(PBC.followup), death=PBC.death * STOP.isna())
    .rename(columns={"year": "tstart"})
    .drop(columns="followup"),
    "wide": PBC.groupby("id")[["followup", "death", "age"]]
    .first()
    .join(WIDE.set_axis([f"{name}_{visit}" for name, visit in WIDE], axis=1))
    .reset_index(),
}


@pytest.mark.filterwarnings("ignore::torchfjm.errors.ExclusionWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_guessed_config_reads_the_cohort(tmp_path, layout):
    LAYOUTS[layout].to_csv(tmp_path / "visits.csv", index=layout == "plain")
    config = tmp_path / "configs" / "study.yaml"
    assert main(["init", str(config), "--from", str(tmp_path / "visits.csv")]) == 0
    cohort = torchfjm.Cohort.from_options(read_config(config).data)
    people = PBC.groupby("id").first()
    assert (cohort.schema.outcomes, cohort.schema.covariates) == (["bili", "albumin"], ["age"])
    assert cohort.cause.tolist() == people.death.tolist()
    np.testing.assert_allclose(cohort.duration, people.followup, atol=2e-3)
    assert '  id: "id"  # guess\n' in config.read_text()


def test_check_says_what_was_understood_without_torch():
    script = (
        "import sys; from torchfjm.cli import main; "
        "status = main(['check', 'configs/pbc.yaml']); sys.exit(status + ('torch' in sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    text = " ".join(done.stdout.split())
    assert "Subjects 312 Events 140 Event death: the event is 1 (140); censoring is 0 (172)" in text
    assert "bili 1,945 0.0% 0.1 to 41, median 1.4, before its log" in text
