"""Figures of a fit. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from torchfjm.plots.checks import convergence, log_likelihood, observed_against_fitted, residuals
from torchfjm.plots.courses import recurrences, states
from torchfjm.plots.curves import classes, eigenfunctions, link, mean_curve, mean_effect
from torchfjm.plots.effects import covariate_effect, marker_effect
from torchfjm.plots.events import survival
from torchfjm.plots.hazard import baseline_hazard, forest, time_effect
from torchfjm.plots.histories import past_event, trajectories
from torchfjm.plots.reliability import calibration, decision_curve
from torchfjm.plots.subject import (
    decomposition,
    level_forecast,
    outcome_forecast,
    state_forecast,
    survival_forecast,
)
from torchfjm.plots.tables import intervals, over_time, simulated_check

__all__ = [
    "baseline_hazard",
    "calibration",
    "classes",
    "convergence",
    "covariate_effect",
    "decision_curve",
    "decomposition",
    "eigenfunctions",
    "forest",
    "intervals",
    "level_forecast",
    "link",
    "log_likelihood",
    "marker_effect",
    "mean_curve",
    "mean_effect",
    "observed_against_fitted",
    "outcome_forecast",
    "over_time",
    "past_event",
    "recurrences",
    "residuals",
    "simulated_check",
    "state_forecast",
    "states",
    "survival",
    "survival_forecast",
    "time_effect",
    "trajectories",
]
