"""The sections of a config that steer the work. Their keys are also the functions' keywords."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from torchfjm.errors import InputError, suggest
from torchfjm.parts import BASELINES, FAMILIES, FEATURES, HOW_TO_ADD, names_in
from torchfjm.section import Section

MOST_BASIS_FUNCTIONS = 50
MOST_COMPONENTS = 12
MOST_CLASSES = 8


def _shifts(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value or {}
    return dict.fromkeys(names, "shift") if isinstance(names, list | tuple) else names


def _switch_or_names(value: Any) -> Any:
    return [value] if isinstance(value, str) else value or False


def _baseline(name: Any) -> Any:
    if name != "auto" and name not in (choices := ("auto", *names_in(BASELINES))):
        raise ValueError(f"model.baseline cannot be {name!r:.60}. {suggest(str(name), choices)}")
    return name


def _family(key: str, *others: str) -> Any:
    def check(name: Any) -> Any:
        if (
            name not in others
            and name not in (choices := (*names_in(FAMILIES), *others))
            and str(name) not in FAMILIES
        ):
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
        words = list(given) if isinstance(given, list | tuple) else [given]
        for word in words:
            if word not in others and word not in (choices := others + names_in(FEATURES)):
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


def _prior(value: Any) -> Any:
    is_named = isinstance(value, dict) and "sd" in value and value.keys() <= {"mean", "sd"}
    return (value.get("mean", 0), value["sd"]) if is_named else value


Names = Annotated[list[str], BeforeValidator(_as_names)]
Formula = Annotated[str, Field(max_length=2000), BeforeValidator(lambda x: "1" if x == 1 else x)]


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
    """The model of the outcomes' curves. `mfmm` is the paper's multivariate functional mixed model,
    and `linear` gives each outcome a random intercept and slope. The other two are two-step Cox
    models for comparison: `mfpca` on `shared_rank` multivariate principal components, and `pfl` on
    `specific_rank` principal components of each outcome."""
    shared_rank: int = Field(default=2, ge=1, le=MOST_COMPONENTS)
    """The number of principal components of the process that all outcomes share (the paper's
    L0)."""
    specific_rank: int = Field(default=2, ge=0, le=MOST_COMPONENTS)
    """The number of principal components of each outcome's own process (the paper's L1). With 0,
    the outcomes have only the shared process, as in the paper's reduced model C."""
    association: AssociationChoice = "full"
    """How the outcomes enter the hazard. For the subject's scores, give `full` (all of them),
    `shared` or `specific` (the paper's reduced models A and B), or `none`. For each curve at the
    time, give `value`, `slope` or `average`, a list of those, or a list for each outcome, as in
    `{"bili": ["value", "slope"]}`. With `kind: linear`, `full` is the current values, and `shared`
    is the random effects themselves."""
    baseline: Annotated[str, BeforeValidator(_baseline)] = "auto"
    """The baseline hazard. `breslow` jumps at each event time, `spline` is a penalised spline for
    its log, `piecewise` is constant between breaks that follow the events, and `weibull` is a power
    of time. `auto` is `breslow` for the scores or random effects of Gaussian outcomes, with fixed
    covariates and up to three causes, and for plain lines with one cause and up to 200 events. For
    any other model it is `spline`, or `piecewise` if the events come in bursts."""
    association_by_event: dict[str, AssociationChoice] = Field(default={})
    """Another `association` for some causes, transitions or the recurrences, as in `{"transplant":
    "none"}`."""
    covariates_by_event: dict[str, Names] = Field(default={})
    """The covariates to keep in the hazard of some causes, transitions or the recurrences, as in
    `{"ill->dead": ["age"]}`. A hazard that is not named has them all."""
    tie: Annotated[dict[str, Names], BeforeValidator(_ties)] = Field(default={})
    """Terms whose coefficient is the same in several hazards. A list, as in `["age"]`, ties them in
    all the hazards, and `{"age": ["well->dead", "ill->dead"]}` ties them in those named."""
    time_effects: Names = Field(default=[])
    """The covariates, outcomes or terms whose log hazard ratios may change with time, as in
    `["age", "bili_value"]`. Each becomes a penalised spline."""
    timescale: Literal["calendar", "gap"] = "calendar"
    """The clock of the baseline hazards of recurrences or of transitions. `calendar` is the clock
    of the visits, and `gap` starts again from 0 after each recurrence, or on entering a state."""
    frailty: Annotated[Literal["none", "recurrence", "all"], BeforeValidator(_frailty)] = "none"
    """Which hazards have a log-normal frailty, in a model of recurrences: `none`, that of a
    `recurrence` alone, or `all`, which adds the terminal events."""
    specific: Literal["tied", "scaled", "own"] = "tied"
    """How the outcomes' own processes relate. With `tied`, they have one covariance and the shared
    process's scales, as in the paper. With `scaled`, they have scales of their own. With `own`,
    each has its own covariance. The last two need three outcomes or more."""
    mean_covariates: Annotated[dict[str, Literal["shift", "smooth"]], BeforeValidator(_shifts)] = (
        Field(default={})
    )
    """The covariates that also move the outcomes' mean curves. A list, as in `["drug"]`, gives each
    a constant `shift`, and `{"drug": "smooth"}` lets the effect change with time."""
    formulas: dict[str, Formula] = Field(default={})
    """Each outcome's terms in lme4's notation, as in `{"bili": "year * drug + (1 + year | id)"}`.
    With `kind: linear`, an outcome that is not named has a random intercept and slope. With the
    MFMM, a formula has fixed terms and centres alone, which add to the smooth mean."""
    hazard: Formula | dict[str, Formula] | None = None
    """The terms of the log hazard, in place of `association`, as in `"age + drug * value(bili)"`.
    A mapping gives some causes or transitions their own, and leaves the others as by default."""
    noise: dict[str, Formula] = Field(default={})
    """A formula for the log of the standard deviation of each outcome's noise, as in `{"sbp": "drug
    + (1 | id)"}`. In `hazard`, `noise(sbp)` is that log for each subject."""
    classes: int = Field(default=1, ge=1, le=MOST_CLASSES)
    """The number of latent classes, each with its own mean curves and baseline hazards."""
    class_covariates: Names = Field(default=[])
    """The covariates that predict a subject's latent class."""
    shrinkage: Annotated[float, Field(ge=0, le=1e6)] | Literal["auto"] = 0.0
    """The precision of a Gaussian prior on the association's standardised coefficients. `auto`
    chooses the outcomes to keep in the hazard, and a precision for each, by marginal likelihood."""
    priors: dict[str, Annotated[tuple[float, PositiveFloat], BeforeValidator(_prior)]] = Field(
        default={}
    )
    """The mean and standard deviation of a Gaussian prior on some terms, in their reported units.
    Name a hazard's term as in `{"drug": [0, 0.5]}`, and a fixed effect as in `"bili~year:drug"`."""
    families: dict[str, FamilyName] = Field(default={})
    """The distribution of each outcome about its curve, as in `{"bili": "student"}`. The choices
    are `gaussian`, `student`, `curvilinear`, `gamma`, `beta`, `hurdle_lognormal`, `bernoulli`,
    `binomial`, `ordinal`, `poisson`, `negative_binomial`, `zero_inflated_poisson` and
    `zero_inflated_negative_binomial`. An outcome that is not named is Gaussian."""
    trials: dict[str, Annotated[int, Field(ge=1, le=10**6)]] = Field(default={})
    """The number of trials of each `binomial` outcome, as in `{"mmse": 30}`."""
    link_knots: dict[
        str,
        Annotated[int, Field(ge=2, le=20)]
        | Annotated[list[float], Field(min_length=2, max_length=20)],
    ] = Field(default={})
    """The knots of each `curvilinear` outcome's link: how many to put at its quantiles, or their
    places from its floor to its ceiling, as in `{"mmse": [0, 20, 26, 30]}`. By default there are
    five."""
    serial: Annotated[bool | list[str], BeforeValidator(_switch_or_names)] = False
    """Whether the measurement noise is correlated in time. Give true for every Gaussian outcome, or
    a list of outcomes."""
    explained_variance: float | None = Field(default=None, gt=0, lt=1)
    """For a two-step fit, the share of the variance that the components must explain, such as 0.95.
    It then chooses the ranks, in place of `shared_rank` and `specific_rank`."""
    n_basis: Annotated[int, Field(ge=1, le=MOST_BASIS_FUNCTIONS)] | Literal["auto"] = "auto"
    """The number of B-splines that each curve is made of. `auto` is 4 plus the fifth root of the
    number of visits, or fewer if the visit times allow no more."""
    smoothing: Annotated[float, Field(ge=0, le=1e12)] | Literal["auto"] = "auto"
    """The weight of the penalties on the curves' roughness. `auto` chooses the weights from the
    data, 1 is light, and 0 gives the paper's unpenalised estimator."""
    domain: tuple[float, float] | None = None
    """The first and last time at which the curves are defined, as in `[0, 10]`. It must hold every
    visit, and by default is the range of the visit times."""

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
        """`association`, or else `hazard`, as a config would have it."""
        return str(self.hazard or self.association).replace("'", "")

    @property
    def has_formulas(self) -> bool:
        return bool(self.formulas or self.noise) or self.hazard is not None or self.classes > 1

    @property
    def grouping_columns(self) -> list[str]:
        """Those that follow a bar in any formula. The id may be among them."""
        hazards = self.hazard.values() if isinstance(self.hazard, dict) else [self.hazard or ""]
        text = " ".join([*self.formulas.values(), *hazards])
        return list(dict.fromkeys(re.findall(r"\|\s*`?([^|()`]+?)`?\s*\)", text)))

    def for_event(self, name: str) -> Self:
        """These options with the `association` or the `hazard` of one of the events."""
        chosen = self.association_by_event.get(name, self.association)
        hazard = self.hazard.get(name) if isinstance(self.hazard, dict) else self.hazard
        return self.model_copy(update={"association": chosen, "hazard": hazard})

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
        if self.hazard is not None and self.association != "full":
            raise ValueError(
                "model.hazard takes the place of model.association. Leave the association out, and "
                "write its terms in the formula, as in value(marker) or scores()."
            )
        if self.formulas and self.mean_covariates:
            raise ValueError(
                "model.formulas takes the place of model.mean_covariates, which moves every "
                "outcome. Leave that out, and add its covariates to the formulas."
            )
        if self.mean_covariates and (self.noise or self.classes > 1):
            raise ValueError(
                f"With model.{'noise' if self.noise else 'classes'}, covariates move the means "
                "through model.formulas. Write them there, and leave model.mean_covariates out."
            )
        for name, knots in self.link_knots.items():
            if isinstance(knots, list) and knots != sorted(set(knots)):
                raise ValueError(f"model.link_knots of {name!r} must rise. Put them in order.")
        if self.domain is not None and self.domain[0] >= self.domain[1]:
            raise ValueError(
                f"model.domain is {list(self.domain)}. Give [start, end] with start below end."
            )
        return self


