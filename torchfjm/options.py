"""The sections of a config that steer the work. Their keys are also the functions' keywords."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from torchfjm.errors import InputError, suggest
from torchfjm.parts import HOW_TO_ADD, OWN_FAMILIES, OWN_FEATURES
from torchfjm.section import Section

MOST_BASIS_FUNCTIONS = 50
MOST_COMPONENTS = 12


def _shifts(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value or {}
    return dict.fromkeys(names, "shift") if isinstance(names, list | tuple) else names


def _switch_or_names(value: Any) -> Any:
    return [value] if isinstance(value, str) else value or False


FAMILY_NAMES = ("gaussian", "student", "bernoulli", "ordinal", "poisson", "negative_binomial")


def feature_names() -> tuple[str, ...]:
    """What a hazard can see of a curve."""
    return ("value", "slope", "average", *OWN_FEATURES)


def _family(key: str, *others: str) -> Any:
    def check(name: Any) -> Any:
        if name not in (choices := (*FAMILY_NAMES, *OWN_FAMILIES, *others)):
            advice = suggest(str(name), choices)
            own = f" {HOW_TO_ADD}" * advice.startswith("Choose")
            raise ValueError(f"{key} cannot be {name!r:.60}. {advice}{own}")
        return name

    return BeforeValidator(check)


def _searched_families(value: Any) -> Any:
    """Check the names here, since an error from a union of types would name the wrong one."""
    value, check = _as_names(value), _family("select.families", "serial").func
    for names in value.values() if isinstance(value, dict) else [value]:
        list(map(check, _as_names(names)))
    return value


FamilyName = Annotated[str, _family("model.families")]
CurveFeature = str
ScoreSet = Literal["full", "shared", "specific", "none"]


def _association(value: Any) -> Any:
    """Check the words here, since an error from a union of types would name the wrong one."""

    def features(given: Any, others: tuple[str, ...] = ()) -> list[str]:
        choices = others + feature_names()
        words = list(given) if isinstance(given, list | tuple) else [given]
        for word in words:
            if word not in choices:
                advice = suggest(str(word), choices)
                advice += f" {HOW_TO_ADD}" * advice.startswith("Choose")
                raise ValueError(f"model.association cannot have {word!r:.60} there. {advice}")
        return list(dict.fromkeys(words))

    if isinstance(value, dict):
        by_outcome = {x: [] if y in ("none", None) else features(y) for x, y in value.items()}
        return by_outcome if any(by_outcome.values()) else "none"
    if isinstance(value, list | tuple):
        return features(value) or "none"
    return features(value, get_args(ScoreSet))[0]


AssociationChoice = Annotated[
    ScoreSet | CurveFeature | list[CurveFeature] | dict[str, list[CurveFeature]],
    BeforeValidator(_association),
]


def _as_names(value: Any) -> Any:
    return [value] if isinstance(value, str) else [] if value is None else value


def _ties(value: Any) -> Any:
    """An empty list stands for all the events."""
    ties = value if isinstance(value, dict) else dict.fromkeys(_as_names(value), "all")
    return {name: [] if events == "all" else events for name, events in ties.items()}


def _frailty(value: Any) -> Any:
    return "recurrence" if value is True else value or "none"


Names = Annotated[list[str], BeforeValidator(_as_names)]


class Kind(NamedTuple):
    """What a `model.kind` means for the other keys, and how to describe it."""

    rank_keys: tuple[str, ...]
    """Those that it heeds."""
    method: str | None
    """The `fit.method` that it always has, if it leaves no choice."""
    description: str


KINDS = {
    "mfmm": Kind(
        ("shared_rank", "specific_rank"),
        None,
        "ranks {shared_rank} shared and {specific_rank} specific",
    ),
    "linear": Kind((), "joint", "a random intercept and slope for each outcome"),
    "mfpca": Kind(("shared_rank",), "two_step", "{shared_rank} multivariate principal components"),
    "pfl": Kind(
        ("specific_rank",), "two_step", "{specific_rank} principal components of each outcome"
    ),
}


class ModelOptions(Section):
    """What is fitted."""

    kind: Literal["mfmm", "linear", "mfpca", "pfl"] = "mfmm"
    """mfmm is the paper's model, and linear has a line for each outcome. mfpca and pfl are Cox on
    multivariate (by shared_rank) or per-outcome (by specific_rank) components."""
    shared_rank: int = Field(default=2, ge=1, le=MOST_COMPONENTS)
    """The number of components of the process that all outcomes share (L0)."""
    specific_rank: int = Field(default=2, ge=0, le=MOST_COMPONENTS)
    """The number of components of each outcome's own process (L1). 0 gives reduced model C."""
    association: AssociationChoice = "full"
    """What enters the hazard. The scores: full, shared (reduced model A), specific (B) or none. Or
    each curve's current value, slope or average, a list of those, or such lists by outcome."""
    baseline: Literal["auto", "breslow", "spline", "weibull"] = "auto"
    """The baseline hazard. auto is breslow for the paper's model, with up to three causes, and
    otherwise spline."""
    association_by_event: dict[str, AssociationChoice] = Field(default={})
    """Another association for a cause, a transition or the recurrences, by its name."""
    covariates_by_event: dict[str, Names] = Field(default={})
    """Only these of the covariates for a cause, a transition or the recurrences, by its name."""
    tie: Annotated[dict[str, Names], BeforeValidator(_ties)] = Field(default={})
    """Terms with one coefficient for all events, or for some: {age: [well->dead, ill->dead]}."""
    time_effects: Names = Field(default=[])
    """Covariates and markers' terms whose effects change with time, as penalised splines."""
    timescale: Literal["calendar", "gap"] = "calendar"
    """The clock of the recurrences' baseline: the visits' own, or the time since the last one."""
    frailty: Annotated[Literal["none", "recurrence", "all"], BeforeValidator(_frailty)] = "none"
    """A log-normal frailty in the recurrence hazard alone, or in all the hazards."""
    specific: Literal["tied", "scaled", "own"] = "tied"
    """The specific process has the shared one's scales (tied), scales of its own (scaled), or a
    covariance for each outcome (own)."""
    mean_covariates: Annotated[dict[str, Literal["shift", "smooth"]], BeforeValidator(_shifts)] = (
        Field(default={})
    )
    """Covariates that also move the outcomes' means: a list, or {name: shift or smooth}."""
    families: dict[str, FamilyName] = Field(default={})
    """By outcome: student, bernoulli, ordinal, poisson, negative_binomial, or else gaussian."""
    serial: Annotated[bool | list[str], BeforeValidator(_switch_or_names)] = False
    """Noise that is correlated in time: true for every Gaussian outcome, or a list of outcomes."""
    explained_variance: float | None = Field(default=None, gt=0, lt=1)
    """For two-step fits: choose the ranks that explain this share of the variance."""
    n_basis: Annotated[int, Field(ge=1, le=MOST_BASIS_FUNCTIONS)] | Literal["auto"] = "auto"
    """The number of spline functions, or auto for 4 + (number of visits)^(1/5)."""
    smoothing: Annotated[float, Field(ge=0, le=1e12)] | Literal["auto"] = "auto"
    """The weight of the roughness penalties: auto, a number, or 0 for the paper's estimator."""
    domain: tuple[float, float] | None = None
    """[start, end] of the curves, or null for the range of the visit times."""

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def has_splines(self) -> bool:
        """Whether the curves are splines, so that `n_basis` and a rank apply."""
        return bool(self.traits.rank_keys)

    @property
    def has_two_processes(self) -> bool:
        """Whether this is the paper's mixed model, which alone heeds `smoothing` and `specific`."""
        return len(self.traits.rank_keys) == 2

    @property
    def association_text(self) -> str:
        """`association` as a config would have it."""
        return str(self.association).replace("'", "")

    def for_event(self, name: str) -> Self:
        """These options with the `association` of one cause, transition or recurrence."""
        chosen = self.association_by_event.get(name, self.association)
        return self.model_copy(update={"association": chosen})

    def curve_features(self, outcomes: Sequence[str]) -> dict[str, list[CurveFeature]]:
        """The features of each outcome's curve that `association` names. Empty for the scores."""
        chosen: Any = self.association
        if isinstance(chosen, dict):
            return {name: chosen[name] for name in outcomes if chosen.get(name)}
        if chosen in get_args(ScoreSet):
            return {}
        return {name: list(chosen) if isinstance(chosen, list) else [chosen] for name in outcomes}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.association == "specific" and self.specific_rank == 0:
            raise ValueError(
                "model.association is 'specific', but model.specific_rank is 0, so there are no "
                "such scores. Raise the rank or choose another association."
            )
        if self.domain is not None and self.domain[0] >= self.domain[1]:
            raise ValueError(
                f"model.domain is {list(self.domain)}. Give [start, end] with start below end."
            )
        return self


