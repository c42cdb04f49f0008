"""A neural association against the linear one, on simulated cohorts.

In the curved truth, the risk is U-shaped in one marker, and the other acts only under the drug.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import nn

import torchfjm
from experiments.lightning import train_with_early_stopping
from torchfjm import training
from torchfjm.config import read_yaml
from torchfjm.nn import JointModel, NeuralAssociation, SubjectDataset

Risk = Callable[[Any, Any, Any], Any]
"""The log risk, from the two markers' current values and the drug."""
TRUTHS: dict[str, Risk] = {
    "curved": lambda first, second, drug: 0.5 * first**2 + drug * second - 0.7,
    "linear": lambda first, second, drug: 0.8 * first - 0.5 * second - 0.4 * drug,
}
END = 6
LEVELS = np.linspace(-2, 2, 21)


def simulate(n_subjects: int, risk: Risk, rng: np.random.Generator) -> torchfjm.Cohort:
    """Two markers that follow random lines, and are measured every year."""
    level, slope = rng.normal(size=(2, 2, n_subjects, 1))
    drug, grid, years = (
        rng.integers(2, size=(n_subjects, 1)),
        np.linspace(0, END, 601),
        np.arange(END),
    )
    first, second = level + 0.15 * slope * grid
    hazard = (0.1 * np.exp(risk(first, second, drug)) * grid[1]).cumsum(1)
    onset = grid[1] * (
        (hazard < rng.exponential(size=(n_subjects, 1))).sum(1) + rng.random(n_subjects)
    )
    duration = np.minimum(onset, rng.uniform(3, 2 * END, n_subjects).clip(max=END))
    values = level + 0.15 * slope * years + 0.3 * rng.normal(size=(2, n_subjects, END))
    by_subject = {"id": np.arange(n_subjects), "drug": drug[:, 0], "duration": duration}
    visits = pd.DataFrame(by_subject | {"event": duration == onset}).merge(
        pd.DataFrame({"year": years}), "cross"
    )
    visits = visits.assign(y1=values[0].ravel(), y2=values[1].ravel()).query("year < duration")
    columns: dict[str, Any] = {"duration": "duration", "event": "event", "covariates": ["drug"]}
    return torchfjm.Cohort.from_frame(
        visits, id="id", time="year", outcomes=["y1", "y2"], **columns
    )


def small_network(n_features: int) -> nn.Module:
    """Its last layer starts at 0, so training starts from the linear model."""
    last = nn.Linear(32, 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(nn.Linear(n_features, 32), nn.SiLU(), last)


@torch.no_grad()
def log_risk(model: JointModel, first: Any, second: Any, drug: Any) -> np.ndarray:
    """The whole of it, at steady markers."""
    assert model.neural is not None
    raw = torch.tensor(
        np.column_stack(np.broadcast_arrays(drug, first, second)), dtype=torch.float64
    )
    values, covariates = model.mfmm.outcomes(raw[:, 1:]), model.covariates(raw[:, :1])
    features = torch.cat([values, 0 * values, covariates], 1)
    return (raw @ model.coefficients + model.neural(features)[:, 0]).numpy()


def compare(
    truth: str, config: dict[str, Any], seed: int, folder: Path
) -> tuple[dict[str, float], JointModel]:
    """Held-out scores of both models, and the neural one's distance from the true shape."""
    torch.manual_seed(seed)
    rng, risk = np.random.default_rng(seed), TRUTHS[truth]
    known, validation, test = (simulate(n, risk, rng) for n in config["subjects"].values())
    fit = torchfjm.fit(known, kind="linear", association="value")
    model = fit.model.with_association(NeuralAssociation(small_network(5)))
    model.mfmm.requires_grad_(False)
    rates = {key: config[key] for key in ("learning_rate", "network_learning_rate")}
    module = training.GradientModule(model, fit.schema, **rates)
    train_with_early_stopping(
        module, SubjectDataset(known), SubjectDataset(validation), config, folder
    )

    found, at_risk = {}, test.subset(np.flatnonzero(test.at_risk(2)))
    for name, each in {"linear": fit, "neural": torchfjm.Forecaster(model, fit.schema)}.items():
        risks = 1 - each.predict_survival(at_risk, 2, [5], intervals=False).survival.to_numpy()
        forecasts = (at_risk.duration, at_risk.cause, risks, 2, 3)
        found[f"{name}_auc"] = torchfjm.metrics.auc(*forecasts)
        found[f"{name}_brier"] = torchfjm.metrics.brier_score(*forecasts)
        found[f"{name}_loss"] = -each.log_likelihoods(test).mean()
    points = (*rng.normal(size=(2, 2000)).clip(-2, 2), rng.integers(2, size=2000))
    found["shape_explained"] = 1 - np.var(log_risk(model, *points) - risk(*points)) / np.var(
        risk(*points)
    )
    return found, model


def draw(models: list[JointModel], risk: Risk) -> Figure:
    """Each seed's log hazard ratio against both markers at 0, over the dashed truth."""
    figure = Figure((9, 2.8), layout="constrained")
    cuts = {"y1": (LEVELS, 0, 0), "y2, no drug": (0, LEVELS, 0), "y2, drug": (0, LEVELS, 1)}
    for ax, (name, point) in zip(figure.subplots(1, 3, sharey=True), cuts.items(), strict=True):
        for model in models:
            ax.plot(LEVELS, log_risk(model, *point) - log_risk(model, 0, 0, point[2]), "#0072B2")
        ax.plot(LEVELS, risk(*point) - risk(0, 0, point[2]) + 0 * LEVELS, "k--")
        ax.set_xlabel(name)
    figure.axes[0].set_ylabel("log hazard ratio")
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--quick", action="store_true", help="use the config's quick section")
    parser.add_argument("--output", type=Path, default="runs/neural")
    arguments = parser.parse_args(argv)
    config, rows = read_yaml(arguments.config), {}
    config |= config["quick"] if arguments.quick else {}
    for truth in config["truths"]:
        models = []
        for seed in range(config["seeds"]):
            rows[truth, seed], model = compare(
                truth, config, seed, arguments.output / f"{truth}_{seed}"
            )
            models.append(model)
        draw(models, TRUTHS[truth]).savefig(arguments.output / f"{truth}.png", dpi=110)
    table = pd.DataFrame(rows).T.rename_axis(["truth", "seed"])
    table.to_csv(arguments.output / "scores.csv")
    print(table.to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
