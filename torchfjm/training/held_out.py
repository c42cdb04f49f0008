"""The forecasts of held-out subjects, by which a training run is watched."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.metrics import calibration, concordance
from torchfjm.nn.likelihood.base import Likelihood
from torchfjm.nn.predictors.neural import evaluating

MOST_RANKED = 20_000
"""A larger cohort's logged concordance comes from an even sample of this many subjects."""


class HeldOut:
    """Those of the subjects who are at risk at the landmark, with any inputs for a network."""

    def __init__(self, subjects: Cohort, landmark: float, inputs: Any = None) -> None:
        chosen = np.flatnonzero(subjects.at_risk(landmark))[:MOST_RANKED]
        if not len(chosen):
            raise InputError(f"No held-out subject is at risk at {landmark:g}. Lower the landmark.")
        self.batch = Batch.from_cohort(subjects.subset(chosen).until(landmark))
        self.inputs = None if inputs is None else default_collate([inputs[i] for i in chosen])
        self.landmark = landmark

    def concordance(self, likelihood: Likelihood, batch: Batch) -> float:
        """Of the first cause's risk from the landmark until the hazard is no longer known."""
        risk = self._risk(likelihood, batch, likelihood.model.known_until().max().item())
        return concordance(batch.duration, batch.event == 1, risk, weights=batch.weights)

    def calibration_image(self, likelihood: Likelihood, batch: Batch) -> np.ndarray:
        """(height, width, colour)"""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        ends = batch.duration[batch.event == 1]
        end = (ends if len(ends) else batch.duration).median().item()
        window, risk = (self.landmark, end - self.landmark), self._risk(likelihood, batch, end)
        found = calibration(batch.duration, batch.event, risk, *window, weights=batch.weights)
        figure = Figure((4.2, 4.2), 100, layout="constrained")
        axes = figure.subplots()
        axes.axline((0, 0), slope=1, color="0.6", linestyle="--", linewidth=1)
        axes.vlines(found.predicted, found.lower, found.upper)
        axes.plot(found.predicted, found.observed, "o")
        title = f"Held-out risk from {self.landmark:.3g} to {end:.3g}, in fifths"
        axes.set(xlabel="Forecast", ylabel="Observed, with a 95% interval", title=title)
        top = min(1, np.nanmax([*found.predicted, *found.observed, *found.upper])) * 1.04 + 1e-3
        axes.set(xlim=(-0.02 * top, top), ylim=(-0.02 * top, top))
        (canvas := FigureCanvasAgg(figure)).draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]

    @torch.no_grad()
    def _risk(self, likelihood: Any, batch: Batch, end: float) -> np.ndarray:
        model = likelihood.model
        ends = model.last_time.new_full((1, batch.n_subjects), end)
        with evaluating(model.neural), torch.autocast(ends.device.type, enabled=False):
            found = model._incidence(likelihood, batch, self.landmark, ends)
        return found[0, 0].clamp(0, 1).cpu().numpy()
