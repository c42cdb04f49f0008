"""Tails of the normal and χ² laws. They come from torch, since scipy is slow to import."""

import numpy as np
import torch
from numpy.typing import ArrayLike


def chi_square_tail(df: float, statistic: float) -> float:
    halves = torch.tensor([df, statistic], dtype=torch.float64, device="cpu") / 2
    return torch.special.gammaincc(*halves).item()


def erfc(values: ArrayLike) -> np.ndarray:
    return torch.from_numpy(np.array(values, np.float64)).erfc().numpy()
