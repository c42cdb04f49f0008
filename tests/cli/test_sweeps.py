"""Sweeps, layered configs, the logs of a run, and the code that a config may name."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchfjm
from tests.training.test_lightning import scalars
from torchfjm.cli import main
from torchfjm.config import read_config

DATA = {"dataset": "pbc", "id": "id", "time": "year", "outcomes": ["albumin"]}
DATA |= {"duration": "followup", "event": "death", "covariates": ["age"]}
MODEL = {"n_basis": 4, "smoothing": 0, "shared_rank": 1, "specific_rank": 0}
OWN = """import pathlib, torch
pathlib.Path("imported").touch()
class Encoder(torch.nn.Linear):
    def __init__(self, width):
        super().__init__(2, width)
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own", raising=False)


def write(name="study.yaml", **sections):
    config = {"data": DATA, "model": MODEL, "output": "out", "report": False} | sections
    Path(name).write_text(yaml.safe_dump(config, sort_keys=False))
    return name


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def hyperparameters(folder):
    content = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")
    found = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    return {key: getattr(x, x.WhichOneof("kind")) for key, x in found.hparams.items()}


def test_a_sweep_outlives_a_failure_resumes_and_is_compared(capsys):
    sweep = {"model.shared_rank": [99, 1], "fit": {"seed": [0, 1]}}
    write(sweep=sweep, fit={"validation": 0.25})
    assert main(["fit", "study.yaml"]) == 2
    assert "shared_rank=99,seed=0 failed: model.shared_rank cannot" in capsys.readouterr().err
    first, second = (Path("out", f"shared_rank=1,seed={x}") for x in (0, 1))
    table = pd.read_csv("out/sweep.csv", index_col="run")
    value = summary(first)["held_out_concordance"]
    assert table.held_out_concordance[second.name] == pytest.approx(value)  # on the one split
    assert f"held-out concordance {value:.3f}" in (first / "summary.txt").read_text()
    assert pd.read_csv(first / "history.csv").held_out_concordance.iloc[-1] == pytest.approx(value)
    assert hyperparameters(second / "tensorboard")["fit.seed"] == 1
    assert yaml.safe_load((second / "tensorboard/hparams.yaml").read_text())["fit.seed"] == 1
    logged = scalars(second / "tensorboard")
    assert logged["final/bic"][0].value == pytest.approx(summary(second)["bic"])
    assert logged["final/held_out_concordance"][0].value == pytest.approx(value)

    assert main(["fit", "study.yaml"]) == 2
    assert "--resume" in capsys.readouterr().err
    (second / "summary.json").unlink()
    written = (first / "model.safetensors").stat().st_mtime_ns
    assert main(["fit", "study.yaml", "--resume", "--sweep.model.shared_rank", "[1, 2]"]) == 0
    assert (first / "model.safetensors").stat().st_mtime_ns == written
    assert summary(second)["held_out_concordance"] == pytest.approx(value)
    assert main(["compare", "out"]) == main(["compare", *map(str, Path("out").iterdir())]) == 0
    compared = pd.read_csv("out/comparison.csv", index_col="model")
    assert compared.bic[first.name] == pytest.approx(summary(first)["bic"])
    assert len(compared) == 4


def test_a_configs_split_follows_its_seed_unless_it_has_one_of_its_own(pbc):
    def held_out(**keys):
        return torchfjm.fit(pbc, tolerance=0.1, validation=0.3, **MODEL, **keys).to_dict()

    plain, same, other = held_out(seed=1), held_out(validation_seed=1), held_out(seed=2)
    assert plain["held_out_concordance"] == same["held_out_concordance"] > 0.7
    assert plain["log_likelihood"] == same["log_likelihood"] != other["log_likelihood"]


def test_layers_merge_and_each_finds_its_own_files():
    Path("site").mkdir()
    write(
        "site/base.yaml",
        data=DATA | {"dataset": None, "path": "visits.csv"},
        sweep={"fit.seed": [1]},
    )
    Path("top.yaml").write_text("model: {shared_rank: 3}\ndata:\nsweep: {data.subjects: [a.csv]}")
    config = read_config([Path("site/base.yaml"), Path("top.yaml")], {"fit.seed": "4"})
    assert (config.model.shared_rank, config.model.n_basis, config.fit.seed) == (3, 4, 4)
    assert config.data.path == Path("site/visits.csv").resolve()
    assert config.sweep == {"data.subjects": [str(Path("a.csv").resolve())]}


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"sweep": {"model.shared_rnak": [1]}}, "Did you mean 'model.shared_rank'"),
        ({"sweep": {"fit.seed": 3}}, "a list of values"),
        ({"sweep": {"fit.seed": [1, 1]}}, "twice"),
        ({"sweep": {"model.n_basis": [0]}}, "No run of the sweep is valid"),
        ({"modules": ["own"]}, "--allow-code"),
        ({"trainer": {"callbacks": [{"class_path": "own.Encoder"}]}}, "--allow-code"),
        ({"sweep": {"network.class_path": ["own.Encoder"]}}, "--allow-code"),
        (
            {
                "trainer": {
                    "logger": {
                        "class_path": "CSVLogger",
                        "init_args": {"save_dir": {"class_path": "own.Encoder"}},
                    }
                }
            },
            "--allow-code",
        ),
        ({"trainer": {"logger": {"class_path": "torchfjm.code.import_module"}}}, "is no callback"),
        ({"trainer": {"callbacks": [{"class_path": "EarlyStoping"}]}}, "'EarlyStopping'"),
        ({"trainer": {"callbacks": ["Timer"]}}, "class_path"),
        ({"network": {"batch_size": 3, "covariates": ["a"]}}, "network.inputs"),
    ],
)
def test_a_bad_config_is_refused_before_any_code_runs(sections, reason, capsys):
    Path("own.py").write_text(OWN)
    assert main(["fit", write(**sections)]) == 2
    assert reason in capsys.readouterr().err
    assert not Path("imported").exists()


