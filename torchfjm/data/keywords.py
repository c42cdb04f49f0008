"""The types that the `data` keys may have in Python, for editors and type checkers.

They are wider than the fields of `DataOptions`, which hold a value after its shorthands have been
expanded. Each key's default and help are there, and a test holds the two together.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, Required, TypedDict

from torchfjm.data.options import Transform, Unit

Names = Collection[str] | None
Values = float | str | Collection[float | str]


class FrameKeywords(TypedDict, total=False):
    """Those that `Cohort.from_frame` does not name in its signature."""

    value_column: str | None
    sheet: str | None
    subjects_sheet: str | None
    baseline_sheet: str | None
    episodes_sheet: str | None
    decimal: Literal[".", ","] | None
    where: Mapping[str, float | str | Collection[float | str | None] | None]
    diagnosis: str | None
    diagnosis_value: Values | None
    illness: Mapping[Literal["after", "by"], str]
    event_value: Values | None
    causes: Values | None
    event_after: str | None
    interval_censored: bool
    states: Values | None
    allowed_transitions: Mapping[str, Values]
    episode_columns: Mapping[Literal["from", "to", "start", "stop", "status"], str]
    entry: str | None
    strata: str | None
    visit_covariates: Names
    groups: Names
    weights: str | None
    time_varying: Names
    first_visit: Names
    splines: Mapping[str, int | Sequence[float]]
    interactions: Collection[str | Sequence[str]] | None
    categorical: Names
    levels: Mapping[str, Values]
    bounds: Mapping[str, Sequence[float | None]]
    transforms: Mapping[str, Transform]
    missing_values: Values | Mapping[str, Values] | None
    outcome_name: str | None
    outcome_value: str | None
    wide: bool | str
    start_stop: bool
    visit_times: Mapping[str, float | None]
    origin: str | None
    time_unit: Unit | None
    recorded_unit: Unit | None
    study_days: Names
    date_order: Literal["dmy", "mdy"] | None
    encoding: str | None


class FileKeywords(FrameKeywords, total=False):
    """Those of `Cohort.from_file`."""

    id: Required[str]
    time: Required[str]
    outcomes: Required[Collection[str]]
    duration: str | None
    event: str | None
    covariates: Names
