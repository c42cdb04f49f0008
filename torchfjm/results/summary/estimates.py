"""A fit's estimates, as tables of rounded text."""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.metrics.survival import Z_95
from torchfjm.nn.joint import JointModel
from torchfjm.parts import FAMILIES, FEATURES
from torchfjm.results.fixed_effects import fixed_effect_table
from torchfjm.results.marker_effects import marker_ratios
from torchfjm.results.record import Record
from torchfjm.results.summary.facts import is_direct
from torchfjm.results.summary.shown import shown_outcomes, shown_terms
from torchfjm.results.summary.text import number, p_text
from torchfjm.results.tables import coefficient_table, parameter_table
from torchfjm.results.totals import Totals

TOTALS, FIXED = "Total scores", "Fixed effects"
LEVELS, SCORES = "Each marker's effect on the hazard", "Scores in the hazard"


def readable_tables(
    model: JointModel, record: Record, covariance: Covariance, landmark: float, digits: int = 3
) -> dict[str, list[list[str]]]:
    """By title, each with a header row. Of many outcomes, only a few get rows of their own."""
    shown, parameters = shown_outcomes(model, record), parameter_table(model, record)
    hazards = _hazard_tables(model, record, covariance, landmark, shown)
    fixed = fixed_effect_table(model, record.data, covariance)
    fixed = fixed[fixed.index.get_level_values("outcome").isin(shown)]
    label, groups = record.data.label, list(parameters.index.unique("parameter"))

    def cell(group: str, name: str) -> str:
        if (group, name) not in parameters.index:
            return ""
        estimate, error = (parameters[key][group][name] for key in ("estimate", "std_error"))
        size = "fixed" if error == 0 else number(error, digits - 1)
        return f"{number(estimate, digits + 1)} ({size})"

    by_outcome = [
        group
        for group in groups
        if not group.endswith(("eigenvalues", "effects", "weibull_shape", "thresholds"))
        and not group.startswith(("random_", "centre_", "class_"))
    ]
    outcomes = [["outcome", *(group.replace("_", " ") for group in by_outcome)]]
    hidden = set(record.data.outcomes) - set(shown)
    for name in (x for x in record.data.outcomes if x not in hidden):
        outcomes.append([label(name), *(cell(group, name) for group in by_outcome)])

    effects = [["outcome:term", "average effect", "95% interval"]]
    random = [["random effects", "estimate", "95% interval"]]
    terms = [["outcome: term", "estimate", "std error", "95% interval", "p"]]
    for (outcome, term), (estimate, error, *limits, p) in zip(
        fixed.index, fixed.to_numpy().tolist(), strict=True
    ):
        numbers = (
            number(estimate, digits),
            number(error, digits),
            _interval(limits[0], limits[1], digits),
        )
        terms += [[f"{label(outcome)}: {term}", *numbers, p_text(p)]] * bool(
            record.model.formulas or record.model.noise or record.model.classes > 1
        )
    noise = [["outcome:term", "effect on the log sd", "95% interval"]]
    classes = [["class", "estimate", "95% interval"]]
    components = [["component", "eigenvalue", "share of its process"]]
    shapes = [["baseline", "shape", "95% interval"]]
    thresholds = [["outcome and number", "threshold", "95% interval"]]
    for (group, name), row in zip(parameters.index, parameters.to_dict("records"), strict=True):
        if hidden & {name.rpartition("_")[0], name.partition(":")[0]}:
            continue
        interval = _interval(row["lower"], row["upper"], digits)
        if group == "mean_effects":
            effects.append([name, cell(group, name), interval])
        elif group == "noise_effects":
            noise.append([name, cell(group, name), interval])
        elif group.startswith("class_"):
            meaning = group.removeprefix("class_").replace("_", " ") + " ratio" * (
                group != "class_share"
            )
            classes.append([f"{meaning} of {name}", cell(group, name), interval])
        elif group.startswith(("random_", "centre_")):
            random.append(
                [
                    f"{group.replace('_', ' ').removeprefix('random ')} of {name}",
                    cell(group, name),
                    interval,
                ]
            )
        elif group.endswith(("weibull_shape", "thresholds")):
            rows = thresholds if group == "thresholds" else shapes
            rows.append([name, cell(group, name), interval])
        elif group.endswith("eigenvalues"):
            values = parameters.estimate[group]
            alike = [other.rpartition("_")[0] == name.rpartition("_")[0] for other in values.index]
            share = f"{row['estimate'] / values[alike].sum():.1%}"
            components.append([f"{group.split('_')[0]} {name}", cell(group, name), share])
    has_lines = "intercept" in groups
    at_average = ", at average covariates" * bool(has_lines and record.model.mean_covariates)
    tables = {
        FIXED: terms,
        "Hazard": [],
        "Hazard, for one standard deviation of a column under its power": _ratios(
            record, _per_deviation(record, hazards["Hazard"]), digits
        ),
        **{title: _ratios(record, table, digits) for title, table in hazards.items()},
        "Latent classes, at average covariates and against the first (standard error)": classes,
        "Noise (standard error)": noise,
        "Weibull baseline (standard error)": shapes,
        f"Outcomes{at_average} (standard error)": outcomes,
        "Ordinal thresholds after the first, which is 0 (standard error)": thresholds,
        "Random effects (standard error)": random,
        "Effects on the means (standard error)": effects,
        "Components (standard error)": components,
    }
    return {title: rows for title, rows in tables.items() if len(rows) > 1 and len(rows[0]) > 1}


