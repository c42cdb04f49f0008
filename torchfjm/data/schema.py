"""What a model remembers of its training data: enough to read new subjects the same way."""

from itertools import product
from typing import Any, Self

from pydantic import Field, model_validator

from torchfjm.data.options import MAX_TERMS, DataOptions, Layout
from torchfjm.errors import InputError
from torchfjm.section import Section

RECURRENCE = "recurrence"
_FIXED = {
    *("outcomes", "covariates", "categorical", "transforms", "causes", "strata", "time_unit"),
    *("time_varying", "levels", "bounds", "path", "dataset", "states", "allowed_transitions"),
    *("splines", "interactions", "visit_covariates", "groups"),
}
_MEANINGS = {
    "outcomes": "outcomes",
    "terms": "terms",
    "time_varying_terms": "time-varying covariates",
    "visit_terms": "visit covariates",
    "centres": "centres",
    "transforms": "transforms",
    "levels": "levels",
    "bounds": "bounds",
    "knots": "knots",
    "stratum_names": "strata",
    "cause_names": "causes",
    "state_names": "states",
    "has_illness": "illness columns",
    "time_label": "times",
}


class Range(Section):
    """Where some numbers lie, without any that seem to be codes. All four are rounded."""

    low: float
    high: float
    mean: float
    sd: float


class Timing(Section):
    """What shows the unit and the zero of the training data's clock."""

    start: float
    end: float
    """The first and the last time of any kind."""
    gaps: tuple[float, float] | None = None
    """The shortest and the longest usual times between a subject's visits."""
    first_stop: float | None = None
    """How early a subject's transitions or recurrences may stop."""


