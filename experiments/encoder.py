"""Put a CoxHead on your own encoder, on the first visits of the PBC cohort."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchfjm
from torchfjm.config import read_yaml
from torchfjm.metrics import concordance
from torchfjm.nn import CoxHead


class Patients(NamedTuple):
    features: Tensor
    duration: Tensor
    event: Tensor


def train(known: Patients, new: Patients, config: dict[str, Any], log: SummaryWriter) -> None:
    width = config["width"]
    encoder = nn.Sequential(
        nn.Linear(known.features.shape[1], width), nn.GELU(), nn.Dropout(config["dropout"])
    )
    head = CoxHead(width)
    network = nn.Sequential(encoder, head)
    optimizer = torch.optim.AdamW(
        network.parameters(), config["learning_rate"], weight_decay=config["weight_decay"]
    )
    for epoch in range(1, config["epochs"] + 1):
        network.train().zero_grad()
        loss = head.loss(encoder(known.features), known.duration, known.event, ties="efron")
        loss.backward()
        optimizer.step()
        held_out = concordance(new.duration, new.event, network.eval()(new.features).detach())
        log.add_scalar("loss", loss.item(), epoch)
        log.add_scalar("concordance_held_out", held_out, epoch)

    head.fit_baseline(encoder(known.features), known.duration, known.event)
    survival = head.survival(encoder(new.features), [5])
    print(f"Held-out concordance {held_out:.3f}, mean five-year survival {survival.mean():.3f}")


def split_pbc(config: dict[str, Any]) -> tuple[Patients, Patients]:
    """Training and held-out patients, both standardised by the training ones."""
    first = torchfjm.datasets.load_pbc().query("day == 0")
    columns = [first[config["features"]], np.log(first[config["log_features"]])]
    features = torch.tensor(np.hstack(columns), dtype=torch.float32)
    duration, event = (torch.tensor(first[name].to_numpy()) for name in ("followup", "death"))
    new, known = torch.randperm(len(first)).tensor_split([round(config["held_out"] * len(first))])
    features = (features - features[known].mean(0)) / features[known].std(0)
    return (
        Patients(features[known], duration[known], event[known]),
        Patients(features[new], duration[new], event[new]),
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default="runs/encoder", help="for TensorBoard")
    arguments = parser.parse_args(argv)
    config = read_yaml(arguments.config)
    torch.manual_seed(arguments.seed)
    with SummaryWriter(arguments.output / f"seed_{arguments.seed}") as log:
        train(*split_pbc(config), config, log)


if __name__ == "__main__":
    main()
