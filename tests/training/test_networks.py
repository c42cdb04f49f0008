"""Exact steps between epochs, validation, terms that change, and a neural association."""

import copy
import subprocess
import sys

import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader

import torchfjm
from tests import cohorts
from tests.cohorts import courses
from tests.training.test_distributed import LOOPBACK
from tests.training.test_gradient import train
from torchfjm import training
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn import Batch, NeuralAssociation, SubjectDataset, collate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = dict.fromkeys(
    ["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False
)


def loader(dataset, size=64, shuffle=True):
    return DataLoader(dataset, size, shuffle, collate_fn=collate)


@pytest.mark.parametrize("smoothed", [False, True])
def test_mini_batches_reach_the_maximum_of_em_with_the_default_settings(pbc, smoothed):
    torch.manual_seed(0)
    options = {} if smoothed else cohorts.reference("pbc3")["model"]
    model = training.build_model(pbc, **options)
    train(training.GradientModule(model, pbc.schema), loader(SubjectDataset(pbc)), 10)
    maximum = (cohorts.fitted_with() if smoothed else cohorts.fitted("pbc3")).log_likelihood
    assert model(Batch.from_cohort(pbc)).sum().item() == pytest.approx(maximum, abs=0.1)


@pytest.mark.parametrize("own", [{"sampler": range(100)}, {"collate_fn": lambda x: collate(x)}])
def test_exact_steps_never_go_behind_a_loader_of_the_users_own(pbc, own):
    def trained(exact_steps):
        model = training.build_model(pbc, n_basis=4)
        module = training.GradientModule(model, pbc.schema, exact_steps=exact_steps)
        train(module, DataLoader(SubjectDataset(pbc), 200, **{"collate_fn": collate} | own), 1)
        return model.coefficients

    assert trained(10).equal(trained(0))


def test_gradient_steps_feel_the_penalty(pbc):
    def roughness(smoothing):
        model = training.build_model(pbc, n_basis=6, smoothing=smoothing)
        module = training.GradientModule(model, pbc.schema, exact_steps=0, learning_rate=0.05)
        train(module, loader(SubjectDataset(pbc), shuffle=False), 4)
        return Penalty.uniform(model, 1.0)(model.working_parameters())

    assert roughness(100) < roughness(0) / 2


def test_a_linear_network_on_inputs_that_change_learns_the_covariates_effect():
    keys = {**courses.DEATH, "outcomes": ["albumin"], "transforms": {}}
    free = torchfjm.fit(
        courses.cohort(**keys, covariates=["edema"], time_varying=["edema"]), **courses.LINES
    )
    cohort, visits = courses.cohort(**keys, covariates=[]), torchfjm.datasets.load_pbc()
    torch.manual_seed(0)
    shuffled, network = visits.sample(frac=1, random_state=0), nn.Linear(1, 1, bias=False)
    inputs = torch.tensor(shuffled[["edema"]].to_numpy() - 0.5, dtype=torch.float32)
    model = training.build_model(cohort, **courses.LINES)
    module = training.GradientModule(
        model, cohort.schema, network, network_learning_rate=0.3, exact_steps=2
    )
    train(module, loader(SubjectDataset(cohort, inputs, at=shuffled[["id", "year"]]), 104), 25)
    estimate, error, *_ = free.coefficients.loc["edema"]
    assert abs(network.weight.item() - estimate) < 0.1 * error


def test_early_stopping_follows_the_held_out_loss(pbc):
    known, new = pbc.subset(range(200)), pbc.subset(range(200, 312))
    model = training.build_model(known, **courses.LINES)
    stopping = EarlyStopping("validation_loss", min_delta=1e-3, patience=1)
    trainer = Trainer(accelerator="cpu", max_epochs=20, callbacks=[stopping], **QUIET)
    loaders = loader(SubjectDataset(known)), loader(SubjectDataset(new), 50, False)
    trainer.fit(training.GradientModule(model, pbc.schema), *loaders)
    assert 0 < stopping.stopped_epoch < 10
    expected = -model(Batch.from_cohort(new)).mean().item()
    assert trainer.callback_metrics["validation_loss"].item() == pytest.approx(expected)

    breslow = training.GradientModule(training.build_model(known, n_basis=4), pbc.schema)
    with pytest.raises(ValueError, match='baseline="spline"'):
        Trainer(accelerator="cpu", **QUIET).fit(breslow, *loaders)


def test_a_linear_neural_association_is_the_built_in_one():
    cohort = courses.cohort(**courses.DEATH)
    fit = torchfjm.fit(cohort, kind="linear", association=["value", "slope"])
    # Half of each effect moves into the network, whose features are in another order.
    weight, network = fit.model.head.weight.detach(), nn.Linear(6, 1, bias=False).double()
    network.weight.data[0] = weight[[2, 4, 3, 5, 0, 1]] / 2
    model = fit.model.with_association(NeuralAssociation(nn.Sequential(network, nn.Dropout(0))))
    model.head.weight.data /= 2
    batch, some = Batch.from_cohort(cohort), cohort.subset(range(8))
    assert model(batch).sum().item() == pytest.approx(fit.log_likelihood, abs=1.5)
    model.neural.network[1].p = 0.5  # which a forecast must switch off
    found, expected = (
        x.predict_survival(some, 2, [5], intervals=False)
        for x in (torchfjm.Forecaster(model, fit.schema), fit)
    )
    pd.testing.assert_frame_equal(found, expected, atol=0.01)

    model.neural.network[1].p = 0
    fresh = nn.Sequential(nn.Linear(6, 1, bias=False).double())
    other = fit.model.with_association(NeuralAssociation(fresh))
    other.load_state_dict(model.state_dict())
    assert other(batch).equal(copy.deepcopy(model)(batch))
    with pytest.raises(torchfjm.InputError, match="GradientModule"):
        training.EMModule(model, fit.schema)


def train_in(devices):
    """With one batch an epoch, since Lightning shuffles the shares of several processes."""
    torch.manual_seed(0)
    cohort, network = cohorts.cohort("pbc3"), nn.Linear(2, 1)
    dataset = SubjectDataset(cohort, torch.randn(312, 2))
    model = training.build_model(cohort, **courses.LINES)
    module = training.GradientModule(model, cohort.schema, network, network_learning_rate=0.05)
    trainer = Trainer(accelerator="cpu", devices=devices, max_epochs=3, **QUIET)
    trainer.fit(module, *(loader(dataset, 312 // devices, False) for _ in range(2)))
    return trainer, [
        *network.weight[0].tolist(),
        *model.coefficients.tolist(),
        trainer.callback_metrics["validation_loss"].item(),
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback lo")
def test_two_processes_train_to_the_result_of_one(tmp_path):
    script = tmp_path / "train.py"
    script.write_text(
        "from tests.training.test_networks import train_in\n"
        "trainer, found = train_in(2)\n"
        "if trainer.is_global_zero:\n"
        "    print('found', *found)\n"
    )
    done = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=LOOPBACK | {"PYTHONPATH": str(cohorts.ROOT)},
        capture_output=True,
        text=True,
        timeout=240,
        check=True,
    )
    found = list(map(float, done.stdout.partition("found")[2].split()))
    assert found == pytest.approx(train_in(1)[1], abs=2e-3)