class Schema(Layout):
    """The columns' roles, transforms and levels. It holds no path, row filter, row or id.

    `levels` holds those of every categorical covariate, and of every outcome that is text.
    """

    value_labels: dict[str, dict[str, float]] = Field(default={})
    """For an outcome whose numbers the file named, the number of each name."""
    knots: dict[str, list[float]] = Field(default={})
    """The knots of each covariate's spline, in its recorded units."""
    centres: dict[str, list[str]] = Field(default={})
    """The labels of each of `groups` whose one term is a position among those, or -1 for another.
    A column that only a fit found to be one of `groups` keeps the terms that it was read with."""
    file_orders: dict[str, list[str]] = Field(default={})
    """A covariate's levels in its file's order, where that order starts with another level."""
    censored: list[str] = Field(default=[])
    """The outcomes that have bounds, or had cells such as <0.5."""
    dense: list[str] = Field(default=[])
    """The outcomes that were measured 50 times or more in the average subject."""
    binary: list[str] = Field(default=[])
    """The outcomes that were always 0 or 1, for which later files may say no and yes."""
    stratum_names: list[str] = Field(default=[])
    """The sorted levels of `strata`. Empty without it."""
    state_names: list[str] = Field(default=[])
    """The states, in order. Empty without transitions."""
    transition_pairs: list[tuple[int, int]] = Field(default=[])
    """The positions in `state_names` that each transition is from and to."""
    first_start: float = 0.0
    """The earliest time in the training data's table of transitions."""
    recurrent: bool = False
    """Whether there are recurrences, which are then the last cause."""
    time_tolerance: float = Field(default=0.0, ge=0, allow_inf_nan=False)
    """The rounding error of training times that were stored as float32. Otherwise 0."""
    ranges: dict[str, Range] = Field(default={})
    """Of each numeric outcome and covariate, after its transform. Empty before format 3."""
    timing: Timing | None = None
    """None before format 3."""

    @classmethod
    def from_options(
        cls,
        options: DataOptions,
        levels: dict[str, list[str]],
        time_tolerance: float = 0.0,
        **others: Any,
    ) -> Self:
        """The schema of data that were read with `options`.

        `levels` are those of the categorical columns and of the strata. `others` are more fields.
        """
        named = options.covariates + options.visit_covariates + options.outcomes
        found = others | {
            "levels": {name: levels[name] for name in named if name in levels},
            "stratum_names": levels[options.strata] if options.strata else [],
            "time_tolerance": time_tolerance,
        }
        return cls.parse(_layout_of(options) | found, "data")

    def options(self, **keys: Any) -> DataOptions:
        """The options that read other data under this schema. `keys` describe the new file."""
        if fixed := sorted(_FIXED & set(keys)):
            raise InputError(f"data.{fixed[0]} cannot be set for a fitted model. Leave it out.")
        if keys.get("recorded_unit"):
            keys["time_unit"] = self.time_unit or self.recorded_unit
            if not keys["time_unit"]:
                raise InputError(
                    "The model's unit of time is not known, so data.recorded_unit cannot be "
                    f"converted to it. Give the times in the unit of its {self.time!r}."
                )
        options = DataOptions.parse({**_layout_of(self), **keys}, "data")
        if self.strata and "NA" in self.stratum_names:  # which is otherwise read as missing
            levels = options.levels | {self.strata: self.stratum_names}
            return options.model_copy(update={"levels": levels})
        return options

    def require_table(self, given: str | None) -> None:
        """Refuse subjects whose table of episodes, if any, is not of the training data's kind."""
        if given != (key := self.episodes_key):
            raise InputError(
                f"The model was fitted with data.{key}. Give these subjects' {key} too."
                if key
                else f"The model was fitted without data.{given}. Leave that table out."
            )

    def require_same(self, other: "Schema") -> None:
        """Refuse subjects who were read with other columns, transforms, levels or units."""
        for key, words in _MEANINGS.items():
            if getattr(other, key) != getattr(self, key):
                raise InputError(
                    f"These subjects were read with other {words} than the model's. Read them "
                    "with Cohort.from_schema(fit.schema, frame)."
                )
        for name, labels in self.value_labels.items():
            theirs = other.value_labels.get(name, {})
            if any(theirs.get(text, code) != code for text, code in labels.items()):
                raise InputError(
                    f"These subjects have other codes for the labels of {name!r} than the "
                    "model's. Read them with Cohort.from_schema(fit.schema, file)."
                )

    @property
    def cause_names(self) -> list[str]:
        """A name for each hazard: the `causes`, or such as `well->ill`. Empty for a plain event."""
        names = [str(value) for value in self.causes]
        if self.recurrent:
            return [*(names or filter(None, [self.event or self.diagnosis])), RECURRENCE]
        states = self.state_names
        return names or [f"{states[a]}->{states[b]}" for a, b in self.transition_pairs]

    @property
    def episodes_key(self) -> str | None:
        """The `data` key of the table of episodes that this follow-up has, if it has one."""
        if self.has_illness or not self.has_steps:
            return None
        return "recurrences" if self.recurrent else "transitions"

    @property
    def has_steps(self) -> bool:
        """Whether subjects pass through states, or have recurrences."""
        return self.recurrent or bool(self.state_names)

    @property
    def has_event(self) -> bool:
        return bool(self.event or self.diagnosis or self.event_after or self.episodes_key)

    @property
    def has_intervals(self) -> bool:
        """Whether an event may be known only to lie between two times."""
        return bool(self.event_after or self.interval_censored) and not self.has_illness

    @property
    def event_names(self) -> list[str]:
        """A name for each cause, even if there is only the one."""
        return self.cause_names or ["event"]

    @property
    def n_causes(self) -> int:
        return len(self.cause_names) or 1

    @property
    def n_strata(self) -> int:
        return len(self.stratum_names) or 1

    @property
    def predictors(self) -> list[str]:
        """The covariates, and then their interactions. Each makes one term or more."""
        return self.covariates + self.interactions

    @property
    def varying_predictors(self) -> list[str]:
        """The predictors that can change in time."""
        varying = set(self.time_varying)
        return self.time_varying + [x for x in self.interactions if varying & set(x.split("*"))]

    @property
    def terms(self) -> list[str]:
        """The columns of the covariate matrix, such as `age` and `sex_m`."""
        return [term for name in self.predictors for term in self.terms_of(name)]

    @property
    def time_varying_terms(self) -> list[str]:
        """The terms that can change in time, in the order of `terms`."""
        varying = {term for name in self.varying_predictors for term in self.terms_of(name)}
        return [term for term in self.terms if term in varying]

    @property
    def visit_terms(self) -> list[str]:
        """Those that each visit has a value of: the visit covariates', then those that change."""
        own = [term for name in self.visit_covariates for term in self.terms_of(name)]
        return own + [term for name in self.time_varying for term in self.terms_of(name)]

    @property
    def group_terms(self) -> list[str]:
        """The terms that only say which centre a subject is from."""
        return [term for name in self.groups for term in self.terms_of(name)]

    def terms_of(self, covariate: str) -> list[str]:
        if covariate in self.levels:
            return [f"{covariate}_{level}" for level in self.levels[covariate][1:]]
        if covariate in self.interactions:
            return ["*".join(terms) for terms in self.factor_terms(covariate)]
        curved = range(1, len(self.knots.get(covariate, ())) - 1)
        return [covariate, *(f"{covariate}_spline_{number}" for number in curved)]

    def factor_terms(self, interaction: str) -> list[tuple[str, ...]]:
        """For each term of an interaction, the terms that it is the product of."""
        return list(product(*map(self.terms_of, interaction.split("*"))))

    def label(self, name: str) -> str:
        """An outcome or a term as axes and tables should show it, such as `log(bili)`."""
        cause = next((f"{x}:" for x in self.cause_names if name.startswith(f"{x}:")), "")
        column = name.removeprefix(cause)
        if column in self.transforms:
            return cause + self.with_transform(column)
        if self.interactions and "*" in column and column not in self.covariates + self.outcomes:
            return cause + "*".join(map(self.label, column.split("*")))
        outcome, _, feature = column.rpartition("_")
        on_curve = outcome in self.outcomes and not feature.isdigit()  # as a score's is
        if on_curve and outcome in self.transforms and column not in self.terms + self.outcomes:
            return f"{name} ({self.transform_name(outcome)})"
        return name

    @property
    def outcome_labels(self) -> list[str]:
        return [self.label(name) for name in self.outcomes]

    @property
    def term_labels(self) -> list[str]:
        return [self.label(name) for name in self.terms]

    @property
    def time_label(self) -> str:
        """The model's clock, such as `month` or `years since enrolled`."""
        unit = self.time_unit or self.recorded_unit
        if self.origin:
            return f"{unit} since {self.origin}" if unit else f"{self.time} - {self.origin}"
        return unit or self.time

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if len(self.terms) > MAX_TERMS:
            raise ValueError(
                f"The covariates make {len(self.terms)} terms; the limit is {MAX_TERMS}. "
                "Merge levels, or list fewer in data.covariates."
            )
        if self.cause_names.count(RECURRENCE) > 1:
            raise ValueError(f"The terminal event cannot be called {RECURRENCE!r}. Rename it.")
        owners: dict[str, str] = {}
        for name in self.predictors + self.visit_covariates:
            for term in self.terms_of(name):
                if owners.setdefault(term, name) != name:
                    raise ValueError(
                        f"The covariates {owners[term]!r} and {name!r} both make a term "
                        f"{term!r}. Rename one of the columns."
                    )
        return self


def _layout_of(layout: Layout) -> dict[str, Any]:
    return layout.model_dump(include=set(Layout.model_fields))
