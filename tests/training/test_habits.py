"""What users of Lightning expect of a module, and a network that is saved with its model."""

import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchfjm
from tests.training.test_lightning import scalars
from tests.training.test_networks import QUIET, loader
from torchfjm import InputError, training
from torchfjm.nn import Batch, NeuralAssociation, SubjectDataset

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
SMALL = {"n_basis": 4, "shared_rank": 1, "specific_rank": 0, "baseline": "spline"}


def inputs_of(cohort):
    return torch.randn(cohort.n_subjects, 3, generator=torch.Generator().manual_seed(0))


def module_of(cohort, kind=training.GradientModule, **options):
    model = training.build_model(cohort, **SMALL)
    return kind(model, cohort.schema, nn.Linear(3, 1), **{"exact_steps": 1} | options)


def data_of(cohort, size=400):
    return loader(SubjectDataset(cohort, inputs_of(cohort)), size, False)


def trainer_of(epochs, **settings):
    return Trainer(accelerator="cpu", max_epochs=epochs, **QUIET | settings)


def test_all_that_is_watched_shares_the_epoch_as_its_axis_and_can_stop_the_run(pbc, tmp_path):
    known, new = pbc.subset(pbc.ids % 3 > 0), pbc.subset(pbc.ids % 3 == 0)
    stop = EarlyStopping("concordance_held_out", min_delta=1, patience=1, mode="max")
    callbacks = [stop, training.LogConcordance(new, 2, inputs_of(new))]
    trainer = trainer_of(4, callbacks=callbacks, logger=TensorBoardLogger(tmp_path, "", ""))
    trainer.fit(module := module_of(known), data_of(known, 64), data_of(new))
    logged = scalars(tmp_path)
    for tag in ("training_loss", "learning_rate", "validation_loss", "concordance_held_out"):
        assert [x.step for x in logged[tag]] == [1, 2], tag
    assert logged["training_loss"][0].value == pytest.approx(-module.history[0][0] / 208)
    assert logged["learning_rate"][1].value == pytest.approx(1e-3 * (1 + 0.5**0.5) / 2)
    assert EventAccumulator(str(tmp_path)).Reload().Tags()["images"] == ["calibration"]


def test_a_scheduler_and_the_rate_finder_are_obeyed(pbc, tmp_path):
    used = []

    class Watched(training.GradientModule):
        scheduled = True

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            optimizer.register_step_post_hook(lambda x, *_: used.append(x.param_groups[-1]["lr"]))
            steps = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.01)
            return ([optimizer], [steps]) if self.scheduled else optimizer

    trainer_of(3).fit(module := module_of(pbc, Watched), data_of(pbc))
    assert used == pytest.approx([1e-3, 1e-5, 1e-7])
    module, used[:] = module_of(pbc, Watched), []
    module.scheduled, trainer = False, trainer_of(1, default_root_dir=tmp_path)
    how = {"min_lr": 1e-5, "max_lr": 1e-1, "num_training": 15, "early_stop_threshold": None}
    rate = Tuner(trainer).lr_find(module, data_of(pbc, 16), **how).suggestion()
    assert np.diff(np.log(used[1:])) == pytest.approx(np.log(1e4) / 15, rel=0.1)
    trainer.fit(module, data_of(pbc))
    assert used[-1] == pytest.approx(rate)
    assert len(module.history) == 1


@pytest.mark.parametrize("hidden", [False, True])
def test_a_nan_stops_training_before_it_reaches_the_weights(pbc, hidden):
    inputs, module = inputs_of(pbc), module_of(pbc)
    inputs[7, 1] = torch.nan
    if hidden:
        module.network.register_forward_hook(lambda _, __, output: output.nan_to_num())
    with pytest.raises(InputError, match="not finite"):
        trainer_of(1).fit(module, loader(SubjectDataset(pbc, inputs)))
    assert module.network.weight.isfinite().all()


