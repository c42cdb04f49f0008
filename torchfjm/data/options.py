"""The `data` block of a config. It imports neither pandas nor numpy, to keep `--help` quick."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchfjm.errors import suggest
from torchfjm.section import Section

MAX_OUTCOMES = 200
MAX_LEVELS = 100
MAX_CENTRES = 500
MAX_TERMS = 500
MAX_CAUSES = 12
MAX_TRANSITIONS = 20

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
EPISODE_COLUMNS = {
    "transitions": {
        "from": "from",
        "to": "to",
        "start": "Tstart",
        "stop": "Tstop",
        "status": "status",
    },
    "recurrences": {"start": "start", "stop": "stop", "status": "status"},
}
"""The default names, by kind of table. Those of the transitions are mstate's."""
FILE_KEYS = ("path", "subjects", "baseline", *EPISODE_COLUMNS)


def _as_list(value: Any) -> Any:
    """Let one item stand for a list of one, and take a tuple, an array or a frame's columns."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, set):  # whose order would change from run to run
        return sorted(value, key=str)
    if isinstance(value, str | int | float):
        return [value]
    return [] if value is None else value


def _as_labels(values: Any) -> Any:
    """YAML reads a bare yes or no as a boolean."""
    words = {True: "yes", False: "no"}
    return [
        words[x] if isinstance(x, bool) else x if isinstance(x, str) else str(x).removesuffix(".0")
        for x in _as_list(values)
    ]


def _as_transform(value: Any) -> Any:
    """A Box-Cox power of 0 is the logarithm."""
    if isinstance(value, bool) or (isinstance(value, int | float) and abs(value) > MOST_POWER):
        raise ValueError(
            f"data.transforms has {value!r}. Give a name such as log, or a Box-Cox power from "
            f"-{MOST_POWER} to {MOST_POWER}."
        )
    return "log" if value in (0, "0") else value


def _as_filter(values: Any) -> Any:
    return [None] if values is None else _as_list(values)


def _as_products(values: Any) -> Any:
    """Take drug*sex, drug:sex or [drug, sex]."""
    return [
        "*".join(name.strip() for name in (re.split("[*:]", x) if isinstance(x, str) else x))
        if isinstance(x, str | list | tuple)
        else x
        for x in _as_list(values)
    ]


def table_and_column(name: str) -> tuple[str, str]:
    """Split a name such as `subjects.AVAL`. The table is empty for a plain name."""
    table, _, column = name.partition(".")
    return (table, column) if column and table in ("visits", "subjects", "baseline") else ("", name)


Value = bool | int | float | str
Values = Annotated[list[Value], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
Levels = Annotated[list[str], BeforeValidator(_as_labels)]
Spline = (
    Annotated[int, Field(ge=2, le=9)] | Annotated[list[float], Field(min_length=3, max_length=10)]
)
Unit = Literal["days", "weeks", "months", "years"]
Transform = Literal["log", "log2", "log10", "log1p", "sqrt", "asinh", "logit", "negate"] | float
MOST_POWER = 5


class Source(Section):
    """Which rows to read, and from where. A saved model holds none of this."""

    path: Path | list[Path] | dict[str, Path] | None = None
    """The file of visits: CSV, Excel, Parquet, Feather, R, SAS, SPSS, Stata, or a zip of one. It
    may be a list of files, whose rows are stacked, or a file for each outcome, as in `{"bili":
    "bili.csv"}`."""
    value_column: str | None = None
    """The column that holds the values when each outcome has a table of its own, if it is not named
    for the outcome."""
    dataset: Literal["pbc"] | None = None
    """The name of a bundled cohort to read in place of `path`. The only one is `pbc`."""
    subjects: Path | None = None
    """A second table with one row a subject, which may hold the duration, event, entry, origin,
    strata and covariates."""
    baseline: Path | None = None
    """A third table with one row a subject, such as ADaM's ADSL. Unlike `subjects`, it may also
    hold people who are not in the study."""
    transitions: Path | None = None
    """For a model of several states, the table of transitions in the long layout of R's mstate. Its
    columns are the id, from, to, Tstart, Tstop and status."""
    recurrences: Path | None = None
    """For an event that repeats, the table of periods at risk. Its columns are the id, start, stop,
    and a status that is 1 if the period ended in a recurrence."""
    sheet: str | None = None
    """The sheet, R data frame or zipped file that holds the visits, if several have the columns."""
    subjects_sheet: str | None = None
    """The sheet, R data frame or zipped file that holds `subjects`, if several have the columns."""
    baseline_sheet: str | None = None
    """The sheet, R data frame or zipped file that holds `baseline`, if several have the columns."""
    episodes_sheet: str | None = None
    """The sheet, R data frame or zipped file that holds `transitions` or `recurrences`, if several
    have the columns."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, a point or a comma. It is needed only if the numbers leave it open, as
    1,234 does."""
    where: dict[str, Annotated[list[Value | None], BeforeValidator(_as_filter)]] = Field(default={})
    """Keep only the rows that have one of the listed values in each column, as in `{"site": ["A",
    "B"]}`. List null (in Python, None) to keep blank cells. A name such as `subjects.PARAMCD`
    filters only that table."""


class Layout(Section):
    """What the columns mean. A saved model keeps this, to read new subjects in the same way."""

    id: str
    """The column that identifies the subject."""
    time: str
    """The column with the time or date of the visit."""
    outcomes: Names
    """The columns of the biomarkers. The first sets the units of the shared process, since its
    scale is fixed at 1."""
    duration: str | None = None
    """The column with the time or date of the event or of censoring, on the same clock as the
    visits. With no duration and no event, the outcomes are modelled alone."""
    event: str | None = None
    """The column that says whether the event happened: 0/1, true/false or yes/no. Any other coding
    needs `event_value` or `causes`."""
    diagnosis: str | None = None
    """A column with the diagnosis at each visit, in place of `duration` and `event`. The event is
    at the first visit that has it, and other subjects are censored at their last visit with a known
    diagnosis. Beside `duration` and `event`, it gives an illness-death model, as `illness` does."""
    diagnosis_value: Values = Field(default=[])
    """In an illness-death model, the value or values of the `diagnosis` column that mean the
    illness. `event_value` is then for the death alone."""
    illness: dict[Literal["after", "by"], str] = Field(default={})
    """For an illness-death model, the columns between whose times the illness began, as in
    `{"after": "last_clear", "by": "diagnosed"}`. The second is blank if it was never found.
    `duration` and `event` are then those of the death."""
    event_value: Values = Field(default=[])
    """The value or values of the `event` or `diagnosis` column that mean the event. Every other
    value means no event."""
    causes: Values = Field(default=[])
    """For competing risks, the value of the `event` column for each cause, as in `["death",
    "transplant"]`. Every other value means censoring."""
    event_after: str | None = None
    """For interval censoring, the column with the last time known to be free of the event. The
    event then lies between that time and `duration`. A subject whose `duration` is blank or
    infinite is censored at that time, and with such data `event` may be left out."""
    interval_censored: bool = False
    """Whether the event in `diagnosis` is taken to lie between the last visit without it and the
    first visit with it."""
    states: Levels = Field(default=[])
    """The names of the states, in order. If `transitions` numbers its states from 1, these name the
    numbers."""
    allowed_transitions: dict[str, Levels] = Field(default={})
    """The states that each state can lead to, as in `{"well": ["ill", "dead"]}`. By default they
    are those in the table of transitions."""
    episode_columns: dict[Literal["from", "to", "start", "stop", "status"], str] = Field(default={})
    """Your names for the columns of `transitions` or `recurrences`, as in `{"start": "tstart"}`.
    The roles are from, to, start, stop and status."""
    entry: str | None = None
    """For delayed entry (left truncation), the column with the time or date from which the subject
    is at risk, on the same clock as the visits."""
    strata: str | None = None
    """A categorical column, such as the site, each of whose levels gets its own baseline hazard."""
    covariates: Names = Field(default=[])
    """The columns that enter the hazard as covariates, or that formulas read. They may be numeric
    or categorical."""
    visit_covariates: Names = Field(default=[])
    """The columns that affect the measurements of their own visit alone, such as a practice effect,
    for `model.formulas` to read."""
    groups: Names = Field(default=[])
    """The covariates that only label centres, for `(1 | site)` in a formula. A fit finds them in
    its formulas, so name them only to read a cohort and then test subjects from other centres."""
    weights: str | None = None
    """The column with each subject's sampling weight. The weights are scaled to a mean of 1, and
    the standard errors are then the sandwich ones."""
    time_varying: Names = Field(default=[])
    """The covariates that change with time. A row's value holds after its time, until the next
    row's. They must be external, that is, not driven by the subject's health."""
    first_visit: Names = Field(default=[])
    """The covariates, strata, entry or origin that differ between a subject's rows, and are to be
    read from their first visit."""
    splines: dict[str, Spline] = Field(default={})
    """The covariates whose effect is a natural cubic spline. Give each its number of terms, as in
    `{"age": 3}`, or a list of knots."""
    interactions: Annotated[list[str], BeforeValidator(_as_products)] = Field(default=[])
    """Products of covariates that also enter the hazard, as in `["drug*sex"]`."""
    categorical: Names = Field(default=[])
    """The covariates to treat as categories although they hold numbers."""
    levels: dict[str, Levels] = Field(default={})
    """The order of the levels of a covariate or an outcome, as in `{"arm": ["placebo", "drug"]}`.
    The first is the reference. By default a covariate's levels are sorted."""
    bounds: dict[str, tuple[float | None, float | None]] = Field(default={})
    """The floor and the ceiling of an outcome, as in `{"mmse": [0, 30]}`, with null (in Python,
    None) for one that it lacks. A value at a bound is taken as censored there."""
    transforms: dict[str, Annotated[Transform, BeforeValidator(_as_transform)]] = Field(default={})
    """The transform to apply to an outcome or a numeric covariate, as in `{"bili": "log"}`. The
    choices are `log`, `log2`, `log10`, `log1p`, `sqrt`, `asinh`, `logit` and `negate`. A number,
    as in `{"bili": -0.2}`, is the power of a Box-Cox transform."""
    missing_values: Values | dict[str, Values] = Field(default=[])
    """Codes that mean a missing value. A list, as in `[-4]`, is for every column but the id, and
    `{"mmse": [-4]}` is for one column. An empty list for a column says that it has no codes."""
    outcome_name: str | None = None
    """For a table with one row a measurement, the column that says which outcome was measured."""
    outcome_value: str | None = None
    """For a table with one row a measurement, the column that holds the measured value."""
    wide: bool | str = False
    """Whether the table has one row a subject and a column for each visit. Give true for headings
    such as `mmse_12`, or their form, as in `"v{visit}_{name}"`."""
    start_stop: bool = False
    """Whether the rows are in the counting-process layout, where each covers a period from its
    `time` to its own `duration`, and `event` says how the period ended."""
    visit_times: dict[str, float | None] = Field(default={})
    """The time that each label of a visit stands for, as in `{"bl": 0, "m06": 6}`. A label with
    null (in Python, None) is left out."""
    origin: str | None = None
    """The column with each subject's time zero, such as the date of enrolment. It is subtracted
    from the times of the visits, the entry and the event."""
    time_unit: Unit | None = None
    """The unit to convert times to: `days`, `weeks`, `months` or `years`. It is required if the
    times are dates."""
    recorded_unit: Unit | None = None
    """The unit of the times that the data hold as numbers, which is needed to convert them to
    `time_unit`."""
    study_days: Names = Field(default=[])
    """The columns of times that count the first day as 1 and the day before it as -1, as ADaM's
    `ADY` does. Day 1 becomes time 0."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether dates are written with the day first (`dmy`) or the month first (`mdy`). It is needed
    only if the dates leave it open."""
    encoding: str | None = None
    """The encoding of a file that is not Unicode, such as `cp1250`."""

    @property
    def measurement_columns(self) -> list[str]:
        """The columns that hold the outcomes."""
        return _given(self.outcome_name, self.outcome_value) or self.outcomes

    @property
    def columns(self) -> list[str]:
        """Every column that has a role."""
        follow_up = _given(
            self.duration, self.event, self.diagnosis, self.event_after, self.entry, self.origin
        )
        follow_up += self.illness.values()
        others = [*self.baseline_columns, *self.visit_covariates, *_given(self.weights)]
        return [self.id, self.time, *self.measurement_columns, *follow_up, *others]

    @property
    def clock_columns(self) -> list[str]:
        """Those that hold times or dates."""
        return _given(
            self.time,
            self.duration,
            self.entry,
            self.origin,
            self.event_after,
            *self.illness.values(),
        )

    @property
    def has_illness(self) -> bool:
        """Whether there is an illness that is seen at visits, beside a death."""
        return bool(self.illness or (self.diagnosis and self.event))

    @property
    def final_diagnosis(self) -> str | None:
        """The `diagnosis`, if it is the event that ends the follow-up."""
        return None if self.has_illness else self.diagnosis

    @property
    def baseline_columns(self) -> list[str]:
        """The covariates and the strata."""
        return self.covariates + _given(self.strata)

    def columns_of_episodes(self, key: str | None) -> dict[str, str]:
        """By role, the columns of the table of transitions or of recurrences."""
        renamed = {str(role): name for role, name in self.episode_columns.items()}
        return {
            role: renamed.get(role, x) for role, x in EPISODE_COLUMNS.get(key or "", {}).items()
        }

    def transform_name(self, column: str) -> str:
        """Such as `log` or `Box-Cox -0.2`, for a column that has a transform."""
        transform = self.transforms[column]
        return transform if isinstance(transform, str) else f"Box-Cox {transform:g}"

    def with_transform(self, column: str) -> str:
        """Such as `log(bili)` or `boxcox(bili, -0.2)`, for a column that has a transform."""
        if isinstance(transform := self.transforms[column], str):
            return f"{transform}({column})"
        return f"boxcox({column}, {transform:g})"

    def missing_codes(self, name: str) -> list[Value]:
        """The user's codes for a missing value in one column or outcome."""
        if isinstance(self.missing_values, dict):
            return self.missing_values.get(name, [])
        return self.missing_values

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if not self.outcomes:
            raise ValueError("data.outcomes is empty. Name at least one biomarker.")
        limits = {"outcomes": MAX_OUTCOMES, "covariates": MAX_TERMS, "causes": MAX_CAUSES}
        for key, most in limits.items():
            if (count := len(getattr(self, key))) > most:
                raise ValueError(f"data.{key} has {count} names; the limit is {most}. List fewer.")
        return self

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        if self.diagnosis and bool(self.duration) != bool(self.event):
            raise ValueError(
                "data.diagnosis takes the place of data.duration and data.event. Give the first "
                "alone, or all three for an illness and a death."
            )
        if self.event and not self.duration:
            raise ValueError(
                "The key 'data.duration' is missing. Name the columns data.duration and "
                "data.event, or derive both with data.diagnosis."
            )
        if bool(self.outcome_name) != bool(self.outcome_value):
            raise ValueError("data.outcome_name and data.outcome_value go together. Give both.")
        if self.strata in self.covariates:
            raise ValueError(
                f"The covariate {self.strata!r} is also data.strata, whose baseline hazards absorb "
                "its effect. Take it out of data.covariates."
            )
        # The origin and the entry may double as a covariate, and the diagnosis as an outcome.
        roles = _given(self.id, self.time, self.duration, self.event, self.event_after)
        roles += self.outcomes + self.visit_covariates
        by_subject = [
            x for x in self.baseline_columns if x != self.time or x not in self.first_visit
        ]
        for name, count in Counter(roles + by_subject).items():
            if count > 1 or (name == self.entry != self.time and name in roles):
                raise ValueError(
                    f"The column {name!r} is named twice in data. {self._untangle(name)}"
                )
        if self.outcome_value in (self.duration or "", self.event or ""):
            name = self.outcome_value
            raise ValueError(f"The column {name!r} is named twice in data. {self._untangle(name)}")
        return self

    def _untangle(self, name: str) -> str:
        if name == self.time and name in self.covariates:
            return "To take the covariate at the first visit, list it in data.first_visit."
        other = f" For a column of that name in the table of subjects, write subjects.{name}."
        return "Give it one role." + other * (name in (self.duration, self.event))

    @model_validator(mode="after")
    def _check_layout(self) -> Self:
        if isinstance(self.wide, str) and [self.wide.count(x) for x in ("{name}", "{visit}")] != [
            1,
            1,
        ]:
            raise ValueError(
                "data.wide is true, or the form of a column's heading, with {name} and {visit} in "
                'it once each. In YAML, put the form in quotes: "{name}_m{visit}".'
            )
        if self.wide and (self.outcome_name or self.start_stop):
            other = "start_stop" if self.start_stop else "outcome_name"
            raise ValueError(f"data.wide and data.{other} are two layouts. Keep one.")
        if self.start_stop and not (self.duration and self.event and not self.event_after):
            raise ValueError(
                "With data.start_stop, name each row's start in data.time, its stop in "
                "data.duration and how it ended in data.event. Leave data.event_after out."
            )
        for name in set(self.first_visit) & set(self.time_varying):
            raise ValueError(f"{name!r} is in data.first_visit and data.time_varying. Keep one.")
        return self

    @model_validator(mode="after")
    def _check_interactions(self) -> Self:
        seen = set()
        for product in self.interactions:
            names = product.split("*")
            for name in (name for name in names if name not in self.covariates):
                advice = suggest(name, self.covariates) if self.covariates else ""
                raise ValueError(
                    f"data.interactions names {name!r}, which is not in data.covariates. Add it "
                    f"there. {advice}".strip()
                )
            if len(set(names)) < max(2, len(names)) or frozenset(names) in seen:
                raise ValueError(
                    f"data.interactions has {product!r}. List each product of different covariates "
                    "once, as in drug*sex. For a curved effect, use data.splines."
                )
            seen.add(frozenset(names))
        return self

    @model_validator(mode="after")
    def _check_illness(self) -> Self:
        if self.illness and (len(self.illness) < 2 or not self.event or self.diagnosis):
            raise ValueError(
                "data.illness needs its columns `after` and `by`, and the death in data.duration "
                "and data.event. Give those, and leave data.diagnosis out."
            )
        if self.diagnosis_value and not (self.diagnosis and self.event):
            raise ValueError(
                "data.diagnosis_value is for a diagnosis beside a death. Use data.event_value."
            )
        for key in ("causes", "event_after", "start_stop") if self.has_illness else ():
            if getattr(self, key):
                raise ValueError(
                    f"data.{key} does not work with an illness and a death. Leave it out."
                )
        return self

    @model_validator(mode="after")
    def _check_causes(self) -> Self:
        if self.causes and self.event_value:
            raise ValueError("data.causes takes the place of data.event_value. Keep one.")
        if self.causes and self.diagnosis:
            raise ValueError(
                "data.causes cannot go with data.diagnosis. Give each subject's time and cause in "
                "the columns data.duration and data.event."
            )
        return self

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        if self.event_after and not self.duration:
            raise ValueError(
                "data.event_after goes with data.duration. With data.diagnosis, "
                "set data.interval_censored: true instead."
            )
        if self.interval_censored and not (self.diagnosis or self.event_after):
            raise ValueError(
                "data.interval_censored takes the intervals from data.diagnosis. Name that column, "
                "or name one with the last event-free time in data.event_after."
            )
        return self

    @model_validator(mode="after")
    def _check_states(self) -> Self:
        if len(set(self.states)) < len(self.states):
            raise ValueError("data.states lists a state twice. List each once.")
        for state, targets in self.allowed_transitions.items():
            if state in targets:
                raise ValueError(
                    f"data.allowed_transitions leads from {state!r} to itself. For an event that "
                    "repeats, use data.recurrences."
                )
        return self

    @model_validator(mode="after")
    def _check_time_varying(self) -> Self:
        for key in ("strata", "origin", "entry"):
            if (name := getattr(self, key)) in self.time_varying:
                raise ValueError(
                    f"data.time_varying names {name!r}, which is data.{key} and so has one value a "
                    "subject. Take it out of data.time_varying."
                )
        for name in self.time_varying:
            if name not in self.covariates:
                raise ValueError(
                    f"data.time_varying names {name!r}, which is not a covariate. List it in "
                    "data.covariates too."
                    + (f" {suggest(name, self.covariates)}" if self.covariates else "")
                )
        return self

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        covariates = self.covariates + self.visit_covariates
        numeric = [name for name in covariates if name not in self.categorical + self.groups]
        fixed = [name for name in self.covariates if name not in self.time_varying]
        once = self.baseline_columns + _given(self.entry, self.origin)
        times = self.clock_columns + [
            self.columns_of_episodes(key)[end]
            for key in EPISODE_COLUMNS
            for end in ("start", "stop")
        ]
        coded = self.missing_values if isinstance(self.missing_values, dict) else {}
        for key, names, choices, kind in (
            ("categorical", self.categorical, covariates + _given(self.strata), "a covariate"),
            ("groups", self.groups, fixed, "a covariate with one value a subject"),
            (
                "transforms",
                self.transforms,
                self.outcomes + numeric,
                "an outcome or a numeric covariate",
            ),
            ("levels", self.levels, self.outcomes + covariates, "an outcome or a covariate"),
            (
                "splines",
                self.splines,
                [x for x in numeric if x in self.covariates],
                "a numeric covariate",
            ),
            ("first_visit", self.first_visit, once, "a covariate, the strata, entry or origin"),
            ("bounds", self.bounds, self.outcomes, "an outcome"),
            ("study_days", self.study_days, times, "a column of times"),
            ("missing_values", coded, self.columns[1:] + self.outcomes, "a data column in use"),
        ):
            for name in names:
                if name not in choices:
                    advice = suggest(name, choices) if choices else "Add it to data.covariates."
                    raise ValueError(f"data.{key} names {name!r}, which is not {kind}. {advice}")
        return self

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for name, levels in self.levels.items():
            if len(set(levels)) < len(levels):
                raise ValueError(f"data.levels lists a level of {name!r} twice. List each once.")
            for key in ("transforms", "bounds", "splines"):
                if name in getattr(self, key):
                    raise ValueError(f"{name!r} has levels, so take it out of data.{key}.")
        for name, (low, high) in self.bounds.items():
            if (low is None and high is None) or not (low is None or high is None or low < high):
                raise ValueError(
                    f"data.bounds gives {name!r} no range. Write [floor, ceiling], with the floor "
                    "below the ceiling, and null for one that it does not have."
                )
        return self


class DataOptions(Layout, Source):
    """Where the data are, and what their columns mean."""

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.path and self.dataset:
            raise ValueError("data.path and data.dataset are both given. Keep one.")
        return self


def resolved(paths: Any, folder: Path) -> Any:
    """A path, or a list or mapping of them, looked up from `folder`. None stays as it is."""
    if isinstance(paths, list):
        return [resolved(path, folder) for path in paths]
    if isinstance(paths, dict):
        return {key: resolved(path, folder) for key, path in paths.items()}
    return paths and (folder / Path(str(paths)).expanduser()).resolve()


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name]
