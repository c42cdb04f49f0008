"""The scores of held-out forecasts."""

from typing import NamedTuple

import pandas as pd

KEYS = ["model", "cause", "landmark", "horizon"]


FURTHER_SCORES = {"log_score": "log score", "count_error": "squared error of the count"}
"""Those that only some kinds of follow-up have."""


class _Fields(NamedTuple):
    table: pd.DataFrame
    """The AUC, Brier score and concordance, with 95% bootstrap limits."""
    calibration: pd.DataFrame
    """Predicted against observed risk, by fifths of the forecast."""
    risks: pd.DataFrame
    """Every held-out forecast, with the id, duration and event (0, or a cause's number)."""
    converged: bool
    time_label: str
    warnings: list[str]


class Evaluation(_Fields):
    """`table`, `calibration` and `risks` have the columns model, cause, landmark and horizon."""

    markers: pd.DataFrame = pd.DataFrame()
    """By outcome, landmark and horizon: the number `n` of later measurements, their mean squared
    `error`, the `last_value_error`, and the `coverage` of their 95% limits."""

    def summary(self) -> str:
        """The tables as text, and each model's average over the windows."""
        tables = {} if self.table.empty else self._event_tables()
        if not self.markers.empty:
            tables["Markers: mean squared errors, and coverage of the 95% limits"] = self.markers
        texts = [
            f"{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}"
            for title, table in tables.items()
            if len(table)
        ]
        return "\n\n".join([*(f"WARNING: {warning}" for warning in self.warnings), *texts])

    def _with_limits(self, name: str) -> list[str]:
        rows = self.table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
        return [f"{x:.3f} ({a:.3f} to {b:.3f})".replace(" (nan to nan)", "") for x, a, b in rows]

    def _event_tables(self) -> dict[str, pd.DataFrame]:
        table, gaps = self.table[[*KEYS, "n_at_risk", "n_cases"]].copy(), self.table[KEYS].copy()
        for name in ("auc", "brier"):
            table[name], gaps[name] = (
                self._with_limits(name),
                self._with_limits(f"{name}_difference"),
            )
        gaps = gaps[self.table.brier_difference.notna()]
        scores = ["auc", "brier", "concordance", *(x for x in FURTHER_SCORES if x in self.table)]
        average = self.table.groupby(["model", "cause"], sort=False)[scores].mean().reset_index()
        hidden = ["cause"] if self.table.cause.nunique() == 1 else []
        return {
            f"Held-out forecasts ({self.time_label})": table.drop(columns=hidden),
            "Each model less the first, with paired intervals": gaps.drop(columns=hidden),
            "Averages": average.drop(columns=hidden),
        }