class MonteCarloOptions(Section):
    """The schedule and stopping rules of `e_step: monte_carlo`. The defaults are the paper's."""

    burn_in_draws: int = Field(default=500, ge=2, le=1_000_000)
    """The number of draws for each subject in the first iterations of Monte Carlo EM."""
    burn_in_iterations: int = Field(default=20, ge=0)
    """The number of iterations that use `burn_in_draws`."""
    draws: int = Field(default=10_000, ge=2, le=1_000_000)
    """The number of draws for each subject in the iterations after the burn-in."""
    relative_change: float = Field(default=0.005, ge=0)
    """Stop when no parameter changes by this fraction of its size in an iteration."""
    absolute_change: float = Field(default=0.001, ge=0)
    """Stop when no parameter changes by this much in an iteration."""
    likelihood_change: float = Field(default=1e-7, ge=0)
    """Stop when the log likelihood changes by less than this fraction of its size in an
    iteration."""
    offset: float = Field(default=0.001, gt=0)
    """A small number that is added to the denominators of `relative_change` and
    `likelihood_change`, to keep them from 0."""


class FitOptions(Section):
    """How it is fitted."""

    method: Literal["joint", "two_step"] = "joint"
    """`joint` maximises the joint likelihood of the outcomes and the event. `two_step` fits the
    outcomes alone and then a Cox model on the predicted scores, which is quick but is biased by
    dropout."""
    start: Literal["simple", "two_step"] = "simple"
    """Where the joint fit begins: at `simple` moment estimates, or at the `two_step` estimates."""
    e_step: Literal["quadrature", "monte_carlo"] = "quadrature"
    """How EM integrates over the scores. `quadrature` has no sampling error and is the faster, and
    `monte_carlo` is the paper's method."""
    max_iterations: int = Field(default=1000, ge=1)
    """The largest number of iterations from each starting point. A fit that needs more is reported
    as not converged."""
    tolerance: float = Field(default=1e-7, gt=0)
    """The fit stops when the log likelihood gains less than this for each 300 subjects. Monte Carlo
    EM has its own rules, in `monte_carlo`."""
    starts: int = Field(default=1, ge=1, le=100)
    """The number of starting points, to guard against a local maximum. Those after the first are
    random, and the best fit is kept."""
    standard_errors: Literal["observed", "score"] = "observed"
    """`observed` takes them from the observed information of all the parameters. `score` is the
    paper's recipe for the hazard coefficients, whose errors are too small."""
    intervals: Literal["wald", "profile"] = "wald"
    """The intervals and p-values of the hazard coefficients. `wald` takes them from the standard
    errors. `profile` uses the profile likelihood, which is slower, but is better with few
    events."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """The seed of all that is random: Monte Carlo draws, further starting points, the validation
    split, the folds and the bootstrap."""
    validation: float = Field(default=0, ge=0, le=0.5)
    """The share of the subjects to leave out of the fit. The concordance of their forecasts is
    logged as the fit proceeds, and is in its summary."""
    validation_landmark: float | None = None
    """The time from which the subjects that `validation` leaves out are forecast. By default it is
    the median visit time."""
    monte_carlo: MonteCarloOptions = MonteCarloOptions()
    """The numbers of draws and the stopping rules of Monte Carlo EM, as in `{"draws": 2000}`."""
    validation_seed: int | None = Field(default=None, ge=0, lt=2**63)
    """The seed of the split that `validation` makes, so that runs with other seeds can share one.
    By default it is `seed`."""


class NetworkOptions(Section):
    """A network that `torchfjm fit` trains together with the model."""

    class_path: str | None = None
    """The network's class, as in `my_networks.Encoder`. It needs the flag `--allow-code`."""
    init_args: dict[str, Any] | list[Any] = Field(default={})
    """The keywords of its constructor, or a list of positional arguments. Any of them may have a
    `class_path` in turn."""
    inputs: Path | None = None
    """A file with each subject's input: a CSV or Parquet table of the id and numbers, or an `.npz`
    file with the arrays `id` and `inputs`."""
    covariates: Names = Field(default=[])
    """Names for the network's first outputs. They become covariates, which `mean_covariates` and
    the formulas can use. Any further output is added to the log hazard."""
    batch_size: int = Field(default=64, ge=1)
    """The number of subjects in each step. `trainer.max_epochs` says how long to train, and by
    default is 20."""
    learning_rate: float = Field(default=1e-3, gt=0)
    """The network's first rate under AdamW, which falls to 0 along a cosine."""
    weight_decay: float = Field(default=1e-2, ge=0)
    """AdamW's decay of the network's weights."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_given = self.class_path or self.inputs or self.init_args or self.covariates
        if is_given and not (self.class_path and self.inputs):
            raise ValueError("A network needs network.class_path and network.inputs. Give both.")
        return self


class SelectOptions(Section):
    """What `torchfjm select` searches."""

    shared_ranks: list[Annotated[int, Field(ge=1, le=MOST_COMPONENTS)]] = Field(
        default=[1, 2, 3], min_length=1
    )
    """The values of `shared_rank` to try. Each is tried with every one of `specific_ranks`."""
    specific_ranks: list[Annotated[int, Field(ge=0, le=MOST_COMPONENTS)]] = Field(
        default=[1, 2, 3], min_length=1
    )
    """The values of `specific_rank` to try."""
    associations: Annotated[list[AssociationChoice], BeforeValidator(_as_names)] = Field(default=[])
    """The values of `association` to try, as in `["full", "value", ["value", "slope"]]`. By default
    the association is not searched."""
    families: Annotated[list[str] | dict[str, list[str]], BeforeValidator(_searched_families)] = (
        Field(default=[])
    )
    """The families to try, among which `serial` means Gaussian with serial noise. A list is for all
    the continuous outcomes at once, and `{"bili": ["gaussian", "student"]}` is for one outcome. By
    default the families are not searched."""
    classes: list[Annotated[int, Field(ge=1, le=MOST_CLASSES)]] = Field(default=[])
    """The numbers of latent classes to try, as in `[1, 2, 3]`. By default that is not searched."""
    criterion: Literal["bic", "aic", "brier"] = "bic"
    """What the best model minimises: `bic`, `aic`, or `brier` for the Brier score, cross-validated
    as `evaluate` says. A two-step fit uses the BIC or AIC of its Cox model."""


class EvaluateOptions(Section):
    """The protocol of `torchfjm evaluate`."""

    landmarks: list[float] | None = Field(default=None, min_length=1, max_length=50)
    """The times to forecast from, each with the visits until then. By default they are the first
    quartile and the median of the event times, rounded."""
    horizons: list[Annotated[float, Field(gt=0)]] | None = Field(
        default=None, min_length=1, max_length=50
    )
    """How far after each landmark to forecast. By default it is half the interquartile range of the
    event times, rounded."""
    folds: int = Field(default=5, ge=2, le=100)
    """The number of folds into which cross-validation divides the subjects."""
    split: Literal["random", "id"] = "random"
    """How subjects are put into folds. `random` balances the events over the folds and follows
    `seed`, and `id` uses the integer id modulo the number of folds."""
    test: Path | None = None
    """A file with the visits of other subjects to score, in place of cross-validation."""
    test_subjects: Path | None = None
    """The test subjects' file with one row a subject, if the training data have `data.subjects`."""
    test_baseline: Path | None = None
    """The test subjects' further file with one row a subject, if the training data have
    `data.baseline`."""
    test_episodes: Path | None = None
    """The test subjects' file of transitions or recurrences, if the training data have one."""
    resamples: int = Field(default=200, ge=0, le=100_000)
    """The number of bootstrap resamples for the scores' intervals, or 0 for no intervals."""
    repeats: int = Field(default=1, ge=1, le=100)
    """How many times to cross-validate, each with other random folds. The scores are averaged."""
    against: dict[str, dict[str, Any]] = Field(default={})
    """Other joint models to score on the same folds, by name, as in `{"lines": {"kind":
    "linear"}}`. Each is given by the `model` and `fit` keys in which it differs."""
    level: float = Field(default=0.95, ge=0.5, le=0.999)
    """The coverage of the intervals."""


