"""A first guess at the roles of a file's columns, for the user to check."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfjm.data.cells.dates import holds_dates
from torchfjm.data.cells.labels import FALSE, TRUE, listing
from torchfjm.data.cells.numbers import SIGN, decimal_mark, to_numbers
from torchfjm.data.events.statuses import is_named_like_censoring
from torchfjm.data.formats.files import read_table
from torchfjm.data.formats.header import Request, loose
from torchfjm.data.formats.table import Table
from torchfjm.errors import InputError

MOST_OUTCOMES, MOST_COVARIATES, MOST_LEVELS = 5, 6, 8
# In order of preference. Each must match a whole word, or words, of a heading.
_NAMES = {
    "id": ["usubjid|subjid|rid|ptid|patid|eid", "id", "subject|patient|participant|person|pid"],
    "time": [
        "t?start|time0",
        "ady|obstime|time|t|years?|months?|weeks?|days?",
        "age",
        "adt|examdate|date",
        "viscode|a?visitn?|visitnum|wave",
    ],
    "duration": [
        "t?stop|time1",
        "fu|fu(time|days|months|years|yrs)|followup|follow_up|duration|tte|survtime|surv|os|eventtime|exit|end",
        r"\w*time|years?|months?|days?|date",
    ],
    "event": [
        "event|ev|death|dead|died|dem|dementia|fail|failure|failed",
        "cnsr|cens|censor|censored|alive|survived",
        r"status\d?|outcome|ending|delta",
    ],
    "origin": [r"trtsdt|randdt|startdt|start|origin|enroll?\w*|entry|baseline|bl|rand\w*|init"],
    "diagnosis": ["dx|diagnosis|diag"],
    "outcome_name": ["paramcd|lbtestcd|testcd", "param|test|marker|biomarker|variable|analyte"],
    "outcome_value": ["aval|lbstresn", "value|result"],
}
_EVENT_WORDS = r"dead|died|death|deceased|event|dement\w*|ad|fail\w*|relapse\w*|progress\w*"
_EVENT_FREE = "alive|survived|free"


class Guess(NamedTuple):
    keys: dict[str, Any]
    """The keys of a config's `data` block. A required key that could not be guessed is None."""
    notes: dict[str, str]
    """By key: what else the user might choose, or must know."""


class _Column(NamedTuple):
    name: str
    labels: pd.Categorical
    numbers: np.ndarray | None
    """The cells as numbers, or None if the column holds text or dates."""
    is_date: bool


def guess_layout(path: Path, sheet: str | None = None) -> Guess:
    """Guess the columns' roles from their headings, and from which change within a subject."""
    table = read_table(path, Request([], sheet=sheet, sheet_key="--sheet", also=bool), "visits")
    if not len(table):
        raise InputError(f"{table.name} has no rows. Check the export.")
    guesser = _Guesser(table)
    guesser.find_visits()
    guesser.find_follow_up()
    guesser.find_clock()
    guesser.find_outcomes()
    guesser.find_covariates()
    return Guess(({"sheet": sheet} if sheet else {}) | guesser.keys, guesser.notes)


