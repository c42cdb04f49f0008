"""Train a small CNN on simulated scans, together with simulated biomarkers.

A hidden covariate, atrophy, raises the hazard. It shows in the scans and in no biomarker.
"""

import argparse
import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torchfjm
from torchfjm import training
from torchfjm.config import read_yaml
from torchfjm.nn import CoxHead, SubjectDataset, collate

PIXELS = 16
FEATURES = 16


class Sample(NamedTuple):
    cohort: torchfjm.Cohort
    scans: Tensor
    """(subject, 1, row, column), in the order of `cohort.ids`."""
    true_log_risk: np.ndarray

    def loader(self, batch_size: int) -> DataLoader[Any]:
        dataset = SubjectDataset(self.cohort, self.scans)
        return DataLoader(dataset, batch_size, shuffle=True, collate_fn=collate)


def simulate(n_subjects: int, config: dict[str, Any], seed: int) -> Sample:
    truth = torchfjm.simulate.dementia(1, config["outcomes"]).truth
    simulation = replace(
        truth,
        covariates=lambda rng, stratum: {"atrophy": rng.normal(size=len(stratum))},
        coefficients=truth.coefficients | {"atrophy": config["atrophy_effect"]},
    ).draw(n_subjects, seed)
    visits = simulation.visits
    cohort = torchfjm.Cohort.from_frame(visits, **simulation.columns | {"covariates": []})
    atrophy = torch.tensor(visits.groupby("id").atrophy.first()[cohort.ids].to_numpy())
    return Sample(cohort, draw_scans(atrophy.float()), simulation.log_risk[cohort.ids - 1])


def draw_scans(atrophy: Tensor) -> Tensor:
    """A bright disc around a dark ventricle that grows with atrophy, off centre and in noise."""
    axis = torch.linspace(-1, 1, PIXELS)
    row, column = 0.1 * torch.randn(2, len(atrophy), 1, 1)
    distance = torch.hypot(axis[:, None] - row, axis - column)
    ventricle = 0.35 + 0.08 * atrophy[:, None, None]
    tissue = torch.sigmoid(20 * (0.85 - distance)) * torch.sigmoid(20 * (distance - ventricle))
    return (2 * tissue - 1 + 0.5 * torch.randn_like(tissue))[:, None]


def small_cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 4, stride=2, padding=1),
        nn.GELU(),
        nn.Conv2d(8, FEATURES, 4, stride=2, padding=1),
        nn.GELU(),
        nn.Flatten(),
        nn.Linear(FEATURES * (PIXELS // 4) ** 2, FEATURES),
    )


def train_on_scans(known: Sample, config: dict[str, Any], folder: Path) -> nn.Module:
    """The CNN under a Cox head, in a plain loop."""
    cnn, head = small_cnn(), CoxHead(FEATURES)
    network, loader = nn.Sequential(cnn, head), known.loader(config["batch_size"])
    optimizer = torch.optim.AdamW(network.parameters(), config["network_learning_rate"])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, config["epochs"])
    with SummaryWriter(folder) as log:
        for epoch in range(1, config["epochs"] + 1):
            total = 0.0
            for batch, scans in loader:
                optimizer.zero_grad()
                loss = head.loss(cnn(scans), batch.duration, batch.event)
                loss.backward()
                optimizer.step()
                total += loss.item()
            schedule.step()
            log.add_scalar("loss", total / len(loader), epoch)
    return network.eval()


def train_on_both(
    fit: torchfjm.Fit, known: Sample, validation: Sample, config: dict[str, Any], folder: Path
) -> training.GradientModule:
    """The CNN inside the joint model, from an EM fit. The model of the biomarkers is frozen."""
    model = copy.deepcopy(fit.model)
    model.mfmm.requires_grad_(False)
    module = training.GradientModule(
        model,
        fit.schema,
        nn.Sequential(small_cnn(), nn.Linear(FEATURES, 1, bias=False)),
        learning_rate=config["learning_rate"],
        network_learning_rate=config["network_learning_rate"],
    )
    trainer = Trainer(
        devices=1,
        max_epochs=config["epochs"],
        logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
        callbacks=[
            training.LogConvergence(),
            training.LogConcordance(validation.cohort, config["landmarks"][0], validation.scans),
            training.LogParameters(),
            training.IterationBar(),
        ],
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, known.loader(config["batch_size"]))
    return module


def compare(config: dict[str, Any], seed: int, folder: Path) -> pd.DataFrame:
    """The test subjects' AUC: a row a source of risk, and a column a landmark."""
    torch.manual_seed(seed)
    known, validation, test = (
        simulate(config["subjects"][part], config, 3 * seed + index)
        for index, part in enumerate(["training", "validation", "test"])
    )
    network = train_on_scans(known, config, folder / "scans_alone")
    fit = torchfjm.fit(known.cohort, **config["model"])
    module = train_on_both(fit, known, validation, config, folder / "both")
    landmarks, horizon, new = config["landmarks"], config["horizon"], test.cohort

    def of_fixed_risk(log_risk: np.ndarray) -> list[float]:
        return [
            torchfjm.metrics.auc(new.duration, new.event, log_risk, landmark, horizon)
            for landmark in landmarks
        ]

    def of_forecasts(model: torchfjm.Forecaster, log_risk: pd.Series | None = None) -> list[float]:
        table = torchfjm.evaluate(
            known.cohort,
            landmarks,
            [horizon],
            test=new,
            model=model,
            log_risk=log_risk,
            resamples=0,
        ).table
        return table.auc[table.model == "joint model"].tolist()

    from_scans = pd.Series(module.predict_log_risk(test.scans)[:, 0].numpy(), new.ids)
    rows = {
        "scans alone": of_fixed_risk(network(test.scans).detach().numpy()),
        "biomarkers alone": of_forecasts(fit),
        "both": of_forecasts(torchfjm.Forecaster(module.model, fit.schema), from_scans),
        "true risk": of_fixed_risk(test.true_log_risk),
    }
    table = pd.DataFrame(rows, [f"month {landmark}" for landmark in landmarks]).T
    return table.assign(mean=table.mean(axis=1))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--quick", action="store_true", help="use the config's quick section")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="runs/scans", help="for TensorBoard")
    arguments = parser.parse_args(argv)
    config, folder = read_yaml(arguments.config), arguments.output / f"seed_{arguments.seed}"
    if arguments.quick:
        config, folder = config | config["quick"], folder.with_name(f"{folder.name}_quick")
    table = compare(config, arguments.seed, folder)
    table.to_csv(folder / "auc.csv")
    print(f"Held-out AUC over the next {config['horizon']} months, on simulated subjects")
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
