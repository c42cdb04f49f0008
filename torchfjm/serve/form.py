"""The fields that describe a patient to a model, what is wrong with a cell, and a made-up
patient."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfjm.data.cells.labels import listing, position_of
from torchfjm.data.schema import Range
from torchfjm.data.transforms import function_of, recorded
from torchfjm.nn.families.discrete import Ordinal
from torchfjm.results.query import with_ranges
from torchfjm.serve.service import Service
from torchfjm.specify.families import level_name

TIME, CLEAR, FOUND = "(time)", "(clear)", "(found)"
"""The page's own names, for times on the model's clock."""
ANOTHER_CENTRE = "another"
WIGGLES = (0.1, 0.25, 0.2, 0.45)
"""Of the example's markers about their means, in standard deviations."""


class Field(NamedTuple):
    name: str
    label: str
    unit: str = ""
    choices: list[str] = []  # noqa: RUF012 (it is never changed)
    range: tuple[float, float] | None = None
    """Of the training data, as recorded."""
    required: bool = False
    aliases: list[str] = []  # noqa: RUF012
    """Other headings that it may have in a file."""


class Form:
    def __init__(self, service: Service) -> None:
        self.service, self.model = service, service.model
        self.schema = schema = with_ranges(self.model.model, self.model.schema)
        self.families = dict(zip(schema.outcomes, self.model.model.mfmm.family.each, strict=True))
        start, end = self.model.grid(2).tolist()
        self.is_plain = not (
            schema.origin or schema.time_unit or schema.visit_times or schema.study_days
        )
        """Whether the training data's times were on the model's clock as they stood."""
        unit = service.time_unit * (
            service.time_unit not in service.clock and " " not in service.time_unit
        )
        time = Field(
            TIME, service.clock, unit, [], (start, end), True, [schema.time] * self.is_plain
        )
        by_visit = [*schema.outcomes, *schema.time_varying, *schema.visit_covariates]
        self.visit = [time, *map(self._field, by_visit)]
        self.patient = [self._field(x) for x in schema.baseline_columns if x not in by_visit]
        if schema.has_illness:
            bounds: Any = dict(schema.illness)
            after, by = ([bounds.get(x)] * self.is_plain for x in ("after", "by"))
            self.patient.append(
                Field(
                    CLEAR,
                    "Last seen without the illness",
                    service.clock,
                    aliases=[*filter(None, after)],
                )
            )
            self.patient.append(
                Field(FOUND, "Illness diagnosed", service.clock, aliases=[*filter(None, by)])
            )

    def to_dict(self) -> dict[str, Any]:
        """All that the page builds itself from."""
        schema, service = self.schema, self.service
        states = [] if schema.has_illness else schema.state_names
        return {
            "id": schema.id,
            "patient": [x._asdict() for x in self.patient],
            "visit": [x._asdict() for x in self.visit],
            "states": {name: service.label(name) for name in states},
            "recurrent": schema.recurrent,
            "clock": service.clock,
            "unit": service.time_unit,
            "horizons": service.horizons,
            "example": self.example(),
        }

    def problem(self, field: Field, cell: Any) -> str | None:
        """Why a cell cannot be used, if it cannot."""
        name, text, family = field.name, text_of(cell), self.families.get(field.name)
        if not text:
            return "This is needed." if field.required else None
        if field.choices and position_of(text, field.choices) is None:
            return None if name in self.schema.groups else f"Choose from {listing(field.choices)}."
        if field.choices:
            return None
        if math.isnan(
            value := number_of(
                text.lstrip("<>=") if getattr(family, "is_censored", False) else text
            )
        ):
            return "This is not a number."
        function = function_of(self.schema.transforms.get(name))
        with np.errstate(all="ignore"):
            scaled = function.apply(np.array([value]))
        if not np.isfinite(scaled).all():
            return f"The model takes only {function.domain}."
        if family and not family.allows(torch.tensor(scaled)).all():
            return f"This must be {family.needs}."
        return None

    def doubt(self, field: Field, cell: Any) -> str | None:
        """What is surprising about a cell that can be used."""
        if field.range is None or math.isnan(value := number_of(text_of(cell))):
            return None
        (low, high), unit = field.range, f" It should be in {field.unit}." * bool(field.unit)
        if low - (high - low) / 1000 <= value <= high:
            return None
        is_far = max(low - value, value - high) > (high - low) / 2 or 0 < value < low / 2
        text = (
            f"{'Far outside' if is_far else 'Outside'} the training range, {low:.3g} to {high:.3g}."
        )
        return text + f" Check the unit.{unit}" * is_far

    @torch.no_grad()
    def example(self) -> dict[str, Any]:
        """From the model's means alone, so that it is nobody's record."""
        mixed, grid = self.model.model.mfmm, self.model.grid(2)
        step = float(f"{np.ptp(grid) / 15:.1g}")
        first = (np.ceil(grid[0] / step - 1e-6) + 3 * bool(self.schema.entry)) * step
        times = first + step * np.arange(len(WIGGLES))
        curves = (
            mixed.mean_curves(torch.tensor(times))
            + torch.tensor(WIGGLES)[:, None] * mixed.outcomes.spread
        )
        visits: list[dict[str, str]] = [{TIME: f"{abs(x) if x == 0 else x:.6g}"} for x in times]
        for field in self.visit[1:]:
            cells = [self._typical(field)] * len(times)
            if family := self.families.get(field.name):
                at = self.schema.outcomes.index(field.name)
                means = family.mean(
                    curves[:, at], mixed.family.own(mixed.loadings(), at, mixed.outcomes)[0, 0]
                )
                cells = [self._measurement(field, x) for x in means]
            for visit, cell in zip(visits, cells, strict=True):
                visit[field.name] = cell
        return {"patient": {x.name: self._typical(x) for x in self.patient}, "visits": visits}

    def _field(self, name: str) -> Field:
        schema, family, known = self.schema, self.families.get(name), self.schema.ranges.get(name)
        choices = schema.stratum_names if name == schema.strata else schema.levels.get(name, [])
        if name in schema.centres:
            choices = [*schema.centres[name], ANOTHER_CENTRE]
        elif isinstance(family, Ordinal):
            choices = [level_name(schema, name, x) for x in family.levels.tolist()]
        elif known and not family and _is_binary(known) and (known.low, known.high) == (0, 1):
            choices = [] if name in schema.transforms else ["0", "1"]
        span = None
        if known and not choices and name in self.model.schema.ranges:  # an older model guesses it
            low, high = np.sort(recorded(np.array([known.low, known.high]), name, schema)).tolist()
            span = (low, high) if np.isfinite([low, high]).all() else None
        unit = self.service.options.units.get(name, "")
        return Field(
            name,
            self.service.label(name),
            unit,
            choices,
            span,
            family is None and name not in schema.time_varying,
        )

    def _typical(self, field: Field) -> str:
        if field.choices or (known := self.schema.ranges.get(field.name)) is None:
            return next(iter(field.choices), "0" * field.required)
        if _is_binary(known):
            return str(round(known.mean))
        return f"{float(f'{recorded(np.array(known.mean), field.name, self.schema):.2g}'):g}"

    def _measurement(self, field: Field, mean: torch.Tensor) -> str:
        family = self.families[field.name]
        if isinstance(family, Ordinal):
            responses = family.response(torch.arange(len(family.levels)))
            return field.choices[int((responses - mean).abs().argmin())]
        value = float(recorded(mean.numpy(), field.name, self.schema))
        return f"{float(f'{value:.3g}') if family.is_continuous else round(value):g}"


def text_of(cell: Any) -> str:
    is_blank = cell is None or (isinstance(cell, float) and math.isnan(cell))
    return "" if is_blank else str(cell).strip()


def number_of(text: str) -> float:
    """NaN unless it is a finite number. A decimal comma counts where it cannot mark thousands."""
    if re.fullmatch(r"-?(\d+,(\d\d?|\d{4,})|0,\d+)", text):
        text = text.replace(",", ".")
    is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", text, re.ASCII)
    return float(text) if is_number and math.isfinite(float(text)) else math.nan


def _is_binary(known: Range) -> bool:
    """Whether it has the variance of zeros and ones, which is all that an older model knows."""
    return 0 < known.mean < 1 and abs(known.sd**2 / (known.mean * (1 - known.mean)) - 1) < 0.03
