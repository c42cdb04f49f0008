"""The scores of held-out forecasts."""

from typing import NamedTuple

import pandas as pd

KEYS = ["model", "cause", "landmark", "horizon"]


class Evaluation(NamedTuple):
    """Each frame has the columns model, cause, landmark and horizon."""

    table: pd.DataFrame
    """The AUC, Brier score and concordance, with 95% bootstrap limits."""
    calibration: pd.DataFrame
    """Predicted against observed risk, by fifths of the forecast."""
    risks: pd.DataFrame
    """Every held-out forecast, with the id, duration and event (0, or a cause's number)."""
    converged: bool
    time_label: str
    warnings: list[str]

    def summary(self) -> str:
        """The table as text, and each model's average over the windows."""
        table = self.table[[*KEYS, "n_at_risk", "n_cases"]].copy()
        for name in ("auc", "brier"):
            rows = self.table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
            table[name] = [
                f"{x:.3f} ({a:.3f} to {b:.3f})".replace(" (nan to nan)", "") for x, a, b in rows
            ]
        means = self.table.groupby(["model", "cause"], sort=False)[["auc", "brier", "concordance"]]
        average = means.mean().reset_index()
        hidden = ["cause"] if self.table.cause.nunique() == 1 else []
        texts = [
            x.drop(columns=hidden).to_string(index=False, float_format="{:.4g}".format)
            for x in (table, average)
        ]
        notes = [f"WARNING: {warning}" for warning in self.warnings]
        return "\n\n".join(
            [*notes, f"Held-out forecasts ({self.time_label})\n{texts[0]}", f"Averages\n{texts[1]}"]
        )
