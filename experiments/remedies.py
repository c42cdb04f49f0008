"""Whether the remedies of `fit.check` work, when followed as a reader would follow them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import yaml

import torchfjm
from experiments.checks import LINES, OF_EVENTS, PLANTED
from experiments.study import Study
from torchfjm import simulate
from torchfjm.simulate import Simulation

Keys = dict[str, Any]


def follow(remedies: Iterable[str], data: Keys, options: Keys) -> tuple[Keys, Keys]:
    """The keys of `Cohort.from_frame` and of `fit`, with the changes that the remedies name."""
    data, options = dict(data), dict(options)
    for text in dict.fromkeys(remedies):
        for section, key, written in re.findall(
            r"(?:[Ss]et|[Uu]se) (\w+)\.(\w+): (\{.*?\}|\[.*?\]|\w+)", text
        ):
            keys, value = data if section == "data" else options, yaml.safe_load(written)
            keys[key] = keys.get(key, {}) | value if isinstance(value, dict) else value
        for name, key in re.findall(r"[Aa]dd (\S+) to model\.(\w+)", text):
            options[key] = [*options.get(key, []), name]
        for name in re.findall(r"[Tt]ake (\S+) out of data\.transforms", text):
            data["transforms"] = {k: x for k, x in data["transforms"].items() if k != name}
    return data, options


def wrong_scale(n: int, seed: int) -> tuple[Simulation, Keys]:
    """The marker y1 is recorded so that its Box-Cox transform of power 0.3 is the right one."""
    simulation = simulate.extended("lines", n, seed=seed)
    y1 = (1 + 0.3 * (simulation.visits.y1 - simulation.visits.y1.min() - 1)) ** (1 / 0.3)
    return replace(simulation, visits=simulation.visits.assign(y1=y1)), LINES


CASES = {"wrong scale": wrong_scale} | {k: x for k, x in PLANTED.items() if k != "incidence"}
"""The remedy for informative censoring needs a column that those data lack."""


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation, options = CASES[setting["case"]](setting["subjects"], seed)
    data, fits, counts = simulation.columns, [], []
    for _ in range(2):
        cohort = torchfjm.Cohort.from_frame(simulation.visits, **data)
        fits.append(torchfjm.fit(cohort, **options))
        found = fits[-1].check(cohort).query("flagged")
        counts.append(len(found))
        data, options = follow(found.remedy, data, options)
    try:
        gain = -torchfjm.compare(dict(zip("ab", fits, strict=True))).aic.diff().iloc[1]
    except torchfjm.InputError:  # a density against a probability
        gain = np.nan
    before, after = (x.coefficients.estimate / x.coefficients.std_error for x in fits)
    shift = (after - before).abs().max()
    return {"findings": counts[0], "left": counts[1], "aic_gain": gain, "z_shift": shift}


def main(argv: Sequence[str] | None = None) -> None:
    study, rows = Study.from_command_line(__doc__, argv), {}
    for case in study.settings.get("cases") or CASES:
        size = study.settings["subjects"] * (2 if case in OF_EVENTS else 1)
        table = pd.DataFrame(
            study.replicates(replicate, {"case": case, "subjects": size}), dtype=float
        )
        rows[case] = table.mean().to_dict() | {"least_aic_gain": table.aic_gain.min()}
    study.report("effects", pd.DataFrame.from_dict(rows, orient="index").rename_axis("case"))


if __name__ == "__main__":
    main()
