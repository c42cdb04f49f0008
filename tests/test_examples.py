import pandas as pd
import pytest

from experiments import encoder, scans
from tests.cohorts import ROOT
from tests.training.test_lightning import scalars

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
CONFIGS = ROOT / "configs" / "examples"


def test_scans_and_biomarkers_together_beat_either_alone(tmp_path):
    scans.main([str(CONFIGS / "scans.yaml"), "--quick", "--output", str(tmp_path)])
    folder = tmp_path / "seed_0_quick"
    auc = pd.read_csv(folder / "auc.csv", index_col=0)["mean"]
    alone = auc[["scans alone", "biomarkers alone"]]
    assert 0.5 < alone.min() <= alone.max() < auc["both"] < auc["true risk"]
    assert "concordance_held_out" in scalars(folder / "both")
    assert "loss" in scalars(folder / "scans_alone")


def test_the_encoder_ranks_held_out_patients(tmp_path, capsys):
    encoder.main([str(CONFIGS / "encoder.yaml"), "--output", str(tmp_path)])
    concordance = scalars(tmp_path / "seed_0")["concordance_held_out"][-1].value
    assert concordance > 0.75
    assert f"{concordance:.3f}" in capsys.readouterr().out
