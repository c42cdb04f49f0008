"""One patient's forecast as HTML, for the page and for a file alike."""

import hashlib
import re
import warnings
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchfjm.data.history import History
from torchfjm.data.transforms import recorded
from torchfjm.errors import DataWarning, FitWarning, InputError
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.report.markup import POLICY, Html, join, tag
from torchfjm.serve.charts import Axis, Line, chart, meter
from torchfjm.serve.service import NOT_A_DEVICE, Service
from torchfjm.specify.families import level_name
from torchfjm.storage import write_text
from torchfjm.times import by

N_STEPS, N_PAST = 6, 8
MOST_MARKERS, MOST_SHEETS = 8, 2000
"""So that a sheet stays one page, and a command ends."""


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def document(service: Service, *body: Html, is_live: bool = False) -> str:
    """A file holds its own style. The live page has it, and its script, from the server."""
    head = [tag("meta", charset="utf-8"), tag("title", service.options.title)]
    head.append(tag("meta", name="viewport", content="width=device-width, initial-scale=1"))
    if is_live:
        head.append(Html('<link rel="stylesheet" href="page.css"><link rel="icon" href="data:,">'))
        head.append(tag("script", src="page.js", type="module"))
    else:
        head.append(tag("meta", **{"http-equiv": "Content-Security-Policy", "content": POLICY}))
        head.append(tag("style", Html(asset("page.css"))))
    top = tag("header", tag("h1", service.options.title), tag("p", NOT_A_DEVICE))
    facts = (tag("div", tag("dt", x), tag("dd", y)) for x, y in service.about().items())
    notes = [tag("li", x) for x in getattr(service.model, "warnings", ())]
    cautions = tag(
        "div",
        tag("dt", "Warnings from fitting the model"),
        tag("dd", tag("ul", *notes)),
        class_="wide",
    )
    about = tag(
        "section",
        tag("h2", "About the model"),
        tag("dl", *facts, cautions if notes else ""),
        class_="card about",
    )
    main = tag("main", *body, about, class_="live" if is_live else "file")
    return (
        f"<!DOCTYPE html>\n{tag('html', tag('head', *head), tag('body', top, main), lang='en')}\n"
    )


def results(
    service: Service,
    history: History,
    landmark: float,
    horizons: Sequence[float],
    future: Any = None,
) -> Html:
    """The risks, the curves and the markers of the one subject of `history`. It is not
    thread-safe."""
    first, last = history.time.min(initial=landmark), history.time.max(initial=landmark)
    across = Axis.over(np.array([first, last + max(horizons)]), margin=0.02)
    ahead = landmark + np.union1d(np.linspace(0, max(horizons), N_STEPS + 1), horizons)
    with warnings.catch_warnings(record=True, action="always") as raised:
        risks = _risks(service, history, landmark, horizons, ahead, across, future)
        markers = _markers(
            service,
            history,
            landmark,
            np.union1d(np.linspace(first, landmark, N_PAST), ahead),
            across,
            future,
        )
    doubts = [_plainly(str(x.message)) for x in raised or () if issubclass(x.category, DataWarning)]
    if not getattr(service.model, "converged", True):
        doubts.insert(0, "The model's fit did not converge, so do not rely on these numbers.")
    cautions = [tag("p", x) for x in dict.fromkeys(doubts)]
    used = int(by(history.time, landmark, history.tolerance).sum())
    basis = f"From {service.clock} {landmark:.4g}, using {used} of {history.n_visits} visits. "
    return join(
        [
            tag("div", *cautions, class_="caution") if cautions else "",
            tag(
                "section",
                tag("h2", "Forecast"),
                tag("p", basis + _covariates(service, history, landmark), class_="basis"),
                *risks,
                class_="card",
            ),
            tag("section", tag("h2", "Markers"), *markers, class_="card"),
        ]
    )


