"""From a request to a patient's history, or else to the fields that are at fault."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BaseModel, Field, FiniteFloat

from torchfjm.data.cells.labels import position_of
from torchfjm.data.events.steps import AT_RISK, Steps
from torchfjm.data.history import History, read_history
from torchfjm.data.options import table_and_column
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.serve.form import CLEAR, FOUND, TIME, Form, number_of, text_of

MOST_VISITS, MOST_TIMES, MOST_FORECASTS, MOST_HORIZONS = 500, 200, 400, 4
ENTRY = "(entry)"
PLAIN: dict[str, Any] = {
    **dict.fromkeys(["origin", "time_unit", "recorded_unit", "outcome_name", "outcome_value"]),
    **dict.fromkeys(["duration", "event", "diagnosis", "event_after", "decimal", "weights"]),
    **dict.fromkeys(["wide", "start_stop", "interval_censored", "recurrent"], False),
    **{x: [] for x in ("study_days", "first_visit", "missing_values", "diagnosis_value")},
    "visit_times": {},
    "state_names": [],
}
"""The layout of what the page holds, whatever that of the training data was."""
Cell = Annotated[str, Field(max_length=200)]
Place = tuple[str | int, ...]
Rows = Annotated[list[dict[str, Any]], Field(max_length=MOST_VISITS)]


class ForecastRequest(BaseModel):
    """The body of `POST /forecast`, whose rows are as the training data's were."""

    visits: Annotated[Rows, Field(min_length=1)]
    landmark: FiniteFloat | None = None
    times: list[FiniteFloat] = Field(min_length=1, max_length=MOST_TIMES)
    transitions: Rows | None = None
    recurrences: Rows | None = None


class PageRequest(BaseModel):
    """What the page holds, as it was typed."""

    patient: dict[str, Cell]
    visits: list[dict[str, Cell]] = Field(max_length=MOST_VISITS)
    events: list[dict[str, Cell]] = Field(default=[], max_length=MOST_VISITS)
    state: Cell = ""
    landmark: Cell = ""
    horizons: Cell


class Note(NamedTuple):
    place: Place
    text: str


class RefusalError(Exception):
    def __init__(self, *notes: Note) -> None:
        super().__init__()
        self.notes = notes


def read_request(form: Form, request: ForecastRequest) -> History:
    """The model's own reader decides. Only then are the cells searched for what it refused."""
    schema, rows = form.schema, dict(enumerate(request.visits))
    if schema.time in {x for row in rows.values() for x in row} or not schema.wide:
        for at in (at for at, row in rows.items() if not text_of(row.get(schema.time))):
            raise RefusalError(Note(("visits", at, schema.time), "Every visit needs its time."))
    if form.is_plain and request.landmark is not None:
        end = request.landmark + 1e-6 * np.ptp(form.model.grid(2)) + schema.time_tolerance
        times = {at: number_of(text_of(row.get(schema.time))) for at, row in rows.items()}
        rows = {at: row for at, row in rows.items() if not times[at] > end} or rows
    unused = {schema.duration, schema.event, schema.event_after, schema.weights}
    wanted = {x for x in schema.columns if x not in unused} | {*schema.baseline_columns}
    rows = {
        at: {x: y for x, y in row.items() if schema.wide or x in wanted} for at, row in rows.items()
    }
    numeric = {x.name for x in (*form.visit, *form.patient) if x.range} | {schema.time}
    for at, row in rows.items():
        for name, cell in row.items():
            if isinstance(cell, list | dict) or (isinstance(cell, bool) and name in numeric):
                raise RefusalError(Note(("visits", at, name), "Give a number, a text or null."))
    ids = [row[schema.id] for row in rows.values() if schema.id in row]
    if len(set(map(str, ids))) * len(request.times) > MOST_FORECASTS:
        raise RefusalError(
            Note(
                ("times",),
                f"A request may ask for {MOST_FORECASTS} forecasts, over all its patients.",
            )
        )
    tables = {
        key: pd.DataFrame([{schema.id: next(iter(ids), 1)} | x for x in given])
        for key in ("transitions", "recurrences")
        if (given := getattr(request, key))
    }
    frame = pd.DataFrame(list(rows.values()), index=list(rows))
    frame = frame if ids else frame.assign(**{schema.id: 1})
    lacking = (
        [] if schema.wide or schema.outcome_name else [x for x in schema.outcomes if x not in frame]
    )
    if len(lacking) < len(schema.outcomes):  # a marker that was never measured
        frame = frame.assign(**dict.fromkeys(lacking, np.nan))
    try:
        return _read(schema, frame, **tables)
    except InputError as error:
        fields = [
            x._replace(name=schema.time) if x.name == TIME else x
            for x in form.visit[not form.is_plain :]
        ]
        notes = [
            Note(("visits", at, field.name), problem)
            for at, row in rows.items()
            for field in (*fields, *form.patient)
            if text_of(cell := row.get(field.name)) and (problem := form.problem(field, cell))
        ]
        named = [x for x in schema.columns if repr(x) in str(error)][:1]
        table = next(
            (x for x in tables if x[:-1] in str(error) or "has a row" in str(error)), "visits"
        )
        raise RefusalError(*notes or [Note((table, *named), str(error))]) from None


class Entry(NamedTuple):
    """A patient from the page."""

    history: History
    landmark: float
    horizons: list[float]
    doubts: list[Note]


