"""A saved model with the words that a page needs for it: labels, units and what it was tried on."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from torchfjm.api.run_folder import CONFIG, EVALUATED, signature
from torchfjm.config import Config, read_layers, read_yaml
from torchfjm.data.options import DAYS_IN
from torchfjm.errors import InputError, suggest
from torchfjm.options import ServeOptions
from torchfjm.results.fit import Fit
from torchfjm.results.forecaster import Forecaster

NOT_A_DEVICE = "For research only. This is not a medical device, and must not guide anybody's care."


class Service(NamedTuple):
    model: Forecaster
    options: ServeOptions = ServeOptions()
    scores: pd.DataFrame | None = None
    """The `averages` of an evaluation of this very model."""

    @classmethod
    def of_run(cls, model: Forecaster, run: Path, labels: Path | None = None) -> Self:
        folder, schema = run.parent if run.is_file() else run, model.schema
        source = labels or folder / CONFIG
        values = read_yaml(source).get("serve") if labels or source.is_file() else None
        if labels and not values:
            raise InputError(f"{labels} has no `serve:` section. Put the labels under one.")
        options = ServeOptions.parse(values or {}, "serve")
        known = [*schema.columns, *schema.outcomes, *schema.event_names, *schema.state_names]
        for name in (x for x in (*options.labels, *options.units) if x not in known):
            raise InputError(f"serve names {name!r}, which the model lacks. {suggest(name, known)}")
        return cls(model, options, _scores(model, folder))

    def label(self, name: str) -> str:
        return self.options.labels.get(name, name)

    @property
    def time_unit(self) -> str:
        """Such as `years`, or else as near as the model can say."""
        schema = self.model.schema
        named = next((x for x in DAYS_IN if schema.time.lower() in (x, x[:-1])), None)
        given = schema.time_unit or self.options.units.get(schema.time) or schema.recorded_unit
        return given or named or f"units of {self.label(schema.time)}"

    @property
    def clock(self) -> str:
        """What the times count."""
        schema = self.model.schema
        if schema.origin:
            return f"{self.time_unit} since {self.label(schema.origin)}"
        return self.time_unit if schema.time_unit else self.label(schema.time)

    @property
    def horizons(self) -> list[float]:
        usual = np.ptp(self.model.grid()) * np.array([0.1, 0.33])
        return self.options.horizons or sorted({float(f"{x:.1g}") for x in usual})

    def span(self, length: float) -> str:
        """Such as `1 year`."""
        unit = self.time_unit
        return f"{length:.3g} {unit[:-1] if length == 1 and unit in DAYS_IN else unit}"

    def about(self) -> dict[str, str]:
        """Sentences on the model, by their headings."""
        model, found = self.model, {"Whom it suits": self.options.note}
        if isinstance(model, Fit):
            counts, (start, end) = model.record.counts, model.grid(2)
            found["Trained on"] = (
                f"{counts.n_subjects:,} people with {counts.n_events:,} events and "
                f"{counts.n_visits:,} visits, from {start:.3g} to {end:.3g} ({self.clock})."
            )
        return {x: y for x, y in found.items() if y} | {"Validation": self._validation()}

    def _validation(self) -> str:
        if self.scores is None:
            held_out = (
                self.model.record.held_out_concordance if isinstance(self.model, Fit) else None
            )
            if held_out is None:
                return "None is recorded, so its accuracy for new patients is not known."
            return f"On people who were held out, the concordance is {held_out:.2f}."
        parts = [
            f"{self.label(str(row['cause']))}: " * (len(self.scores) > 1)
            + f"AUC {row['auc']:.2f}"
            + f" ({row['auc_lower']:.2f} to {row['auc_upper']:.2f})" * pd.notna(row["auc_lower"])
            + f", Brier score {row['brier']:.3f}"
            for row in self.scores.to_dict("records")
        ]
        return f"On people who were not used for training: {'; '.join(parts)}."


def _scores(model: Forecaster, folder: Path) -> pd.DataFrame | None:
    """Only if they are signed by the data and the keys that the model was fitted with."""
    if isinstance(model, Fit) and model.record.digests and not model.record.recalibration:
        for place in (folder / "evaluate", folder):
            with suppress(OSError, ValueError, KeyError):
                config = Config.parse(read_layers([folder / CONFIG], {}))
                if (place / EVALUATED).read_text() == signature(config, model.record.digests.whole):
                    table = pd.read_csv(place / "averages.csv")
                    return table[table.model == table.model[0]]
    return None