def test_only_its_own_slurm_checkpoint_is_taken_up(pbc, tmp_path, monkeypatch):
    for name, value in {"JOB_ID": "1", "NTASKS": "1", "JOB_NAME": "a", "NODELIST": "x"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    first, folds = module_of(pbc), [pbc.subset(pbc.ids % 2 == x) for x in (0, 1)]
    start = copy.deepcopy(first)
    (trainer := trainer_of(1, default_root_dir=tmp_path)).fit(first, data_of(folds[0]))
    trainer.save_checkpoint(tmp_path / "hpc_ckpt_1.ckpt")
    with pytest.raises(InputError, match="other data"):
        trainer_of(2, default_root_dir=tmp_path).fit(copy.deepcopy(start), data_of(folds[1]))
    trainer_of(2, default_root_dir=tmp_path).fit(own := module_of(pbc), data_of(folds[0]))
    assert own.history[0][0] == first.history[0][0]
    monkeypatch.setenv("SLURM_JOB_ID", "2")
    with pytest.raises(InputError, match="other first weights"):
        trainer_of(2, default_root_dir=tmp_path).fit(module_of(pbc), data_of(folds[0]))


def test_a_checkpoint_keeps_the_hyperparameters_and_the_trainer_tests_and_predicts(pbc, tmp_path):
    (trainer := trainer_of(1)).fit(module := module_of(pbc, weight_decay=0.3), data_of(pbc))
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    parts = {"model": training.build_model(pbc, **SMALL), "schema": pbc.schema}
    loaded = training.GradientModule.load_from_checkpoint(path, network=nn.Linear(3, 1), **parts)
    assert (loaded.weight_decay, loaded.exact_steps) == (0.3, 1)
    (scores,) = trainer.test(loaded, data_of(pbc, 100), verbose=False)
    expected = -module.model(Batch.from_cohort(pbc), module.network(inputs_of(pbc))).mean()
    assert scores["test_loss"] == pytest.approx(expected.item(), rel=1e-5)
    first = pbc.until(0)
    risk = torch.cat(trainer.predict(loaded, data_of(first, 100)))
    assert scores["test_concordance"] == pytest.approx(
        torchfjm.metrics.concordance(pbc.duration, pbc.event, risk), abs=1e-6
    )
    em = training.EMModule(training.build_model(pbc, n_basis=4), pbc.schema, tolerance=0.5)
    (trainer := trainer_of(2)).fit(em, data := training.CohortDataModule(pbc))
    trainer.save_checkpoint(path)
    parts["model"] = training.build_model(pbc, n_basis=4)
    assert training.EMModule.load_from_checkpoint(path, **parts).options.tolerance == 0.5
    assert trainer.test(em, data, verbose=False)[0]["test_concordance"] > 0.7


def test_a_saved_network_forecasts_alike_in_a_new_process_and_only_from_inputs(pbc, tmp_path):
    network, inputs = nn.Linear(3, 2), inputs_of(pbc)
    cohort = pbc.with_covariates(pd.DataFrame({"scan": inputs[:, 0].numpy()}, pbc.ids))
    model = training.build_model(
        cohort, kind="linear", association="value", mean_covariates=["scan"]
    )
    module = training.GradientModule(
        model, cohort.schema, network, covariates=["scan"], exact_steps=2
    )
    trainer_of(1).fit(module, data_of(cohort))
    torchfjm.save(module, tmp_path, init_args={"in_features": 3, "out_features": 2})
    outputs, batch = network(inputs).double(), Batch.from_cohort(pbc)
    batch = batch._replace(covariates=torch.cat([batch.covariates, outputs[:, :1]], 1))
    expected = model.survival(batch, 2, [5], outputs[:, 1])[:, 0].detach()
    loaded = torchfjm.load(tmp_path, network=nn.Linear)
    found = loaded.predict_survival(pbc, 2, [5], inputs=inputs, intervals=False)
    np.testing.assert_allclose(found.survival, expected, atol=1e-6)
    for given, refusal in [
        ({}, "needs that network's inputs"),
        ({"inputs": {1: inputs[0]}}, "subject 2"),
    ]:
        with pytest.raises(InputError, match=refusal):
            loaded.predict_outcomes(cohort, 2, [5], **given)
    with pytest.raises(InputError, match="network=Linear"):
        torchfjm.load(tmp_path).predict_survival(pbc, 2, [5], inputs=inputs)
    with pytest.raises(InputError, match="differs from the saved network"):
        torchfjm.load(tmp_path, nn.Linear(4, 2))
    code = f"""import sys, torch, torchfjm
from tests import cohorts
model, one = torchfjm.load({str(tmp_path)!r}, torch.nn.Linear), cohorts.cohort("pbc3").subset([0])
print(model.predict_survival(one, 2, [5], inputs=[torch.tensor({inputs[0].tolist()})]).survival[0])
assert "pytorch_lightning" not in sys.modules"""
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    assert float(printed) == pytest.approx(expected[0].item(), abs=1e-4)


def test_a_neural_association_is_saved_too(pbc, tmp_path):
    model, width = training.build_model(pbc, **SMALL), 6 + len(pbc.schema.terms)
    model = model.with_association(NeuralAssociation(nn.Linear(width, 1)))
    torchfjm.save(torchfjm.Forecaster(model, pbc.schema), tmp_path)
    with pytest.raises(InputError, match="association="):
        torchfjm.load(tmp_path)
    loaded, batch = torchfjm.load(tmp_path, association=nn.Linear(width, 1)), Batch.from_cohort(pbc)
    assert loaded.model(batch).equal(model(batch))