def read_page(form: Form, request: PageRequest) -> Entry:
    """Blank rows are passed over. A note's place counts them, so that it finds its field."""
    rows = {at: row for at, row in enumerate(request.visits) if any(map(text_of, row.values()))}
    cells: list[tuple[Place, Any, str | None]]
    cells = [(("patient", x.name), x, request.patient.get(x.name)) for x in form.patient]
    cells += [
        (("visits", at, x.name), x, row.get(x.name)) for at, row in rows.items() for x in form.visit
    ]
    notes = [Note(place, x) for place, field, cell in cells if (x := form.problem(field, cell))]
    doubts = [Note(place, x) for place, field, cell in cells if (x := form.doubt(field, cell))]
    horizons = sorted(
        {number_of(x) for x in request.horizons.replace(";", " ").replace(", ", " ").split()}
    )
    if not 0 < len(horizons) <= MOST_HORIZONS or not all(
        0 < x < 10 * np.ptp(form.model.grid(2)) for x in horizons
    ):
        notes.append(
            Note(
                ("horizons",),
                f"Give up to {MOST_HORIZONS} lengths of time above 0, with spaces between.",
            )
        )
    if math.isnan(landmark := number_of(request.landmark.strip())) and request.landmark.strip():
        notes.append(Note(("landmark",), "This is not a number."))
    if not rows:
        notes.append(Note(("visits", 0, TIME), "Enter at least one visit."))
    steps = list(_steps(form.schema, request, notes))
    if notes:
        raise RefusalError(*notes)

    schema, by_name = form.schema, {x.name: x for x in (*form.patient, *form.visit)}
    frame = pd.DataFrame(
        [
            {x.name: request.patient.get(x.name) for x in form.patient}
            | {x.name: row.get(x.name) for x in form.visit}
            for row in rows.values()
        ]
    )
    for name, field in by_name.items():
        frame[name] = [_plain(text_of(x), field.choices) for x in frame[name]]
    first, last = frame[TIME].min(), frame[TIME].max()
    if schema.has_illness and frame[[CLEAR, FOUND]].isna().all(axis=None):
        frame[CLEAR] = last
    layout = PLAIN | {"time": TIME, "entry": schema.entry and ENTRY}
    if schema.has_illness:
        layout |= {
            "illness": {"after": CLEAR, "by": FOUND},
            "duration": "(end)",
            "event": "(event)",
        }
    try:
        history = _read(
            schema.model_copy(update=layout), frame.assign(**{schema.id: 1, ENTRY: first})
        )
    except InputError as error:
        named = [x for x in by_name if repr(x) in str(error) or f"({x})" in str(error)]
        place = next((place for place, field, _ in cells if field.name in named), ("visits",))
        text = str(error).replace(f" ({CLEAR})", "").replace(f" ({FOUND})", "")
        raise RefusalError(Note(place, text.replace("Subject 1", "This patient"))) from None
    if steps:
        since = first * bool(schema.entry)
        merged = Steps.merged(*((np.zeros(1, np.int64), *x, max(x[0], since)) for x in steps))
        history = replace(history, steps=merged)
    times = [last, *frame.filter([CLEAR, FOUND]).max().dropna(), *(time for time, *_ in steps)]
    if math.isnan(landmark):
        landmark = float(max(times))
    elif landmark < first:
        raise RefusalError(Note(("landmark",), f"This is before the first visit, at {first:g}."))
    return Entry(replace(history, schema=form.model.schema), landmark, horizons, doubts)


def _plain(text: str, choices: Sequence[str]) -> Any:
    if choices and text:
        return text if (at := position_of(text, choices)) is None else choices[at]
    return value if not math.isnan(value := number_of(text)) or not text else text


def _steps(
    schema: Schema, request: PageRequest, notes: list[Note]
) -> Iterator[tuple[float, int, int]]:
    """The time, the cause and the next state of each. Any fault is added to the `notes`."""
    if not schema.episodes_key:
        return
    names, events = schema.state_names, dict(enumerate(request.events))
    state = names.index(request.state) if request.state in names else AT_RISK
    yield -math.inf, 0, state
    times = {at: number_of(x.get(TIME, "").strip()) for at, x in events.items() if any(x.values())}
    notes += [
        Note(("events", at, TIME), "Give the time, as a number.")
        for at, x in times.items()
        if math.isnan(x)
    ]
    for at in sorted(times, key=times.__getitem__):
        if schema.recurrent:
            yield times[at], schema.n_causes, state
            continue
        target = names.index(x) if (x := events[at].get("state")) in names else -1
        if (state, target) not in schema.transition_pairs:
            notes.append(
                Note(("events", at, "state"), f"Choose a state that can follow {names[state]}.")
            )
            return
        yield times[at], 1 + schema.transition_pairs.index((state, target)), (state := target)


def _read(schema: Schema, frame: pd.DataFrame, **tables: pd.DataFrame) -> History:
    """A name such as `subjects.AGE` is read from a table of that kind, so one is made for it."""
    by_table: dict[str, dict[str, str]] = {}
    for name in frame:
        table, column = table_and_column(str(name))
        by_table.setdefault(table, {})[str(name)] = column
    for table in by_table.keys() & {"subjects", "baseline"}:
        own = frame[[schema.id, *by_table[table]]].groupby(schema.id, as_index=False).first()
        tables[table], frame = (
            own.rename(columns=by_table[table]),
            frame.drop(columns=list(by_table[table])),
        )
    return read_history(schema, frame.rename(columns=by_table.get("visits", {})), **tables)
