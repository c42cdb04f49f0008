"""Put a CNN on simulated scans into the markers' model, in two ways.

`means`: one baseline scan shows how fast a subject's marker will change, and their hazard.
`measurements`: the scan at each visit is the only sign of the marker, so the network measures it.
"""

import argparse
import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchfjm
from experiments.lightning import train_with_early_stopping
from experiments.scans import draw_scans, small_cnn
from torchfjm import training
from torchfjm.config import read_yaml
from torchfjm.nn import Batch, SubjectDataset

COLUMNS: Any = {"id": "id", "time": "year", "outcomes": ["y"], "duration": "until", "event": "died"}


def simulate(n_subjects: int, seed: int) -> tuple[torchfjm.Cohort, Tensor]:
    """Yearly visits, and each subject's atrophy, which sets most of their marker's slope."""
    random = np.random.default_rng(seed)
    atrophy, level, own = random.normal(size=(3, n_subjects))
    slope, grid = 0.2 * atrophy + 0.05 * own, np.arange(0.025, 8, 0.05)
    hazard = 0.05 * np.exp(0.7 * (level[:, None] + slope[:, None] * grid))
    survived = (0.05 * hazard.cumsum(1) < random.exponential(size=(n_subjects, 1))).sum(1)
    until = np.minimum(0.05 * (survived + random.random(n_subjects)), 8)
    subject, year = np.nonzero(np.arange(8) < until[:, None])
    y = level[subject] + slope[subject] * year + 0.3 * random.normal(size=len(year))
    visits = {
        "id": subject,
        "year": year,
        "y": y,
        "until": until[subject],
        "died": until[subject] < 8,
    }
    return torchfjm.Cohort.from_frame(pd.DataFrame(visits), **COLUMNS), torch.tensor(
        atrophy
    ).float()


def in_means(config: dict[str, Any], seed: int, folder: Path) -> pd.Series:
    """The mean squared error of forecasts of the marker, from the first visit to the fifth."""
    cohorts, atrophies = zip(
        *map(simulate, config["subjects"], range(3 * seed, 3 * seed + 3)), strict=True
    )
    scans, errors = list(map(draw_scans, atrophies)), {}
    for name, outputs in {"hazard alone": [], "means too": ["atrophy"]}.items():
        network = small_cnn()
        known, validation = (
            x.with_covariates(
                pd.DataFrame(network(y).detach().numpy()[:, : len(outputs)], x.ids, outputs)
            )
            for x, y in zip(cohorts[:2], scans, strict=False)
        )
        effects: Any = dict.fromkeys(outputs, "smooth")
        fit = torchfjm.fit(known, kind="linear", association="value", mean_covariates=effects)
        module = training.GradientModule(
            copy.deepcopy(fit.model), fit.schema, network, exact_steps=5, covariates=outputs
        )
        datasets = SubjectDataset(known, scans[0]), SubjectDataset(validation, scans[1])
        train_with_early_stopping(module, *datasets, config, folder / name.split()[0])
        forecaster, test = (
            torchfjm.Forecaster(module.model, fit.schema, network, outputs),
            cohorts[2],
        )
        forecast = forecaster.predict_outcomes(test, 0, [4], inputs=scans[2], intervals=False)
        later = test.time == 4
        errors[name] = np.mean(
            (forecast["mean"].to_numpy()[test.subject[later]] - test.values[later, 0]) ** 2
        )
    return pd.Series(errors, name="squared error")


def as_measurements(config: dict[str, Any], seed: int) -> pd.Series:
    """The held-out AUC over years 2 to 5, by the likelihood that the network is trained on."""
    (known, _), (test, _) = (simulate(config["subjects"][at], 3 * seed + at) for at in (0, 2))
    options: Any = {"kind": "linear", "association": "value"}

    def auc(model: torchfjm.nn.JointModel, batch: Batch) -> float:
        risk = 1 - model.survival(batch, 2.0, [5.0])[:, 0].detach()
        return torchfjm.metrics.auc(test.duration, test.event, risk, 2, 3)

    def scanned(cohort: torchfjm.Cohort) -> Batch:
        """With each visit's scan where its measurement was, so that they are taken together."""
        batch = Batch.from_cohort(cohort)
        return batch._replace(values=draw_scans(batch.values[:, 0].float()))

    found = {"true marker": auc(torchfjm.fit(known, **options).model, Batch.from_cohort(test))}
    batch, unseen = scanned(known), scanned(test)
    blind = replace(known, values=np.random.default_rng(seed).normal(size=known.values.shape))
    for name in ("joint", "landmark"):
        model, network = training.build_model(blind, **options), small_cnn()
        groups: Any = [{"params": model.parameters(), "lr": 0.03}, {"params": network.parameters()}]
        optimizer = torch.optim.Adam(groups, lr=1e-3)
        for _step in range(config["steps"]):
            some = batch.take(torch.rand(batch.n_subjects) < 128 / batch.n_subjects)
            some = some._replace(values=network(some.values).double())
            with warnings.catch_warnings(action="ignore", category=torchfjm.FitWarning):
                gain = model(some) if name == "joint" else model.landmark_log_likelihood(some, 2.0)
            optimizer.zero_grad()
            (-gain.mean()).backward()
            optimizer.step()
        found[name] = auc(model, unseen._replace(values=network(unseen.values).double()))
    return pd.Series(found, name="AUC")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--quick", action="store_true", help="use the config's quick section")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="runs/images", help="for TensorBoard")
    arguments = parser.parse_args(argv)
    config, folder = read_yaml(arguments.config), arguments.output / f"seed_{arguments.seed}"
    if arguments.quick:
        config, folder = config | config["quick"], folder.with_name(f"{folder.name}_quick")
    torch.manual_seed(arguments.seed)
    parts = in_means(config, arguments.seed, folder), as_measurements(config, arguments.seed)
    table = pd.concat(parts, axis=1)
    table.to_csv(folder / "scores.csv")
    print(f"Held-out scores on simulated subjects\n{table.to_string(float_format='{:.3f}'.format)}")


if __name__ == "__main__":
    main()