def _hazard_tables(
    model: JointModel, record: Record, covariance: Covariance, landmark: float, shown: list[str]
) -> dict[str, pd.DataFrame]:
    totals = Totals(model, record)
    ratios, is_shown = coefficient_table(model, record), shown_terms(model, record, shown)
    is_score = np.array([term in totals.scores for _, term in model.terms.places], bool)

    def of_shown(table: pd.DataFrame, each: int) -> pd.DataFrame:
        """Of a table with this many rows for each outcome in turn, in each hazard."""
        return table[np.resize(np.isin(record.data.outcomes, shown).repeat(each), len(table))]

    levels = marker_ratios(totals, covariance, landmark)
    return {
        "Hazard": ratios[~is_score & is_shown],
        f"{LEVELS}, for one unit of its level at {landmark:.3g}": of_shown(levels, 1),
        TOTALS: of_shown(totals.table(covariance), model.mfmm.specific.rank),
        SCORES: ratios[is_score & is_shown],
    }


def _per_deviation(record: Record, coefficients: pd.DataFrame) -> pd.DataFrame:
    """One unit under a Box-Cox power can be so far beyond the data that its ratio overflows."""
    schema, sizes = record.data, dict[str, float]()
    for name, power in schema.transforms.items():
        if not isinstance(power, str) and name in schema.ranges:
            sizes |= dict.fromkeys(
                [name, f"{name}_value", f"value({name})"], schema.ranges[name].sd
            )
    size = np.array([sizes.get(_without_cause(record, x), math.nan) for x in coefficients.index])
    estimate, error = (coefficients.iloc[:, at] * size for at in (0, 1))
    ratios: list[Any] = [np.exp(estimate + sign * Z_95 * error) for sign in (0, -1, 1)]
    columns: list[Any] = [estimate, error, *ratios, coefficients.iloc[:, -1]]
    return pd.DataFrame(dict(enumerate(columns)))[~np.isnan(size)]


def _ratios(record: Record, coefficients: pd.DataFrame, digits: int) -> list[list[str]]:
    rows = [["term", "estimate", "std error", "hazard ratio", "95% interval", "p"]]
    for term, (estimate, error, ratio, lower, upper, p_value) in coefficients.iterrows():
        numbers = [number(value, digits) for value in (estimate, error, ratio)]
        interval = _interval(lower, upper, digits)
        label = term_label(record, str(term)) + " (direct)" * is_direct(record, str(term))
        rows.append([label, *numbers, interval, p_text(p_value)])
    return rows


def term_label(record: Record, term: str) -> str:
    """With the transform or the link whose unit a marker's hazard ratio is for."""
    outcome, _, feature = _without_cause(record, term).rpartition("_")
    link = FAMILIES[record.model.families.get(outcome, "gaussian")].link
    on_link = link != "identity" and feature in FEATURES
    return f"{term} ({link})" if on_link else record.data.label(term)


def _without_cause(record: Record, term: str) -> str:
    return term.removeprefix(
        next((f"{x}:" for x in record.data.cause_names if term.startswith(f"{x}:")), "")
    )


def _interval(lower: float, upper: float, digits: int) -> str:
    return "-" if math.isnan(lower) else f"{number(lower, digits)} to {number(upper, digits)}"
