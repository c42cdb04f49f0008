"""Under a user's own Trainer, only a fit's own checkpoint is loaded."""

from dataclasses import replace

import pytest
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

import torchfjm
from torchfjm import training
from torchfjm.nn import Batch
from torchfjm.training.provenance import KEY

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def run(cohort, epochs, load=None, save=None, own_loader=False, rank=1, **options):
    model = training.build_model(cohort, shared_rank=rank, specific_rank=0, n_basis=4)
    module = training.EMModule(model, cohort.schema, **options)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, **quiet)
    loader = DataLoader([Batch.from_cohort(cohort)], batch_size=None)
    trainer.fit(module, loader if own_loader else training.CohortDataModule(cohort), ckpt_path=load)
    if save:
        trainer.save_checkpoint(save)
    return module.history


def remove_stamp(path):
    checkpoint = torch.load(path)
    del checkpoint[KEY]
    torch.save(checkpoint, path)


@pytest.mark.parametrize("own_loader", [False, True])
def test_a_checkpoint_of_other_data_or_options_is_refused(pbc, tmp_path, own_loader):
    saved = {"load": tmp_path / "last.ckpt", "own_loader": own_loader}
    run(pbc, 2, save=saved["load"], own_loader=own_loader)
    assert run(pbc, 4, **saved, max_iterations=2000) == run(pbc, 4, own_loader=own_loader)
    # As in a permutation test, every column keeps its mean and its spread.
    shuffled = replace(pbc, covariates=pbc.covariates[::-1].copy())
    for cohort, options, message in [
        (shuffled, {}, "other data"),
        (pbc, {"smoothing": 0}, "another value of smoothing"),
        (pbc, {"rank": 2}, "another model"),
    ]:
        with pytest.raises(torchfjm.InputError, match=message):
            run(cohort, 4, **saved, **options)


def test_a_checkpoint_with_no_stamp_loads_unless_its_weights_show_other_data(pbc, tmp_path):
    path = tmp_path / "last.ckpt"
    run(pbc, 2, save=path)
    remove_stamp(path)
    assert run(pbc, 4, path) == run(pbc, 4)
    with pytest.raises(torchfjm.InputError, match="other data"):
        run(pbc.subset(range(300)), 4, path)


def test_the_file_that_lightning_loads_unasked_must_be_the_fits_own(pbc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unbroken = run(pbc, 4)
    run(pbc, 2, save="hpc_ckpt_1.ckpt")
    for name, value in {"NTASKS": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert run(pbc, 4) == unbroken
    with pytest.raises(torchfjm.InputError, match=r"hpc_ckpt_1\.ckpt is of a fit with another"):
        run(pbc, 4, seed=1)
    remove_stamp("hpc_ckpt_1.ckpt")
    with pytest.raises(torchfjm.InputError, match="does not say which fit wrote it"):
        run(pbc, 4)