def test_lightnings_own_classes_need_no_flag():
    stop = {"monitor": "log_likelihood", "mode": "max", "min_delta": 1e9, "patience": 1}
    callbacks = [{"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": stop}]
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": "logs"}}
    assert main(["fit", write(trainer={"callbacks": callbacks, "logger": logger})]) == 3
    assert len(pd.read_csv("logs/lightning_logs/version_0/metrics.csv")) == 2
    assert read_config(Path("out/config.yaml")).trainer["logger"] == logger


def test_a_configs_network_is_trained_saved_and_never_imported_unasked(no_figures, capsys):
    Path("own.py").write_text(OWN)
    first = torchfjm.datasets.load_pbc().groupby("id").first()
    np.savez("inputs.npz", id=first.index, inputs=np.c_[np.log(first.bili), first.edema])
    network = {"class_path": "own.Encoder", "init_args": {"width": 1}, "inputs": "inputs.npz"}
    network |= {"covariates": ["liver"], "learning_rate": 0.1, "batch_size": 128}
    model, trainer = MODEL | {"mean_covariates": ["liver"]}, {"max_epochs": 1}
    write(network=network, model=model, trainer=trainer, fit={"validation": 0.25})
    assert main(["fit", "study.yaml", "--allow-code"]) == 0
    assert main(["fit", "study.yaml", "--allow-code", "--resume", "--trainer.max_epochs", "3"]) == 0
    assert [x.step for x in scalars("out/tensorboard")["validation_loss"]] == [1, 2, 3]
    assert summary("out")["coefficients"]["liver"]["p_value"] < 1e-3
    assert "trained on these subjects" in summary("out")["warnings"][0]

    Path("imported").unlink()
    del sys.modules["own"]
    torchfjm.datasets.load_pbc().query("id == 2").to_csv("new.csv", index=False)
    predict = ["predict", "out", "new.csv", "--landmark", "2", "--times", "4", "--no-intervals"]
    assert main(predict) == main([*predict, "--inputs", "inputs.npz"]) == 2
    assert main(["report", "out"]) == main(["compare", "out"]) == 0
    assert not Path("imported").exists()
    capsys.readouterr()
    assert main([*predict, "--inputs", "inputs.npz", "--allow-code"]) == 0
    assert 0 < pd.read_csv("predictions/survival.csv").survival[0] < 1


def test_select_gives_each_model_a_row_in_tensorboard():
    write(select={"shared_ranks": [1, 2]}, fit={"method": "two_step"})
    assert main(["select", "study.yaml"]) == 0
    for row in pd.read_csv("out/select/selection.csv").itertuples():
        folder = f"out/select/tensorboard/shared_rank={row.shared_rank},specific_rank=0"
        assert hyperparameters(folder)["model.shared_rank"] == row.shared_rank
        assert scalars(folder)["final/bic"][0].value == pytest.approx(row.bic)


def test_monte_carlo_em_shows_its_draws_and_says_which_rule_ended_it():
    rules = {"burn_in_iterations": 3, "burn_in_draws": 20, "draws": 2000, "relative_change": 0}
    rules |= {"absolute_change": 0, "likelihood_change": 1e-4}
    write(fit={"e_step": "monte_carlo", "monte_carlo": rules})
    main(["fit", "study.yaml"])
    logged = {tag: [x.value for x in each] for tag, each in scalars("out/tensorboard").items()}
    assert logged["monte_carlo/draws"][:4] == [20, 20, 2000, 2000]
    error = abs(logged["log_likelihood"][-1] - summary("out")["log_likelihood"])
    assert logged["monte_carlo/error"][-1] == pytest.approx(error, abs=2e-3)
    ratios = np.log10(logged["convergence/likelihood_change"]) + 4
    assert logged["monte_carlo/log10_likelihood_change_over_threshold"] == pytest.approx(
        ratios, abs=1e-5
    )
    assert summary("out")["stopped_by"] == ["likelihood_change"]
    assert "likelihood_change fell below 0.0001" in " ".join(
        Path("out/summary.txt").read_text().split()
    )