def write_sheets(
    folder: Path,
    service: Service,
    history: History,
    landmarks: pd.Series,
    future: Any,
    times: Sequence[float] | None,
    horizons: Sequence[float] | None,
) -> None:
    """A file for each subject, whose name has their id as far as a file's name can."""
    if history.n_subjects > MOST_SHEETS:
        raise InputError(
            f"--sheets writes up to {MOST_SHEETS:,} files. Give fewer subjects at a time."
        )
    taken = set[str]()
    for at, (name, landmark) in enumerate(
        tqdm(landmarks.items(), "Sheets", len(landmarks), False, disable=None)
    ):
        ahead = [x - landmark for x in times] if times else horizons or service.horizons
        if not (ahead := sorted(x for x in ahead if x > 0)):
            raise InputError(f"No time lies after subject {name}'s landmark. Give --horizons.")
        if future is not None and history.n_subjects > 1:
            raise InputError(
                "--sheets takes --future for one subject at a time. Leave one of them out."
            )
        stem = re.sub(r"[^\w-]", "_", str(name), flags=re.ASCII)[:60]
        if stem != str(name) or stem.lower() in taken:
            stem += "_" + hashlib.sha256(str(name).encode()).hexdigest()[:8]
        taken.add(stem.lower())
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            found = results(service, history.subset([at]), landmark, ahead, future)
        who = tag("p", f"Patient {name}", class_="who")
        write_text(
            folder / f"patient_{stem}.html", document(service, tag("div", who, found, id="results"))
        )


def percent(chance: float) -> str:
    """No forecast is good to a decimal, nor ever certain."""
    return "under 1%" if chance < 0.005 else "over 99%" if chance > 0.995 else f"{chance:.0%}"


def _risks(
    service: Service,
    history: History,
    landmark: float,
    horizons: Sequence[float],
    times: np.ndarray,
    across: Axis,
    future: Any,
) -> list[Html]:
    model, schema, label = service.model, service.model.schema, service.label
    given: Any = {"history": history, "landmark": landmark, "times": times, "future": future}
    lines, chances, more = list[Line](), dict[str, np.ndarray](), dict[str, np.ndarray]()
    event = (
        label(schema.event or "")
        if schema.event in service.options.labels or schema.event in ("death", "dementia")
        else "the event"
    )
    event = service.options.labels.get(schema.final_diagnosis or "event", event)

    def add(name: str, phrase: str, table: pd.DataFrame, *columns: str) -> None:
        chances[phrase] = values = table[list(columns)].to_numpy().T
        lines.extend([Line(name, times, values[0], [(values[1], values[2])])] * bool(name))

    def add_each(table: pd.DataFrame, by: str, phrase: str, column: str) -> None:
        for key, own in table.groupby(by, sort=False):
            add(
                name := label(str(key)),
                phrase.replace("{}", name, 1),
                own,
                column,
                "lower",
                "upper",
            )

    def with_limits(name: str) -> tuple[str, ...]:
        return name, f"{name}_lower", f"{name}_upper"

    if schema.state_names:
        title = "Chance of each state"
        add_each(model.predict_states(**given), "state", "being {} in {}", "probability")
    elif schema.recurrent:
        title, table = "Chance of each event", model.predict_recurrences(**given)
        add(
            label("recurrence"),
            f"at least one {label('recurrence')} within {{}}",
            table,
            *with_limits("probability"),
        )
        more["The expected number within {}"] = table[list(with_limits("expected"))].to_numpy().T
    if model.model.events.n_terminal > 1 or (schema.recurrent and model.model.events.can_end):
        title = "Chance of each event"
        add_each(model.predict_incidence(**given), "cause", "{} within {}", "incidence")
    elif model.model.events.can_end and not schema.has_steps:
        title, table = f"Chance of staying free of {event}", model.predict_survival(**given)
        title = "Chance of survival" if event.lower() == "death" else title
        add(title, "", table, "survival", "lower", "upper")
        chances[f"{event} within {{}}"] = 1 - chances.pop("")[[0, 2, 1]]
    if schema.has_illness:
        table = model.predict_illness(**given)
        add("", "having fallen ill by {} from now", table, *with_limits("risk"))
        more["The expected time alive and well within {}"] = (
            table[list(with_limits("time_well"))].to_numpy().T
        )
    if not lines:
        return []
    tiles = []
    for horizon in horizons:
        at, span, items = (
            int(np.abs(times - landmark - horizon).argmin()),
            service.span(horizon),
            [],
        )
        for phrase, values in chances.items():
            estimate, lower, upper = values[:, at]
            words = (
                f"The chance of {span.join(phrase.rsplit('{}', 1))} is ",
                tag("strong", percent(estimate)),
            )
            ends = " to ".join(dict.fromkeys(map(percent, (lower, upper))))
            interval = f" (95% interval {ends})."
            items += [tag("p", *words, interval), meter(estimate, lower, upper)]
        for phrase, values in more.items():
            items.append(
                tag(
                    "p",
                    f"{phrase.format(span)} is ",
                    tag("strong", f"{values[0, at]:.1f}"),
                    f" ({values[1, at]:.1f} to {values[2, at]:.1f}).",
                )
            )
        tiles.append(
            tag("div", tag("h3", span), *items, class_="tile" + " single" * (len(chances) == 1))
        )
    up = Axis(0, 1, {x: f"{x:.0%}" for x in np.linspace(0, 1, 5)})
    keys = [
        tag("span", x.name, class_=f"key c{at % 6}") for at, x in enumerate(lines) if len(lines) > 1
    ]
    drawn = chart(title, (680, 210), (across, up), service.clock, landmark, lines)
    return [
        tag("div", *tiles, class_="tiles"),
        tag("figure", tag("figcaption", title, *keys), drawn),
    ]


