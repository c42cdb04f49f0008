"""Held-out forecasts on real cohorts: the default model, the selected one, and Cox on last values.

Each cohort's config gives its data, and its landmarks, horizons and folds. The search is the same
for all, and is run inside each training fold.
"""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import torchfjm
from experiments.study import Study
from torchfjm.api.evaluation import JOINT, evaluate_forecasts
from torchfjm.config import read_config


def score(path: Path, search: dict[str, Any], protocol: dict[str, Any]) -> pd.DataFrame:
    """By model: the scores averaged over the windows, and what was selected in how many folds."""
    config, chosen = read_config(path), Counter[str]()
    cohort = torchfjm.Cohort.from_options(config.data)

    def selected(subjects: torchfjm.Cohort) -> torchfjm.Fit:
        table, best = torchfjm.select(subjects, **search)
        row = table[table.best].iloc[0]
        noise = sorted({part.rpartition(" ")[2] for part in row.families.split(", ")})
        chosen[f"{row.association}, {' and '.join(noise)}"] += 1
        return best

    rows = {}
    for name, train in (("default", torchfjm.fit), ("selected", selected)):
        result = evaluate_forecasts(cohort, config.evaluate.model_copy(update=protocol), train)
        means = result.table.groupby("model")[["auc", "brier"]].mean()
        rows[name] = {**means.loc[JOINT], "marker_coverage": result.markers.coverage.mean()}
    rows["selected"]["choices"] = "; ".join(f"{model} ({n})" for model, n in chosen.most_common())
    rows["Cox on last values"] = {**means.loc["Cox on last values"]}
    return pd.DataFrame.from_dict(rows, orient="index")


def main(argv: Sequence[str] | None = None) -> None:
    study, tables = Study.from_command_line(__doc__, argv), {}
    protocol = study.settings.get("evaluate", {})
    for path in map(Path, study.settings["cohorts"]):
        with warnings.catch_warnings(action="ignore"):
            tables[path.stem] = score(path, study.settings["search"], protocol)
        study.report("scores", pd.concat(tables, names=["cohort", "model"]))


if __name__ == "__main__":
    main()