class AnswersOptions(Section):
    """What `torchfjm answers` writes about a run."""

    by: str | None = None
    """The covariate whose levels are compared, such as the treatment."""
    values: list[float | str] | None = None
    """Its levels or values to compare, with the reference first. By default they are all of them,
    or the quartiles of a covariate that has many."""
    times: list[float] | None = Field(default=None, min_length=1, max_length=50)
    """The times of the tables. The last is the restricted means' horizon. By default they are the
    quartiles of the event times, rounded."""
    start: float | None = None
    """The time from which the curves are followed. With delayed entry, it is by default an early
    time at which many are at risk."""
    tests: dict[str, Names] = Field(default={})
    """The terms of each Wald test, by its name, as in `{"drug": ["drug", "bili~year:drug"]}`."""
    resamples: int = Field(default=0, ge=0, le=100_000)
    """The number of bootstrap refits, or 0 for none."""
    replicates: int = Field(default=100, ge=0, le=10_000)
    """The number of simulated cohorts that the data are checked against, or 0 for none."""
    imputations: list[Path] = Field(default=[])
    """Files to fit in place of `data.path`, one for each imputation, and to pool."""
    recalibrate: Path | None = None
    """A file with the visits of a new cohort, for which a recalibrated model is saved."""
    level: float = Field(default=0.95, ge=0.5, le=0.999)
    """The coverage of the intervals."""


