import copy

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from torch import nn
from torch.utils.data import DataLoader

import torchfjm
from tests import cohorts
from tests.training.test_lightning import CRITERIA, scalars
from torchfjm import training
from torchfjm.nn import Batch, SubjectDataset, collate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def train(module, loader, max_epochs, checkpoint=None, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    saves = any(isinstance(x, ModelCheckpoint) for x in options.get("callbacks", []))
    trainer = Trainer(
        accelerator="cpu", max_epochs=max_epochs, enable_checkpointing=saves, **quiet | options
    )
    trainer.fit(module, loader, ckpt_path=checkpoint)
    return module


def with_network(cohort, **options):
    """A module at the start of training, and a loader of four batches."""
    torch.manual_seed(0)
    network, model = nn.Linear(2, 1), training.build_model(cohort, n_basis=5)
    dataset = SubjectDataset(cohort, torch.randn(cohort.n_subjects, 2))
    module = training.GradientModule(model, cohort.schema, network, **options)
    return module, DataLoader(dataset, 12, collate_fn=collate)


def test_gradients_alone_reach_the_em_maximum(pbc):
    reference, batch = cohorts.reference("pbc3"), Batch.from_cohort(pbc)
    model = training.build_model(pbc, **reference["model"])
    module = training.GradientModule(model, pbc.schema, learning_rate=0.1)
    train(module, DataLoader([batch], batch_size=None), 800)
    maximum = reference["expected"]["log_likelihood"]
    assert maximum - 0.5 < model(batch).sum() < maximum + 0.01


def test_the_callbacks_log_every_tag_for_every_epoch(pbc, tmp_path):
    known, new = pbc.subset(range(200)), pbc.subset(range(200, 312))
    module, _ = with_network(known, network_learning_rate=0.1)
    module.network = nn.Sequential(nn.Dropout(0.2), module.network)
    inputs = torch.tensor(np.column_stack([-np.log(pbc.duration), pbc.event])).float()
    callbacks = [
        training.LogConvergence(),
        training.LogConcordance(new, landmark=2, inputs=inputs[200:]),
        training.LogParameters(),
        training.StopWhenFinished(),
        training.IterationBar(),
    ]
    loader = DataLoader(SubjectDataset(known, inputs[:200]), 64, True, collate_fn=collate)
    logger = TensorBoardLogger(tmp_path, "", "", default_hp_metric=False)
    train(module, loader, 4, callbacks=callbacks, logger=logger)

    logged, fit = scalars(tmp_path), cohorts.fitted("pbc3")
    assert set(logged) == {
        "log_likelihood",
        "concordance",
        "concordance_held_out",
        "training_loss",
        "learning_rate",
        *(f"convergence/{name}" for name in CRITERIA),
        *(f"coefficients/{term}" for term in fit.coefficients.index),
        *(f"{group}/{name}" for group, name in fit.parameters.index),
    }
    assert all([point.step for point in points] == [1, 2, 3, 4] for points in logged.values())
    assert logged["coefficients/age"][-1].value == pytest.approx(
        module.model.coefficients[0].item()
    )

    log_risk = pd.Series(module.predict_log_risk(inputs)[:, 0].numpy(), pbc.ids)
    new, last = new.subset(new.at_risk(2)), known.duration[known.event].max()
    forecaster = torchfjm.Forecaster(module.model, pbc.schema)
    forecast = forecaster.predict_survival(new, 2, [last], intervals=False, log_risk=log_risk)
    expected = torchfjm.metrics.concordance(new.duration, new.event, -forecast.survival)
    assert logged["concordance_held_out"][-1].value == pytest.approx(expected)
    assert module.network.training


@pytest.mark.parametrize(
    "options",
    [{}, {"precision": "bf16-mixed"}, {"precision": "64-true"}, {"accumulate_grad_batches": 3}],
    ids=str,
)
def test_an_epoch_adds_up_to_the_log_likelihood_and_stops_when_that_settles(ragged, options):
    module, loader = with_network(ragged, learning_rate=0, network_learning_rate=0)
    log_risk = module.predict_log_risk(loader.dataset.inputs)
    expected = module.model(Batch.from_cohort(ragged), log_risk).sum().item()
    train(module, loader, -1, callbacks=[training.StopWhenFinished()], **options)
    assert [row[0] for row in module.history] == pytest.approx([expected] * 2, abs=0.05)


@pytest.mark.parametrize(
    "when",
    [{"every_n_epochs": 2}, {"every_n_train_steps": 8}],
    ids=["after an epoch", "at its last step"],
)
def test_resuming_from_a_checkpoint_gives_the_unbroken_result(ragged, tmp_path, when):
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)
    unbroken = train(*with_network(ragged), 4, callbacks=[saver])
    callbacks = [training.LogConvergence(), training.StopWhenFinished()]
    resumed = train(*with_network(ragged), 4, tmp_path / "step=8.ckpt", callbacks=callbacks)
    np.testing.assert_array_equal(resumed.history, unbroken.history)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:You're resuming")
def test_an_epoch_resumed_part_way_claims_no_log_likelihood(ragged, tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=2)
    train(*with_network(ragged), 1, callbacks=[saver])
    module = train(*with_network(ragged), 2, tmp_path / "step=2.ckpt")
    assert [np.isnan(row[0]) for row in module.history] == [True, False]


def test_a_finished_run_goes_on_learning_when_given_more_epochs(ragged, tmp_path):
    train(*with_network(ragged), 2, callbacks=[ModelCheckpoint(tmp_path, "end")])
    module = train(*with_network(ragged), 4, tmp_path / "end.ckpt")
    assert len(module.history) == 4
    assert all(absolute_change > 1e-3 for _, _, absolute_change, _ in module.history)


@pytest.mark.parametrize("frozen", ["model", "model.mfmm", "model.heads", "network"])
def test_a_frozen_part_stays_as_it_was_and_the_rest_moves(ragged, frozen):
    module, loader = with_network(ragged)
    module.get_submodule(frozen).requires_grad_(False)
    before = copy.deepcopy(module.state_dict())
    train(module, loader, 1)
    for name, _ in module.named_parameters():
        # The fit's own iterations set an orthogonal matrix through its base.
        parts = {name, name.replace("original", "0.base")}
        is_same = all(torch.equal(module.state_dict()[x], before[x]) for x in parts)
        assert is_same == name.startswith(frozen), name


def test_data_that_do_not_suit_the_module_are_refused(ragged):
    module, loader = with_network(ragged)
    batch, inputs = next(iter(loader))
    with pytest.raises(ValueError, match="or neither"):
        module.training_step(batch, 0)
    with pytest.raises(ValueError, match="no jump"):
        module.training_step((batch._replace(duration=batch.duration + 0.1), inputs), 0)
