"""Everything about a fit that is not a tensor. It is saved as JSON beside them."""

import numpy as np
from pydantic import Field, JsonValue

from torchfjm.data.cohort import Cohort
from torchfjm.data.gate.digests import Digests
from torchfjm.data.schema import Schema
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.section import Section


class ExclusionCount(Section):
    """An exclusion without its ids."""

    reason: str
    rule: str
    n_rows: int
    n_subjects: int


class Counts(Section):
    n_subjects: int
    n_events: int
    events_by_cause: dict[str, int] = Field(default={})
    event_values: dict[str, dict[str, int]] = Field(default={})
    """The subjects with each value of the event's column, under `event` and `censored`."""
    n_intervals: int = 0
    """The events that are known only to lie between two times."""
    time_in_intervals: float = 0.0
    spreads: list[float] = Field(default=[])
    """The standard deviation of each outcome and then of the durations, to tell data apart."""
    n_visits: int
    n_observations: int
    n_censored: dict[str, int] = Field(default={})
    """Of the measurements, by outcome."""
    exclusions: list[ExclusionCount]

    @classmethod
    def of(cls, cohort: Cohort) -> "Counts":
        return cls.model_validate(cohort, from_attributes=True)


def visit_quantiles(cohort: Cohort) -> list[float]:
    return np.quantile(cohort.time, (np.arange(50) + 0.5) / 50).tolist()


class SavedNetwork(Section):
    """What a saved model says of its network. Nothing is ever imported by these names."""

    name: str
    """Of its class."""
    covariates: list[str] = Field(default=[])
    init_args: dict[str, JsonValue] | list[JsonValue] = Field(default={})


class Recalibration(Section):
    """What a new cohort changed in the hazards."""

    n_subjects: int
    n_events: int
    hazard_ratios: dict[str, float]
    """What each cause's baseline was multiplied by."""
    slope: float
    """What the hazards' coefficients were multiplied by."""


class ForecasterRecord(Section):
    """All that is saved of a model that was trained by gradient, beside its tensors."""

    data: Schema
    model: ModelOptions
    own_families: list[str] = Field(default=[])
    network: SavedNetwork | None = None
    smoothing_weights: list[float] = Field(default=[])


class Record(Section):
    data: Schema
    model: ModelOptions
    """With the domain, basis size and ranks that were used."""
    fit: FitOptions
    counts: Counts
    data_digest: str
    digests: Digests | None = None
    """Of the data's parts, for `compare`. None before format 3."""
    own_families: list[str] = Field(default=[])
    """The names of those that were the user's own."""
    has_log_risk: bool = False
    """Whether it was fitted with a fixed term of the log hazard."""
    log_likelihood: float | None
    """None if the model was changed after the fit."""
    integration_error: float | None = None
    """Of the log likelihood, where its integrals are not exact."""
    sampling_error: float | None = None
    """In place of that where the scores are sampled: the log likelihood's standard error."""
    df: float
    converged: bool
    concordance: float | None
    """In-sample."""
    held_out_concordance: float | None = None
    """Of the forecasts of the subjects that `fit.validation` left out."""
    held_out_landmark: float | None = None
    held_out_history: list[float | None] = Field(default=[])
    """That concordance after each iteration."""
    class_sizes: list[int] = Field(default=[])
    """The number of subjects for whom each latent class is the most probable."""
    entropy: float | None = None
    network: SavedNetwork | None = None
    recalibration: Recalibration | None = None
    cox_log_likelihood: float | None = None
    """The partial log likelihood of a two-step fit's second step."""
    smoothing_weights: list[float] = Field(default=[])
    noise_prior: list[float] = Field(default=[])
    """For each outcome, the number of measurements that the prior on its noise is worth."""
    std_errors: dict[str, list[float | None]]
    profile: list[tuple[float | None, float | None, float | None]] = Field(default=[])
    """Each hazard coefficient's profile limits, or None for none, and its likelihood root at 0."""
    visit_quantiles: list[float] = Field(default=[])
    """Evenly spread quantiles of the visits' times."""
    warnings: list[str]
    history: list[list[float]]
    """The log likelihood and the three criteria of every iteration."""

    def stopping_rules(self) -> dict[str, float]:
        """The criteria of Monte Carlo EM that its last iteration met, with their thresholds."""
        if self.fit.e_step != "monte_carlo" or not (self.converged and self.history):
            return {}
        limits = self.fit.monte_carlo.model_dump()
        pairs = zip(Changes._fields, self.history[-1][1:], strict=True)
        return {name: limits[name] for name, value in pairs if value < limits[name]}

    def outdated(self) -> "Record":
        """Without all that held only for the fitted estimates, and with a warning that says so."""
        lost = ("log_likelihood", "cox_log_likelihood", "concordance", "held_out_concordance")
        warning = (
            "The model was changed after the fit, so its estimates have no standard errors or "
            "criteria, and its forecasts' limits are too narrow. Fit again, and train "
            "copy.deepcopy(fit.model) instead."
        )
        changes = dict.fromkeys(lost) | {
            "converged": False,
            "std_errors": {name: [None] * len(x) for name, x in self.std_errors.items()},
            "profile": [],
            "warnings": [warning, *(x for x in self.warnings if x != warning)],
        }
        return self.model_copy(update=changes)
