"""The data that a model is fitted to."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np
import pyarrow as pa

from torchfjm.data.arrays import Floats, Indices, Mask
from torchfjm.data.covariates.by_visit import read_visit_covariates
from torchfjm.data.covariates.changes import episodes
from torchfjm.data.covariates.columns import (
    Covariate,
    file_orders,
    find_levels,
    knots_of,
    read_covariates,
)
from torchfjm.data.covariates.design import find_centres, read_weights
from torchfjm.data.covariates.varying import Span
from torchfjm.data.events.course import read_course
from torchfjm.data.events.design import check_design
from torchfjm.data.events.follow_up import (
    FollowUp,
    doubt_diagnosis,
    drop_unfollowed,
    misspelt_events,
    read_follow_up,
    with_implied_entry,
)
from torchfjm.data.events.illness import DEAD
from torchfjm.data.events.statuses import doubt_censoring_flag, read_statuses
from torchfjm.data.events.steps import AT_RISK, Spells
from torchfjm.data.formats.display import to_html
from torchfjm.data.formats.files import Data
from torchfjm.data.gate.clocks import doubt_study_days, doubt_two_clocks
from torchfjm.data.gate.codes import doubt_labelled_codes
from torchfjm.data.gate.fittable import (
    check_covariates,
    check_events,
    check_outcomes,
    check_risk_sets,
    check_strata,
    without_groups,
)
from torchfjm.data.gate.screen import screen_new, screen_training
from torchfjm.data.key_help import with_key_help
from torchfjm.data.keywords import FileKeywords, FrameKeywords
from torchfjm.data.layouts.start_stop import doubt_filtered_periods
from torchfjm.data.options import DataOptions, Layout, Source
from torchfjm.data.overview import display_of, overview
from torchfjm.data.panel import BY_SUBJECT, Panel
from torchfjm.data.reading.clock import Clock
from torchfjm.data.reading.exclusions import describe, warn_of
from torchfjm.data.reading.outcomes import OutcomeCells
from torchfjm.data.reading.records import Records, read_records
from torchfjm.data.reading.tables import Tables
from torchfjm.data.reading.visits import read_visits
from torchfjm.data.schema import Schema
from torchfjm.datasets import load_pbc
from torchfjm.errors import DataWarning, InputError
from torchfjm.times import after, by

MOST_VALUES = 20
File = str | PathLike[str]


class Events(NamedTuple):
    """Every field is (event)."""

    subject: Indices
    time: Floats
    cause: Indices


@dataclass(frozen=True, eq=False, repr=False)
class Cohort(Panel):
    """Subjects with their covariates, their visits, and a time to an event or to censoring.

    Make one with `from_frame` or `from_file`. It never changes, and its subjects are sorted by id.
    `print(cohort.summary())` says what was understood from the data, and so does a notebook.

    Attributes:
        ids: Each subject's id. The arrays by subject are in this order.
        covariates: The terms of the hazard (subject, term), in the order of `schema.terms`.
        stratum: Each subject's position in `schema.stratum_names`, or None without strata.
        duration: Each subject's time of the event or of censoring.
        cause: For each subject, 0 for censoring, or else the cause of the event, counted from 1.
        entry: Each subject's time of entry, or None without delayed entry.
        subject: For each visit, the position of its subject in `ids`.
        time: The time of each visit.
        values: The measurements (visit, outcome) after any transform, with NaN for a missing one.
        schema: The roles, transforms and levels of the columns.
        exclusions: The rows that were left out or merged, each with its `reason`, `rule` and `ids`.

    Examples:
        >>> cohort
        Cohort(312 subjects, 140 events, 1945 visits, outcomes=['log(bili)', 'albumin'], ...)
        >>> cohort.values.shape
        (1945, 2)
    """

    duration: Floats = field(metadata=BY_SUBJECT)
    """(subject) The time of the event or of censoring, on the visits' clock."""
    cause: Indices = field(metadata=BY_SUBJECT)
    """(subject) 0 if censored, and otherwise the cause of the event, counted from 1.

    Transitions and recurrences are in `steps` instead."""
    entry: Floats | None = field(metadata=BY_SUBJECT)
    """(subject) The time of entry, before the duration. None without delayed entry."""
    event_after: Floats | None = field(default=None, kw_only=True, metadata=BY_SUBJECT)
    """(subject) The last time known to be event-free. None without interval censoring."""
    weights: Floats | None = field(default=None, kw_only=True, metadata=BY_SUBJECT)
    """(subject) The sampling weights, whose mean was 1 when they were read. None without any."""
    status: Indices | None = field(default=None, kw_only=True, metadata=BY_SUBJECT)
    """(subject) What the event's column said, as a position in `status_labels`."""
    status_labels: tuple[str, ...] = field(default=(), kw_only=True)
    doubts: tuple[str, ...] = ()
    """Warnings from reading the data, which a fit or an evaluation passes on."""
    rounded: bool = False
    """Whether times that differed only by rounding were given one value, which changes `digest`."""

    @classmethod
    @with_key_help(Layout, Source)
    def from_frame(
        cls,
        visits: Data | Sequence[Data] | Mapping[str, Data],
        *,
        id: str,
        time: str,
        outcomes: Sequence[str],
        duration: str | None = None,
        event: str | None = None,
        covariates: Sequence[str] | None = (),
        subjects: Data | None = None,
        transitions: Data | None = None,
        recurrences: Data | None = None,
        baseline: Data | None = None,
        **keys: Unpack[FrameKeywords],
    ) -> Self:
        """Make a cohort from a frame, which by default has one row a visit.

        Every table may be a frame of pandas, polars or Arrow, or the path of a file.

        Args:
            visits: The table of visits. It may be a list of tables, whose rows are stacked, or a
                dictionary with a table for each outcome.
            **keys: The other keys of a config's `data` section.

        Returns:
            The cohort. Any rows that were left out are counted in its `exclusions`, and in a
            `DataWarning`.

        Raises:
            InputError: If a key or a column is unknown, a cell cannot be read, or no model could be
                fitted to these subjects.

        Examples:
            >>> torchfjm.Cohort.from_frame(
            ...     visits,
            ...     id="id",
            ...     time="year",
            ...     outcomes=["bili"],
            ...     transforms={"bili": "log"},
            ...     duration="followup",
            ...     event="ending",
            ...     causes=["death", "transplant"],
            ...     covariates=["sex"],
            ... )
            Cohort(312 subjects, 169 events, 1945 visits, outcomes=['log(bili)'], terms=['sex_m'])
        """
        if TYPE_CHECKING:  # jedi ignores Unpack, but completes the keys of a call that gets them
            _ = Layout(**keys), Source(path=None, dataset=None, **keys)  # type: ignore[arg-type, misc]
        named = {"id": id, "time": time, "outcomes": outcomes, "covariates": covariates}
        options = DataOptions.parse({**keys, **named, "duration": duration, "event": event}, "data")
        if options.path or options.dataset:
            raise InputError("The frame takes the place of path and dataset. Leave those out.")
        return cls._read(options, Tables(visits, subjects, transitions, recurrences, baseline))

    @classmethod
    @with_key_help(Layout, Source)
    def from_file(
        cls,
        path: File | Sequence[File] | Mapping[str, File],
        *,
        subjects: Data | None = None,
        transitions: Data | None = None,
        recurrences: Data | None = None,
        baseline: Data | None = None,
        **keys: Unpack[FileKeywords],
    ) -> Self:
        """Make a cohort from a file, or from several.

        Every table but the visits may also be a frame.

        Args:
            **keys: The other keys of a config's `data` section, of which `id`, `time` and
                `outcomes` are required.

        Returns:
            The cohort, as from `from_frame`.

        Raises:
            InputError: If a file cannot be read, or for the reasons that `from_frame` gives.

        Examples:
            >>> visits.to_csv("visits.csv", index=False)
            >>> torchfjm.Cohort.from_file("visits.csv", id="id", time="year", outcomes=["albumin"])
            Cohort(312 subjects, 0 events, 1945 visits, outcomes=['albumin'], terms=[])
        """
        if TYPE_CHECKING:  # for jedi, as in `from_frame`
            _ = Layout(**keys), Source(dataset=None, **keys)  # type: ignore[arg-type, misc]
        return cls._read(
            DataOptions.parse({**keys, "path": path}, "data"),
            Tables(path, subjects, transitions, recurrences, baseline),
        )

    @classmethod
    def from_options(cls, options: DataOptions) -> Self:
        """The cohort that a config's `data` block describes."""
        visits = load_pbc() if options.dataset else options.path
        if visits is None:
            raise InputError("The key 'data.path' is missing. Add it, or data.dataset: pbc.")
        return cls._read(
            options, Tables(visits, *(getattr(options, x) for x in Tables._fields[1:]))
        )

    @classmethod
    def from_schema(
        cls,
        schema: Schema,
        visits: Data,
        subjects: Data | None = None,
        *,
        transitions: Data | None = None,
        recurrences: Data | None = None,
        baseline: Data | None = None,
        **keys: Any,
    ) -> Self:
        """Read test subjects with the columns, transforms and levels of the training data.

        The cohort is not checked, since one that cannot be fitted can still be scored.

        Args:
            schema: The `schema` of the training cohort, or of a fit.
            visits: A frame or file of the test subjects' visits, with their follow-up.
            subjects: Their table with one row a subject, if the visits lack some columns.
            transitions: Their transitions, if the training data have some.
            recurrences: Their periods at risk, if the training data have recurrences.
            baseline: A further table with one row a subject, which may hold other people too.
            **keys: The keys of `from_frame` that describe these tables, such as `where`, `sheet`
                and `decimal`. Those that define the model, such as `transforms`, are refused.

        Returns:
            A cohort that the fitted model can forecast, check and score.

        Examples:
            >>> torchfjm.Cohort.from_schema(fit.schema, visits[visits.id <= 20]).n_subjects
            20
        """
        tables = Tables(visits, subjects, transitions, recurrences, baseline)
        schema.require_table(tables.episodes_key)
        return cls._read(schema.options(**keys), tables, schema)

    @property
    def event(self) -> Mask:
        """Whether each subject had an event of any cause, as a boolean array."""
        return self.cause > 0

    @property
    def onset(self) -> Floats:
        """(subject) The time of the event that ended their follow-up, or NaN."""
        return np.where(self.event, self.duration, np.nan)

    @property
    def n_events(self) -> int:
        """The number of events of every kind, including transitions and recurrences."""
        return len(self.events().time)

    @property
    def events_by_cause(self) -> dict[str, int]:
        counts = np.bincount(self.events().cause, minlength=1 + self.schema.n_causes)[1:]
        return dict(zip(self.schema.event_names, counts.tolist(), strict=True))

    @property
    def event_values(self) -> dict[str, dict[str, int]]:
        """Under `event` and `censored`: how many subjects had each value of the event's column."""
        if self.status is None or not self.status_labels:
            return {}
        found, ended = {}, self.event
        if self.schema.has_illness and self.steps:
            ended = self.steps.final_state() == DEAD
        for meaning, chosen in (("event", ended), ("censored", ~ended)):
            counts = np.bincount(self.status[chosen & (self.status >= 0)])
            order = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MOST_VALUES)]
            found[meaning] = {self.status_labels[at]: int(counts[at]) for at in order}
        return found

    @property
    def n_intervals(self) -> int:
        """The number of events that are known only to lie between two times."""
        return 0 if self.event_after is None else int((self.event_after < self.duration).sum())

    @property
    def time_in_intervals(self) -> float:
        """The total length of those intervals."""
        return 0.0 if self.event_after is None else float((self.duration - self.event_after).sum())

    @property
    def spreads(self) -> list[float]:
        """The standard deviation of each outcome, and then of the durations."""
        return [float(np.nanstd(x)) for x in (*self.values.T, self.duration)]

    @property
    def start(self) -> Floats:
        """(subject) When follow-up begins."""
        return np.zeros(self.n_subjects) if self.entry is None else self.entry

    def events(self) -> Events:
        """Every event. One within an interval is given at the interval's end."""
        parts = [(np.arange(self.n_subjects), self.duration, self.cause)]
        parts += [] if self.steps is None else [self.steps[:3]]
        subject, time, cause = map(np.concatenate, zip(*parts, strict=True))
        return Events(subject[cause > 0], time[cause > 0], cause[cause > 0])

    def common_start(self) -> float:
        """The first visit; with delayed entry, the entry up to the median with the most at risk."""
        if self.entry is None:
            return float(self.time.min())
        entries = np.quantile(self.entry, np.linspace(0, 0.5, 6), method="lower")
        return float(max(entries, key=lambda time: self.at_risk(time).sum()))

    def at_midpoints(self) -> Self:
        """With each event that lies within an interval dated at the middle of it."""
        if self.event_after is None:
            return self
        return replace(self, duration=(self.event_after + self.duration) / 2, event_after=None)

    def clear_until(self, cause: int) -> Floats | None:
        """(subject) The last time known to be free of a cause whose times are not all exact."""
        return self.last_clear if self.last_clear is not None and cause == 1 else self.event_after

    def spells(self, cause: int) -> Spells:
        """The periods at risk of one cause, which is counted from 1."""
        schema = self.schema
        if self.steps is None or (schema.recurrent and cause < schema.n_causes):
            subject, start = np.arange(self.n_subjects), self.start
            return Spells(subject, start, self.duration, self.cause == cause, start)
        state = AT_RISK if schema.recurrent else schema.transition_pairs[cause - 1][0]
        return Spells.in_state(self.steps, state, cause, self.start, self.duration)

    def at_risk(self, time: float) -> Mask:
        """Find the subjects who have entered by a time, and are still followed after it.

        Args:
            time: A time on the clock of the visits.

        Returns:
            A boolean array with an element for each subject, which `subset` takes.

        Examples:
            >>> int(cohort.at_risk(5).sum())
            202
        """
        entered = True if self.entry is None else by(self.entry, time, self.tolerance)
        return after(self.duration, time, self.tolerance) & entered

    def check(self) -> None:
        """Raise an `InputError` if no model can be fitted to these subjects."""
        if self.schema.has_event:
            check_events(self.events_by_cause, self.n_subjects, self.schema)
        check_outcomes(self.values, self.subject, self.schema)
        subject, covariates, at_risk = np.arange(self.n_subjects), self.covariates, None
        if self.changes is not None:
            at_risk = episodes(self.covariates, self.changes, self.start, self.duration)
            subject, covariates = at_risk.subject, at_risk.covariates
        schema, used = without_groups(self.schema)
        check_covariates(covariates[:, used], schema)
        if self.stratum is not None:
            had_event = np.isin(subject, self.events().subject)
            check_strata(covariates[:, used], self.stratum[subject], had_event, schema)
        if at_risk is not None and self.steps is None and schema.has_event:
            at_risk = at_risk._replace(covariates=covariates[:, used])
            ends_in_event = self.event[subject] & (at_risk.stop == self.duration[subject])
            stratum = np.zeros_like(subject) if self.stratum is None else self.stratum[subject]
            check_risk_sets(at_risk, ends_in_event, stratum, schema)

    def summary(self) -> str:
        """Say what was understood from the data, as `torchfjm check` does.

        Returns:
            Text with any warnings, the numbers of subjects, events and visits, what was left out,
            and the range of each outcome and covariate.

        Examples:
            >>> print(cohort.summary())
            Subjects  312
            Events    140
            ...
        """
        return overview(self)

    @property
    def _well_at(self) -> Floats:
        return self.start

    def _unweighted(self) -> Self:
        """Subjects who stand for the population alone, by rejection sampling with a fixed seed."""
        if self.weights is None:
            return self
        chances = np.random.default_rng(0).random(self.n_subjects) * np.quantile(self.weights, 0.99)
        return replace(self.subset(chances < self.weights), weights=None)

    def _repr_html_(self) -> str:
        return to_html(display_of(self))

    def __repr__(self) -> str:
        return (
            f"Cohort({self.n_subjects} subjects, {self.n_events} events, {self.n_visits} visits, "
            f"outcomes={self.schema.outcome_labels}, terms={self.schema.term_labels})"
        )

    @classmethod
    def _read(cls, options: DataOptions, tables: Tables, trained: Schema | None = None) -> Self:
        check_design(options, tables.episodes_key)
        records = read_records(options, tables, follow_up=True)
        clock = Clock(records)
        records.drop_subjects(clock.lacks_origin, f"missing {options.origin}")
        records = with_implied_entry(records, clock)
        follow_up = read_follow_up(records, clock)
        if followed := options.duration or options.diagnosis or tables.episodes_key:
            drop_unfollowed(records, follow_up)
        start = np.zeros(len(records.ids)) if follow_up.entry is None else follow_up.entry
        span = Span(start, follow_up.duration, follow_up.tolerance)
        covariates = read_covariates(records, trained, follow_up.time, span)
        for covariate in covariates:
            late = f"missing {covariate.name} at the start of follow-up"
            records.drop_subjects(covariate.known_too_late, late)
            records.drop_subjects(np.isnan(covariate.values), f"missing {covariate.name}")

        diagnosis = doubt_diagnosis(records, follow_up)
        if diagnosis and not trained and not follow_up.cause[records.ledger.kept].any():
            raise InputError(f"There are no events. {diagnosis}")
        clocks = diagnosis or (
            doubt_two_clocks(records, follow_up, covariates) if followed else None
        )
        doubts = [*filter(None, [clocks]), *([] if trained else doubt_censoring_flag(options))]
        doubts += [*records.doubts, *doubt_filtered_periods(records)]
        doubts += [] if trained else doubt_study_days(records, follow_up.time)
        try:
            cohort = cls._from_parts(records, follow_up, covariates, trained, clock.single)
            doubts += [*cohort.doubts, *doubt_labelled_codes(records, cohort.schema)]
            terminal = options.event or options.diagnosis
            if terminal and (problem := misspelt_events(records, follow_up.cause)):
                if not trained:
                    raise InputError(problem)
                doubts.append(f"In the test data: {problem}")  # a small file may well lack a value
            if trained:
                doubts += screen_new(cohort, trained)
            else:
                cohort.check()
                schema, found = screen_training(cohort, cohort.duration)
                cohort = replace(cohort, schema=schema)
                doubts += found
        except InputError as error:
            if not doubts:
                raise
            raise InputError(f"{error} {doubts[0]}") from None  # the doubt may be the cause
        cohort = replace(cohort, doubts=tuple(doubts))
        for doubt in doubts:
            warnings.warn(doubt, DataWarning, stacklevel=3)
        warn_of(cohort.exclusions, stacklevel=3)
        # Arrow would keep the memory of the cells, which is several times that of the cohort.
        del records, clock
        pa.default_memory_pool().release_unused()
        return cohort

    @classmethod
    def _from_parts(
        cls,
        records: Records,
        follow_up: FollowUp,
        covariates: list[Covariate],
        trained: Schema | None,
        single: bool,
    ) -> Self:
        weights = read_weights(records)
        options, kept = records.options, _still_in(records)
        time, duration, cause, entry, within, rounded, *_ = follow_up
        course = read_course(records, follow_up, trained)
        cells = OutcomeCells(records, trained)
        measured = read_visits(records, cells, time, duration, within, complete=not trained)
        by_visit = read_visit_covariates(records, trained, time, measured, within)
        if (schema := trained) is None:
            in_use = [each.take(kept) for each in covariates]
            levels = find_levels(in_use + by_visit, options)
            centres = find_centres(in_use, levels, options)
            levels = {name: x for name, x in levels.items() if name not in centres}
            schema = Schema.from_options(
                options,
                levels | cells.levels,
                within if single else 0.0,
                value_labels=cells.value_labels,
                groups=list(centres),
                centres=centres,
                knots=knots_of(in_use, options),
                file_orders=file_orders(records, levels),
                **course.traits,
                **measured.traits(options, int(kept.sum())),
            )
        labels, status = read_statuses(records, time, cause)
        cohort = cls._assemble(
            records,
            schema,
            covariates,
            measured,
            by_visit,
            within,
            course.steps,
            event_after=course.event_after,
            duration=duration,
            last_clear=course.last_clear,
            cause=cause * (not options.has_illness),
            entry=entry,
            status=status,
            weights=None if weights is None else weights / weights[kept].mean(),
        )
        # A cohort's covariates are from baseline, so a subject's first row holds from the start.
        first = np.full(len(kept), np.inf)
        np.fmin.at(first, records.visits.subject, time)
        late = after(cohort.known_since, first[kept], within)
        since = np.where(late, cohort.known_since, -np.inf)
        return replace(
            cohort, known_since=since, rounded=rounded, doubts=course.doubts, status_labels=labels
        )


def _still_in(records: Records) -> Mask:
    if not records.ledger.kept.any():
        raise InputError(
            f"No subject is left: {describe(records.ledger.exclusions)}. "
            "Check these columns, and the keys that name them."
        )
    return records.ledger.kept
