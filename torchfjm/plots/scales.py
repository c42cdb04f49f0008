"""Each outcome on the scale of its measurements, whatever its family's link."""

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from torchfjm.data.panel import Panel
from torchfjm.nn.families.discrete import Bernoulli, Ordinal
from torchfjm.nn.families.family import Family
from torchfjm.plots.canvas import LITERAL, VERMILION, Key
from torchfjm.results.fit import Fit
from torchfjm.specify.families import level_name

BINS = 10
MOST_TICKS = 8


def family_of(fit: Fit, outcome: str) -> Family:
    return fit.model.mfmm.family.each[fit.schema.outcomes.index(outcome)]


def response_label(fit: Fit, outcome: str) -> str:
    family = family_of(fit, outcome)
    if isinstance(family, Bernoulli):
        return f"chance of {outcome} = {level_name(fit.schema, outcome, family.levels[1].item())}"
    return fit.schema.label(outcome)


def link_label(fit: Fit, outcome: str) -> str:
    family, label = family_of(fit, outcome), fit.schema.label(outcome)
    return (
        label
        if family.is_continuous and family.link == "identity"
        else f"{label} ({family.link} scale)"
    )


def observed(fit: Fit, panel: Panel, outcome: str) -> np.ndarray:
    """(visit) with NaN for missing. A binary outcome's values are 0 and 1."""
    family, values = family_of(fit, outcome), panel.values[:, fit.schema.outcomes.index(outcome)]
    shown = family.response(family.encode(torch.tensor(np.nan_to_num(values), device="cpu")))
    return np.where(np.isnan(values), np.nan, shown.numpy())


@torch.no_grad()
def expected(
    fit: Fit, outcome: str, curve: ArrayLike, times: ArrayLike | None = None
) -> np.ndarray:
    """The expected measurement on a `curve`. With its `times`, the average over all subjects."""
    mixed, at = fit.model.mfmm, fit.schema.outcomes.index(outcome)
    if at not in mixed.family.in_rows:
        return np.asarray(curve)
    like, loadings = mixed.outcomes.center, mixed.loadings()
    predictors, weights = like.new_tensor(np.array(curve))[None], like.new_ones(1)
    if times is not None:
        random = loadings.curves()[at, :, loadings.columns[1].start :] * mixed.outcomes.spread[at]
        spread = (mixed.basis(like.new_tensor(np.array(times))) @ random).norm(dim=1)
        grid = like.new_tensor(np.linspace(-8, 8, 321))
        predictors, weights = predictors + grid[:, None] * spread, (-grid.square() / 2).softmax(0)
    own = mixed.family.own(loadings, at, mixed.outcomes)[0]
    return (weights @ mixed.family.each[at].mean(predictors, own)).numpy()


def name_levels(ax: Axes, fit: Fit, outcome: str) -> None:
    """Put an ordinal outcome's levels on the vertical axis."""
    family = family_of(fit, outcome)
    if type(family) is Ordinal and len(levels := family.levels.tolist()) <= MOST_TICKS:
        ax.set_yticks(levels, [level_name(fit.schema, outcome, x) for x in levels], **LITERAL)


def means_by_tenths(ax: Axes, x: ArrayLike, y: ArrayLike, linestyle: str = "-") -> Key:
    """Draw the mean of y in each tenth of x."""
    points = pd.DataFrame({"x": np.asarray(x), "y": np.asarray(y)}).dropna()
    tenth = (points.x.rank(method="min") - 1) * BINS // max(len(points), 1)
    means = points.groupby(tenth.to_numpy()).mean()
    (line,) = ax.plot(means.x, means.y, c=VERMILION, marker="o", ms=3.5, ls=linestyle, zorder=3)
    return line, "observed, by tenths"