def _markers(
    service: Service,
    history: History,
    landmark: float,
    times: np.ndarray,
    across: Axis,
    future: Any,
) -> list[Html]:
    model, schema, figures = service.model, service.model.schema, []
    table = model.predict_outcomes(history, landmark, times, original_units=True, future=future)
    responses = model._responses(history)
    for at, name in enumerate(schema.outcomes[:MOST_MARKERS]):
        family, seen = model.model.mfmm.family.each[at], ~np.isnan(responses[:, at])
        values, when = recorded(responses[seen, at], name, schema), history.time[seen]
        mean, *limits = table[table.outcome == name].iloc[:, 3:].to_numpy().T
        bands = [(limits[2], limits[3]), (limits[0], limits[1])][isinstance(family, Ordinal) :]
        is_log = schema.transforms.get(name) in ("log", "log2", "log10")
        up = Axis.over(np.concatenate([values, *bands[0]]), is_log, 0.06)
        if isinstance(family, Ordinal):
            places = family.response(family.encode(family.levels)).tolist()
            ticks = {
                x: level_name(schema, name, y)
                for x, y in zip(places, family.levels.tolist(), strict=True)
            }
            up = Axis.over(np.array(places), margin=0.08)._replace(
                ticks=dict(list(ticks.items())[:: 1 + len(ticks) // 8])
            )
        unit = service.options.units.get(name)
        title = service.label(name) + f" ({unit})" * bool(unit)
        points = list(zip(when, values, by(when, landmark, history.tolerance), strict=True))
        drawn = chart(
            title,
            (290, 180),
            (across, up),
            service.clock,
            landmark,
            [Line(name, times, mean, bands)],
            points,
        )
        figures.append(tag("figure", tag("figcaption", title), drawn))
    text = (
        "Dots are measurements, and hollow ones were not used. The line is the expected "
        "value, in its "
        "95% band. Any lighter band should hold 95% of new measurements."
    )
    text += f" Only the first {MOST_MARKERS} markers are drawn." * (
        len(schema.outcomes) > MOST_MARKERS
    )
    return [tag("div", *figures, class_="markers"), tag("p", text, class_="basis")]


def _covariates(service: Service, history: History, landmark: float) -> str:
    schema, row, parts = service.model.schema, history.covariates_at(landmark)[0], []
    for name in schema.covariates:
        own = row[[schema.terms.index(x) for x in schema.terms_of(name)]]
        if name in schema.centres:
            value = [*schema.centres[name], "another"][int(own[0])]
        elif name in schema.levels:
            value = schema.levels[name][int(own @ np.arange(1, 1 + len(own)))]
        else:
            value = f"{recorded(own[0], name, schema):.4g} {service.options.units.get(name, '')}"
        parts.append(f"{service.label(name)} {value.strip()}")
    if schema.strata and history.stratum is not None:
        parts.append(f"{service.label(schema.strata)} {schema.stratum_names[history.stratum[0]]}")
    if (steps := history.until(landmark).steps) is not None:
        if schema.recurrent:
            parts.append(f"{np.count_nonzero(steps.event)} recurrences so far")
        else:
            parts.append(
                f"last known to be {service.label(schema.state_names[steps.final_state()[0]])}"
            )
    return f"Given: {'; '.join(parts)}." * bool(parts)


def _plainly(message: str) -> str:
    """Without the advice on config keys, which the reader of a sheet cannot act on."""
    text = re.sub(
        r"\b([Ss])ubject \S+", lambda x: "This patient" if x[1] == "S" else "this patient", message
    )
    return re.sub(r",? and list any code in data\.missing_values", "", text)
