import pandas as pd
import pytest

from experiments import encoder, images, neural, scans
from tests.cohorts import ROOT
from tests.training.test_lightning import scalars

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
CONFIGS = ROOT / "configs" / "examples"


def test_the_latest_scan_beats_the_first_and_the_biomarker_alone(tmp_path):
    scans.main([str(CONFIGS / "scans.yaml"), "--quick", "--output", str(tmp_path)])
    folder = tmp_path / "seed_0_quick"
    scores = pd.read_csv(folder / "scores.csv", index_col=0)
    assert (scores.auc.idxmax(), scores.brier.idxmin()) == ("latest scan", "latest scan")
    assert "validation_loss" in scalars(folder / "latest")


def test_a_neural_association_finds_a_curved_effect(tmp_path):
    neural.main([str(CONFIGS / "neural.yaml"), "--quick", "--output", str(tmp_path)])
    (scores,) = pd.read_csv(tmp_path / "scores.csv").itertuples()
    assert scores.neural_auc > scores.linear_auc + 0.05
    assert scores.neural_loss < scores.linear_loss
    assert scores.shape_explained > 0.7


def test_the_encoder_ranks_held_out_patients(tmp_path, capsys):
    encoder.main([str(CONFIGS / "encoder.yaml"), "--output", str(tmp_path)])
    concordance = scalars(tmp_path / "seed_0")["concordance_held_out"][-1].value
    assert concordance > 0.75
    assert f"{concordance:.3f}" in capsys.readouterr().out


def test_a_scan_in_the_means_helps_and_a_scan_is_measured_by_the_landmark_likelihood(tmp_path):
    images.main([str(CONFIGS / "images.yaml"), "--quick", "--output", str(tmp_path)])
    scores = pd.read_csv(tmp_path / "seed_0_quick" / "scores.csv", index_col=0)
    assert scores["squared error"]["means too"] < 0.8 * scores["squared error"]["hazard alone"]
    assert scores.AUC["landmark"] > 0.65