class _Guesser:
    """Guesses one role at a time. `free` lists the columns that have no role yet."""

    def __init__(self, table: Table) -> None:
        columns = (_describe(table, str(name)) for name in table.frame)
        self.columns = {x.name: x for x in columns if len(x.labels.categories)}
        self.free, self.keys, self.notes = list(self.columns), dict[str, Any](), dict[str, str]()
        numbering = [x for x in self.free if re.fullmatch(r"rownames|unnamed.*|x", loose(x))]
        self.free = [x for x in self.free if x not in numbering] or self.free
        repeating = (x for x in self.free if 1 < self._n_values(x) < len(table))
        name = self._named("id", self.free) or next(repeating, self.free[0])
        self.subject = self.columns[name].labels.codes
        self._take("id", name)
        self.varying = [x for x in self.free if self._share_that_change(x) > 0]

    def find_visits(self) -> None:
        stems = Counter(stem for x in self.free if (stem := _stem(x)))
        if not self.varying and (wide := [stem for stem, count in stems.items() if count > 1]):
            time = next((x for x in wide if self._is_named("time", x)), "visit")
            self.keys |= {"time": time, "wide": True, "outcomes": [x for x in wide if x != time]}
            self._map_labels(
                x[len(_stem(x)) :].lstrip("_. ") for x in self.free if _stem(x) in wide
            )
            self.free = [x for x in self.free if _stem(x) not in wide]
            return
        rising = [x for x in self.varying if self._rises(x)]
        found = self._named("time", rising) or self._named("time", self.varying)
        self._take("time", found or next(iter(rising), None))
        self.notes["time"] = _others(
            [x for x in rising if x in self.free and self._is_named("time", x)]
        )
        if found and not self._is_time(found):
            self._map_labels(self.columns[found].labels.categories)

    def find_follow_up(self) -> None:
        start = loose(self.keys["time"] or "")
        stop = re.sub("start", "stop", start) if "start" in start else None
        stop = next((x for x in self.varying if loose(x) == stop), None)
        pool = [x for x in self.free if stop or x not in self.varying]
        few = [x for x in pool if 1 < self._n_values(x) <= MOST_LEVELS]
        binary = [x for x in few if self._is_binary(x)]
        event = self._named("event", binary) or self._named("event", few)
        diagnosis = self._named("diagnosis", [x for x in self.varying if x in self.free])
        if event is None and diagnosis:
            self._take("diagnosis", diagnosis)
        elif event:
            times = [x for x in pool if x != event and self._is_time(x) and not self._is_binary(x)]
            gaps = {x: self._gap_after_visits(x) for x in times}
            covering = sorted((x for x in times if gaps[x] < np.inf), key=gaps.__getitem__)
            duration = stop or self._named("duration", covering) or self._named("duration", times)
            self._take("duration", duration or next(iter(covering), None))
            self._take("event", event)
            self.notes["duration"] = _others([x for x in covering if x in self.free])
            self.keys |= {"start_stop": True} if stop else {}
        else:
            self.keys |= {"duration": None, "event": None}
            self.notes["event"] = "none was found, so the markers are modelled alone"
        if name := event or diagnosis:
            self._find_event_value(name)

    def find_clock(self) -> None:
        time = self.columns.get(self.keys["time"])
        if time is None:
            return
        is_age = "age" in loose(time.name).split("_")
        if time.is_date or is_age:
            pool = [x for x in self.free if x not in self.varying and self._is_time(x)]
            pool = [x for x in pool if self.columns[x].is_date == time.is_date]
            pool = [x for x in pool if time.is_date or "age" in loose(x)]
            self._take("origin", self._named("origin", pool) or time.name)
            self.notes["origin"] = "time counts from here" + ", at the first visit" * (
                self.keys["origin"] == time.name
            )
        if time.is_date:
            self.keys["time_unit"] = "years"

    def find_outcomes(self) -> None:
        if self.keys.get("wide"):
            return
        texts = [x for x in self.free if self.columns[x].numbers is None]
        name, value = self._named("outcome_name", texts), self._named("outcome_value", self.free)
        if name and value:
            self._take("outcome_name", name)
            self._take("outcome_value", value)
            found = pd.Series(self.columns[name].labels).value_counts().index.tolist()
        else:
            found = [x for x in self.varying if x in self.free and self._is_marker(x)]
            continuous = [x for x in found if self._n_values(x) > 2]
            found = sorted(continuous or found, key=lambda x: self._n_values(x) <= MOST_LEVELS)
        self.keys["outcomes"] = found[:MOST_OUTCOMES] or None
        self.notes["outcomes"] = _others(found[MOST_OUTCOMES:])

    def find_covariates(self) -> None:
        found, event = [], self.keys.get("event")
        for name in (x for x in self.free if x not in self.varying and self._n_values(x) > 1):
            column = self.columns[name]
            is_usable = column.numbers is not None or self._n_values(name) <= MOST_LEVELS
            known = np.unique(self.subject[column.labels.codes >= 0])
            # Another account of the follow-up would know the event.
            tells = self._is_named("event", name) or self._is_named("id", name)
            tells |= self._is_named("duration", name)
            tells |= bool(event) and self._determines(name, str(event))
            if (
                is_usable
                and not (column.is_date or tells)
                and len(known) > 0.8 * (self.subject.max() + 1)
            ):
                found.append(name)
        self.keys["covariates"] = found[:MOST_COVARIATES]
        self.notes["covariates"] = _others(found[MOST_COVARIATES:])

    def _find_event_value(self, name: str) -> None:
        labels = sorted(self.columns[name].labels.categories)
        note = f"it holds {listing(labels)}"
        is_reversed = is_named_like_censoring(name) or re.search(_EVENT_FREE, loose(name))
        if self._is_binary(name) and not is_reversed:
            return
        value = [x for x in labels if re.fullmatch(_EVENT_WORDS, x.lower())]
        if is_reversed:
            note += ", and its name suggests that 0 is the event"
            value = value or [x for x in labels if x.lower() in FALSE]
        note += ", so list those that mean the event" * (not value)
        self.keys["event_value"] = [0 if x == "0" else x for x in value] or None
        self.notes["event_value"] = note

    def _map_labels(self, labels: Iterable[str]) -> None:
        """Guess each visit's time from the number in its label. Baseline's is 0."""
        times: dict[str, float | None] = {}
        for label in dict.fromkeys(labels):
            number = re.search(r"\d+(\.\d+)?", label)
            is_first = re.fullmatch(r"bl|base|baseline", label.lower())
            times[label] = float(number[0]) if number else 0.0 if is_first else None
        if not all(re.fullmatch(r"[\d.]+", label) for label in times):
            self.keys["visit_times"] = times
            self.notes["visit_times"] = "these must be in the unit of the duration"

    def _take(self, key: str, name: str | None) -> None:
        self.keys[key], self.free = name, [x for x in self.free if x != name]

    def _named(self, key: str, names: list[str]) -> str | None:
        """The name that best suits the key. Matching a whole heading beats matching one word."""
        for form in ("({})", r"(.*_)?({})(_.*)?"):
            for pattern in _NAMES[key]:
                for name in names:
                    if re.fullmatch(form.format(pattern), loose(name)):
                        return name
        return None

    def _is_named(self, key: str, name: str) -> bool:
        return self._named(key, [name]) is not None

    def _n_values(self, name: str) -> int:
        return len(self.columns[name].labels.categories)

    def _is_binary(self, name: str) -> bool:
        return {x.lower() for x in self.columns[name].labels.categories} <= {*TRUE, *FALSE}

    def _is_time(self, name: str) -> bool:
        return self.columns[name].is_date or self.columns[name].numbers is not None

    def _is_marker(self, name: str) -> bool:
        is_clock = (
            self._rises(name) and self._share_that_change(name) > 0.9 and len(self.subject) > 50
        )
        is_clock |= self._is_named("time", name) and self._rises(name)
        return self.columns[name].numbers is not None and not is_clock

    def _share_that_change(self, name: str) -> float:
        """The share of subjects in whom the column changes, among those with two values or more."""
        codes = self.columns[name].labels.codes
        known = (codes >= 0) & (self.subject >= 0)
        groups = pd.Series(codes[known]).groupby(self.subject[known])
        changes = (groups.nunique() > 1)[groups.size() > 1]
        return float(changes.mean()) if len(changes) else 0.0

    def _rises(self, name: str) -> bool:
        """Whether it nearly always goes up within a subject, down the file."""
        if (numbers := self.columns[name].numbers) is None:
            return self.columns[name].is_date
        steps = pd.Series(numbers).groupby(self.subject).diff().dropna()
        return bool((steps >= 0).mean() > 0.97)

    def _gap_after_visits(self, name: str) -> float:
        """The median distance from each subject's last visit. Infinite if it is no duration."""
        time, column = self.columns.get(self.keys["time"]), self.columns[name]
        if time is None or time.numbers is None or column.numbers is None:
            return 0.0 if column.is_date else np.inf
        both = pd.DataFrame({"visit": time.numbers, "end": column.numbers})
        ends = both.groupby(self.subject).max().dropna()
        in_order = (ends.visit <= ends.end).mean() > 0.6
        is_near = ends.end.max() < 4 * abs(ends.visit.max())
        return float((ends.end - ends.visit).abs().median()) if in_order and is_near else np.inf

    def _determines(self, name: str, other: str) -> bool:
        codes = [self.columns[x].labels.codes for x in (name, other)]
        same = pd.Series(codes[1]).groupby(codes[0]).nunique().max() == 1
        return bool(same and self._n_values(name) <= MOST_LEVELS and self.subject.max() > 30)


def _describe(table: Table, name: str) -> _Column:
    cells, numbers = table[name], None
    is_date = name in table.counts or (cells.dtype.kind != "m" and holds_dates(cells))
    labels = table.labels(name)
    is_named = set(labels.categories) <= set(table.value_labels.get(name, {}).values())
    if not (is_date or is_named or cells.dtype.kind in "bm"):
        try:
            plain = (
                cells
                if cells.dtype.kind in "fiu"
                else cells.astype("string").str.replace(SIGN, "", regex=True)
            )
            numbers = to_numbers(plain, decimal_mark([plain], table.decimal or "."), [])
        except InputError:
            numbers = None
    return _Column(name, labels, numbers, is_date)


def _stem(heading: str) -> str:
    """What is left of `mmse_12` or `mmse_bl` without the visit. Empty for any other heading."""
    found = re.fullmatch(
        r"(.+?)[_. ](?:[a-z]{0,5}\d+|bl|baseline)|(.*\D)\d+", heading, re.IGNORECASE
    )
    return (found[1] or found[2]) if found else ""


def _others(names: list[str]) -> str:
    return f"there are also {listing(names, 12)}" * bool(names)
