"""Train a small CNN on simulated scans, together with a simulated biomarker.

Atrophy grows with time and raises the hazard. It shows in the scan that is taken at each visit. The
network's term comes either from the first scan alone, or from the latest.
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
from torch import Tensor, nn

import torchfjm
from experiments.lightning import train_with_early_stopping
from torchfjm import training
from torchfjm.config import read_yaml
from torchfjm.nn import SubjectDataset

PIXELS = 16
FEATURES = 16


class Sample(NamedTuple):
    cohort: torchfjm.Cohort
    taken: pd.DataFrame
    """The id and the time of each scan, in order."""
    scans: Tensor
    """(scan, 1, row, column)"""

    def dataset(self, changing: bool) -> SubjectDataset:
        if changing:
            return SubjectDataset(self.cohort, self.scans, at=self.taken)
        first = np.searchsorted(self.taken.id, self.cohort.ids)
        return SubjectDataset(self.cohort, self.scans[first])

    def log_risk(self, module: training.GradientModule, changing: bool) -> pd.Series:
        """By id and time, or by id for the first scan."""
        values = module.predict_log_risk(self.scans)[:, 0].numpy()
        term = pd.Series(values, pd.MultiIndex.from_frame(self.taken))[self.cohort.ids]
        return term if changing else term.groupby("id").first()


def simulate(n_subjects: int, config: dict[str, Any], seed: int) -> Sample:
    truth = torchfjm.simulate.extended("lines", 1).truth
    truth = replace(truth, coefficients=config["coefficients"], final_hazard=8.0)
    simulation = truth.draw(n_subjects, seed)
    visits = simulation.visits.dropna(subset="y2").sort_values(["id", "year"])
    keys = {"outcomes": ["y1"], "covariates": []}
    cohort = torchfjm.Cohort.from_frame(visits, **simulation.columns | keys)
    atrophy = torch.tensor((4.5 - visits.y2.to_numpy()) / 2, dtype=torch.float32)
    return Sample(cohort, visits[["id", "year"]], draw_scans(atrophy))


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
        nn.Linear(FEATURES, 1, bias=False),
    )


def train(
    fit: torchfjm.Fit,
    samples: tuple[Sample, Sample],
    changing: bool,
    config: dict[str, Any],
    folder: Path,
) -> training.GradientModule:
    """The CNN inside the joint model. `samples` are for training and for stopping."""
    rate = config["network_learning_rate"]
    module = training.GradientModule(
        copy.deepcopy(fit.model), fit.schema, small_cnn(), network_learning_rate=rate, exact_steps=3
    )
    known, validation = (sample.dataset(changing) for sample in samples)
    train_with_early_stopping(module, known, validation, config, folder)
    return module


def refit_out_of_fold(
    fit: torchfjm.Fit, known: Sample, validation: Sample, config: dict[str, Any], folder: Path
) -> torchfjm.Fit:
    """With each subject's term from a network that never saw them, for honest standard errors."""
    terms, folds = [], np.arange(known.cohort.n_subjects) % config["folds"]
    for fold in range(config["folds"]):
        rest, own = (
            known._replace(cohort=known.cohort.subset(x)) for x in (folds != fold, folds == fold)
        )
        term = own.log_risk(train(fit, (rest, validation), True, config, folder / str(fold)), True)
        terms.append(term - term.mean())  # each network has a level of its own
    return torchfjm.fit(known.cohort, log_risk=pd.concat(terms), **config["model"])


def compare(config: dict[str, Any], seed: int, folder: Path) -> tuple[pd.DataFrame, torchfjm.Fit]:
    """The test subjects' scores, averaged over the landmarks; and the out-of-fold fit."""
    torch.manual_seed(seed)
    known, validation, test = (
        simulate(config["subjects"][part], config, 3 * seed + index)
        for index, part in enumerate(["training", "validation", "test"])
    )
    fit = torchfjm.fit(known.cohort, **config["model"])

    def scores(model: torchfjm.Forecaster, log_risk: pd.Series | None = None) -> pd.Series:
        windows = config["landmarks"], [config["horizon"]]
        table = torchfjm.evaluate(
            known.cohort, *windows, test=test.cohort, model=model, log_risk=log_risk, resamples=0
        ).table
        return table.loc[table.model == "joint model", ["auc", "brier"]].mean()

    rows = {"biomarker alone": scores(fit)}
    for name, changing in {"first scan": False, "latest scan": True}.items():
        module = train(fit, (known, validation), changing, config, folder / name.split()[0])
        forecaster = torchfjm.Forecaster(module.model, fit.schema)
        rows[name] = scores(forecaster, test.log_risk(module, changing))
    return pd.DataFrame(rows).T, refit_out_of_fold(fit, known, validation, config, folder / "folds")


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
    table, refitted = compare(config, arguments.seed, folder)
    table.to_csv(folder / "scores.csv")
    print(f"Held-out scores over the next {config['horizon']} years, on simulated subjects")
    print(table.to_string(float_format="{:.3f}".format))
    print(f"\nRefitted with an out-of-fold term:\n{refitted.coefficients.iloc[:, :2].to_string()}")


if __name__ == "__main__":
    main()
