"""What was understood from the user's tables, in words."""

import json
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchfjm.data.formats.display import Display, Grid
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import recorded

WIDTH = 96


def overview(cohort: Any) -> str:
    """See `Cohort.summary`."""
    _, doubts, facts, tables = display_of(cohort)
    blocks = [wrap(f"WARNING: {doubt}") for doubt in doubts]
    blocks.append("\n".join(wrap(f"{name:<10}{text}", 10) for name, text in facts))
    return "\n\n".join(blocks + [_table(grid.rows) for grid in tables.values()])


def display_of(cohort: Any) -> Display:
    """The parts of the summary, which a notebook shows too."""
    schema, visits = cohort.schema, np.bincount(cohort.subject, minlength=cohort.n_subjects)
    by_cause = ", ".join(f"{name} {count:,}" for name, count in cohort.events_by_cause.items())
    events = f"{cohort.n_events:,}" + f" ({by_cause})" * bool(schema.cause_names)
    facts = [
        ("Subjects", f"{cohort.n_subjects:,}"),
        ("Events", events if schema.has_event else "none is named"),
        ("Event", event_coding(schema, cohort.event_values)),
        ("Visits", f"{cohort.n_visits:,}; for each subject {_spread(visits)}"),
        ("Times", f"{_spread(cohort.time)} ({schema.time_label})"),
        ("Entry", "" if cohort.entry is None else _spread(cohort.entry)),
        ("Follow-up", f"ends at {_spread(cohort.duration)}" * schema.has_event),
        ("Strata", ", ".join(schema.stratum_names)),
        ("Weights", "" if cohort.weights is None else _spread(cohort.weights)),
        ("By visit", ", ".join(schema.visit_covariates)),
        *(("Terms", text) for text in term_notes(schema)),
        *(("Rule", str(exclusion)) for exclusion in cohort.exclusions),
    ]
    outcomes = [["outcome", "measured", "missing", "values"]]
    for name, column in zip(schema.outcomes, cohort.values.T, strict=True):
        seen = column[~np.isnan(column)]
        missing = f"{1 - len(seen) / max(len(column), 1):.1%}"
        outcomes.append([name, f"{len(seen):,}", missing, _values(schema, name, seen)])
    covariates = [["covariate", "values"]]
    for name in schema.covariates:
        columns = cohort.covariates[:, [schema.terms.index(x) for x in schema.terms_of(name)]]
        level = columns @ np.arange(1, 1 + columns.shape[1])
        values = _values(schema, name, level if name in schema.levels else columns[:, 0])
        if name in schema.groups:
            values = f"{len(np.unique(level))} centres"
        covariates.append([name, values + ", at the start" * (name in schema.time_varying)])
    tables = {"Outcomes": Grid(outcomes, [False, True, True, False])}
    tables |= {"Covariates": Grid(covariates, [False, False])} if schema.covariates else {}
    return Display("Cohort", cohort.doubts, [(name, text) for name, text in facts if text], tables)


def event_coding(schema: Schema, values: Mapping[str, Mapping[str, int]]) -> str:
    """Which values were taken as the event and which as censoring, from `Cohort.event_values`."""
    if not values:
        return ""
    event, censored = (
        ", ".join(f"{label} ({count:,})" for label, count in values[key].items()) or "nothing"
        for key in ("event", "censored")
    )
    return f"{schema.event or schema.diagnosis}: the event is {event}; censoring is {censored}"


def term_notes(schema: Schema) -> Iterator[str]:
    """What a reader must know to interpret the covariates' coefficients."""
    for name, order in schema.file_orders.items():
        yield (
            f"{name} is compared with {schema.levels[name][0]}, which sorts first. For the file's "
            f"own order, set data.levels: {{{name}: {json.dumps(order, ensure_ascii=False)}}}"
        )
    for name, knots in schema.knots.items():
        yield (
            f"{name} is a natural spline with knots at {', '.join(f'{x:g}' for x in knots)}. Its "
            "terms have no meaning one by one, so read its curve in the report"
        )
    if schema.interactions:
        yield (
            f"with {', '.join(schema.interactions)}, a covariate's own term is its effect where "
            "its partners are 0 or at their first level"
        )


def wrap(text: str, indent: int = 2) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _spread(values: np.ndarray) -> str:
    if not len(values):
        return "none"
    low, middle, high = (f"{x:.5g}" for x in np.quantile(values, [0, 0.5, 1]))
    return f"{low} to {high}, median {middle}"


def _values(schema: Schema, name: str, values: np.ndarray) -> str:
    if levels := schema.levels.get(name):
        counts = np.bincount(values.astype(int), minlength=len(levels))
        return ", ".join(f"{level} ({n:,})" for level, n in zip(levels, counts, strict=True))
    if name in schema.transforms:
        return (
            f"{_spread(recorded(values, name, schema))}, before its {schema.transform_name(name)}"
        )
    return _spread(values)


def _table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