class MonteCarloOptions(Section):
    """The schedule and stopping rules of `e_step: monte_carlo`. The defaults are the paper's."""

    burn_in_draws: int = Field(default=500, ge=2, le=1_000_000)
    """Draws per subject in the first iterations."""
    burn_in_iterations: int = Field(default=20, ge=0)
    """How many iterations use burn_in_draws."""
    draws: int = Field(default=10_000, ge=2, le=1_000_000)
    """Draws per subject after that."""
    relative_change: float = Field(default=0.005, ge=0)
    """Stop when no parameter changes by this fraction of its size."""
    absolute_change: float = Field(default=0.001, ge=0)
    """Stop when no parameter changes by this much."""
    likelihood_change: float = Field(default=1e-7, ge=0)
    """Stop when the log likelihood changes by less than this fraction."""
    offset: float = Field(default=0.001, gt=0)
    """Added to the denominators of the two relative changes."""


class FitOptions(Section):
    """How it is fitted."""

    method: Literal["joint", "two_step"] = "joint"
    """joint is EM on the joint likelihood; two_step fits the outcomes first, then Cox."""
    start: Literal["simple", "two_step"] = "simple"
    """Where EM begins: at quick moment estimates, or at the two-step estimates."""
    e_step: Literal["quadrature", "monte_carlo"] = "quadrature"
    """quadrature is exact and accelerated; monte_carlo is the paper's."""
    max_iterations: int = Field(default=1000, ge=1)
    """The most EM iterations from one start."""
    tolerance: float = Field(default=1e-7, gt=0)
    """With quadrature, stop when the log likelihood gains less than this for each 300 subjects."""
    starts: int = Field(default=1, ge=1, le=100)
    """The number of starting points to try. The best fit is kept."""
    standard_errors: Literal["observed", "score"] = "observed"
    """observed uses the full information. score is the paper's recipe, which is too small."""
    intervals: Literal["wald", "profile"] = "wald"
    """For the hazard coefficients: from their standard errors, or by profile likelihood."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Seeds the draws, extra starts, validation split, folds and bootstrap."""
    validation: float = Field(default=0, ge=0, le=0.5)
    """The share of subjects to hold out of the fit, to log their landmark concordance."""
    validation_landmark: float | None = None
    """That landmark, or null for the median visit time."""
    monte_carlo: MonteCarloOptions = MonteCarloOptions()


