"""Training a `GradientModule` until its held-out loss stops falling."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from torch.utils.data import DataLoader

from torchfjm import training
from torchfjm.nn import SubjectDataset, collate


def train_with_early_stopping(
    module: training.GradientModule,
    known: SubjectDataset,
    validation: SubjectDataset,
    config: dict[str, Any],
    folder: Path,
) -> None:
    """Leaves the module with the weights of its best epoch."""
    best = ModelCheckpoint(folder, "best", "validation_loss", enable_version_counter=False)
    trainer = Trainer(
        devices=1,
        max_epochs=config["epochs"],
        logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        callbacks=[
            EarlyStopping("validation_loss", patience=config["patience"]),
            best,
            training.LogConvergence(),
            training.LogParameters(),
        ],
        log_every_n_steps=1,
        num_sanity_val_steps=0,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(
        module,
        DataLoader(known, config["batch_size"], shuffle=True, collate_fn=collate),
        DataLoader(validation, 256, collate_fn=collate),
    )
    module.load_state_dict(torch.load(best.best_model_path)["state_dict"])
