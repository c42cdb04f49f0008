"""Choosing the ranks, and comparing fits."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from tqdm import tqdm

from torchfjm.api.fitting import Fitting, require_one_process
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.options import FitOptions, ModelOptions, SelectOptions
from torchfjm.results.fit import Fit

MEASURES = ("log_likelihood", "df", "aic", "bic", "cox_aic", "cox_bic", "in_sample_concordance")


class Selection(NamedTuple):
    table: pd.DataFrame
    """A row for each pair of ranks. `note` says why a cell failed, or was not eligible."""
    best: Fit


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each named fit. They must be of the same data, or the criteria mean nothing."""
    seen = {
        (
            fit.record.counts.n_subjects,
            fit.record.counts.n_observations,
            fit.record.counts.n_events,
            frozenset(fit.schema.outcome_labels),
            fit.record.counts.n_intervals,
            fit.schema.n_causes,
            fit.schema.strata,
            fit.schema.entry,
        )
        for fit in fits.values()
    }
    if len(seen) != 1:
        raise InputError(
            "Give fits of the same subjects, outcomes, events, strata and entry times. Otherwise "
            "their likelihoods cannot be compared."
        )
    if len({fit.model.head.baseline.is_smooth for fit in fits.values()}) > 1:
        raise InputError(
            "Breslow's baseline puts a probability on each event time, and a smooth one a density, "
            "so their likelihoods cannot be compared. Give all the fits model.baseline: breslow, "
            "or all a smooth one."
        )
    if len(set(map(_probabilities, fits.values()))) > 1:
        raise InputError(
            "A discrete or censored measurement has a probability, and any other a density, so "
            "these likelihoods cannot be compared. Give the fits the same data.bounds, and the "
            "same discrete outcomes in model.families."
        )
    table = pd.DataFrame([_row(fit) for fit in fits.values()], pd.Index(list(fits), name="model"))
    for key in ("shared_rank", "specific_rank"):
        heeded = [key in fit.record.model.traits.rank_keys for fit in fits.values()]
        table[key] = table[key].astype("Int64").where(pd.Series(heeded, table.index))
    return table


def _probabilities(fit: Fit) -> frozenset[object]:
    """Which measurements enter the likelihood with a probability."""
    discrete = [fit.schema.outcomes[at] for at in fit.model.mfmm.family.discrete]
    return frozenset([*discrete, *fit.record.counts.n_censored.items()])


def select_ranks(
    cohort: Cohort,
    grid: SelectOptions,
    model: ModelOptions,
    fit: FitOptions,
    trainer: Mapping[str, Any],
) -> Selection:
    """Fit every pair of ranks, each from the nearest one done, and keep the best that converged."""
    require_one_process(trainer, "select")
    keys = model.traits.rank_keys
    if not keys or model.explained_variance:
        cause = "model.explained_variance" if keys else f"model.kind: {model.kind}"
        raise InputError(f"{cause} leaves no ranks to select. Use torchfjm fit.")
    one_process = "specific_rank" not in keys or (
        model.has_two_processes and len(cohort.schema.outcomes) == 1
    )
    shared = sorted(set(grid.shared_ranks)) if "shared_rank" in keys else [1]
    specific = [0] if one_process else sorted(set(grid.specific_ranks))
    quiet = {**trainer, "enable_progress_bar": False}
    hidden = None if trainer.get("enable_progress_bar", True) else True

    fits: dict[tuple[int, int], Fit] = {}
    rows, marginal = [], None
    for cell in tqdm(list(product(shared, specific)), "Ranks", leave=False, disable=hidden):
        ranks = dict(zip(("shared_rank", "specific_rank"), cell, strict=True))
        below = [done for done, x in fits.items() if x.converged and done[1] <= cell[1]]
        start = fits[max(below, key=sum)].model if below else None
        try:
            options = ModelOptions.parse(dict(model) | ranks, "model")
            fitting = Fitting(cohort, options, fit, quiet, start=start, marginal=marginal)
            result, marginal = fitting.run(), fitting.marginal
        except (InputError, RuntimeError) as error:
            rows.append(ranks | {"converged": False, "note": str(error)})
            continue
        row = _row(result)
        if all(row[key] == rank for key, rank in ranks.items()):
            fits[cell] = result
            rows.append(row | {"note": "" if result.converged else result.warnings[0]})
        else:
            rows.append(ranks | {"converged": False, "note": "The data allow only lower ranks."})
    if not fits:
        raise InputError(f"No pair of ranks could be fitted. The first said: {rows[0]['note']}")

    table = pd.DataFrame(rows).set_index(["shared_rank", "specific_rank"])
    key = f"cox_{grid.criterion}" if "cox_aic" in table else grid.criterion
    values = table[key].to_dict()
    best = min(fits, key=lambda cell: (not fits[cell].converged, values[cell]))
    table = table.assign(best=[cell == best for cell in table.index], note=table.pop("note"))
    return Selection(
        table.drop(columns=["kind", "method", "association", "baseline"]).reset_index(), fits[best]
    )


def _row(fit: Fit) -> dict[str, Any]:
    values, model = fit.to_dict(), fit.record.model
    structure = model.model_dump(include={"kind", "association", "shared_rank", "specific_rank"})
    structure["association"] = model.association_text
    measures = {key: values[key] for key in MEASURES if key in values}
    return {
        **structure,
        "baseline": model.baseline,
        "method": fit.record.fit.method,
        **measures,
        "converged": fit.converged,
    }