class SelectOptions(Section):
    """What `torchfjm select` searches."""

    shared_ranks: list[Annotated[int, Field(ge=1, le=MOST_COMPONENTS)]] = Field(
        default=[1, 2, 3], min_length=1
    )
    """The shared ranks to try."""
    specific_ranks: list[Annotated[int, Field(ge=0, le=MOST_COMPONENTS)]] = Field(
        default=[1, 2, 3], min_length=1
    )
    """The specific ranks to try."""
    associations: Annotated[list[AssociationChoice], BeforeValidator(_as_names)] = Field(default=[])
    """The values of model.association to try, such as [full, value, [value, slope]]."""
    families: Annotated[list[str] | dict[str, list[str]], BeforeValidator(_searched_families)] = (
        Field(default=[])
    )
    """The families to try, or serial: a list for all continuous outcomes, or lists by outcome."""
    criterion: Literal["bic", "aic", "brier"] = "bic"
    """What the best fit minimises. Two-step fits use their Cox model's bic or aic. brier is
    cross-validated, as the evaluate section says."""


class EvaluateOptions(Section):
    """The protocol of `torchfjm evaluate`."""

    landmarks: list[float] | None = Field(default=None, min_length=1, max_length=50)
    """The times to forecast from, or null for the first quartile and median of the event times."""
    horizons: list[Annotated[float, Field(gt=0)]] | None = Field(
        default=None, min_length=1, max_length=50
    )
    """How far ahead to forecast, or null for half the spread between those times' quartiles."""
    folds: int = Field(default=5, ge=2, le=100)
    """The number of folds for cross-validation by subject."""
    split: Literal["random", "id"] = "random"
    """random balances the events over the folds, by fit.seed; id uses the id modulo the folds."""
    test: Path | None = None
    """A file of other subjects to score on, in place of cross-validation."""
    test_subjects: Path | None = None
    """Its table of subjects, if the training data have one."""
    test_baseline: Path | None = None
    """Its further table of subjects, if the training data have one in data.baseline."""
    test_episodes: Path | None = None
    """Its table of transitions or recurrences, if the training data have one."""
    resamples: int = Field(default=200, ge=0, le=100_000)
    """Bootstrap resamples for the intervals, or 0 for none."""


def split_options(options: dict[str, Any]) -> tuple[ModelOptions, FitOptions]:
    """Sort keywords into the two sections, and check them."""
    known = [*ModelOptions.model_fields, *FitOptions.model_fields]
    for key in options.keys() - known:
        raise InputError(f"Unknown option {key!r}. {suggest(key, known)}")
    model = {key: value for key, value in options.items() if key in ModelOptions.model_fields}
    fit = {key: value for key, value in options.items() if key not in model}
    return ModelOptions.parse(model, "model"), FitOptions.parse(fit, "fit")