class PaperOptions(Section):
    """How `torchfjm paper` repeats the data analysis of Li, Xiao and Luo."""

    ranks: list[Annotated[int, Field(ge=1, le=MOST_COMPONENTS)]] = Field(
        default=[1, 2, 3, 4], min_length=1
    )
    """The shared and the specific ranks among which BIC chooses."""
    explained_variance: float = Field(default=0.9, gt=0, lt=1)
    """The share of the variance that chooses the ranks of the two-step methods."""
    splits: int = Field(default=100, ge=1, le=10_000)
    """The number of random halves on which those methods' concordance is measured."""
    by: str | None = None
    """The covariate by which survival is drawn. By default it is the first."""
    subjects: list[str] = Field(default=[], max_length=2)
    """The ids of two subjects to draw. By default they are two with many visits and an event."""
    scheduled: dict[str, Any] = Field(default={})
    """The `data` keys that read the scheduled times for appendix G, as in `{"time": "M"}`. By
    default the visits are moved to multiples of a short gap between visits."""


class ServeOptions(Section):
    """How `torchfjm serve` and the patients' sheets describe the model."""

    title: str = Field(default="Risk forecast", max_length=200)
    """The heading of the page."""
    note: str = Field(default="", max_length=1000)
    """A few sentences on whom the model suits."""
    labels: dict[str, str] = Field(default={})
    """What to call a column, a cause or a state, as in `{"bili": "Bilirubin"}`."""
    units: dict[str, str] = Field(default={})
    """The unit of each column as it was recorded, as in `{"bili": "mg/dl", "year": "years"}`."""
    horizons: list[Annotated[float, Field(gt=0, allow_inf_nan=False)]] | None = Field(
        default=None, min_length=1, max_length=4
    )
    """How far ahead the page forecasts at first. By default it is about a tenth and a third of the
    span of the training visits."""


def split_options(options: Mapping[str, Any]) -> tuple[ModelOptions, FitOptions]:
    """Sort keywords into the two sections, and check them."""
    known = [*ModelOptions.model_fields, *FitOptions.model_fields]
    for key in options.keys() - known:
        raise InputError(f"Unknown option {key!r}. {suggest(key, known)}")
    model = {key: value for key, value in options.items() if key in ModelOptions.model_fields}
    fit = {key: value for key, value in options.items() if key not in model}
    return ModelOptions.parse(model, "model"), FitOptions.parse(fit, "fit")
