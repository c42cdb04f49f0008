"""A fit's estimates as tables, and as plain values."""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.estimation.penalty import LEAST_COMMON_PRECISION, OTHER_WEIGHTS
from torchfjm.levels import deviate
from torchfjm.nn.joint import JointModel
from torchfjm.results.laws import erfc
from torchfjm.results.record import Record
from torchfjm.specify.naming import fill, named_estimates


def coefficient_table(model: JointModel, record: Record) -> pd.DataFrame:
    table = with_ratios(_groups(model, record)["coefficients"].rename_axis("term"))
    if record.profile:
        lower, upper, root = np.array(record.profile, float).T
        with np.errstate(over="ignore"):
            table["hazard_ratio_lower"] = np.exp(np.where(np.isnan(lower), -np.inf, lower))
            table["hazard_ratio_upper"] = np.exp(np.where(np.isnan(upper), np.inf, upper))
        table["p_value"] = erfc(root / math.sqrt(2))
    return table


def with_ratios(table: pd.DataFrame, level: float = 0.95) -> pd.DataFrame:
    """From each `estimate` and `std_error` to a hazard ratio, Wald's limits and a p-value."""
    margin = deviate(level) * table.std_error
    with np.errstate(over="ignore"):
        return table.assign(
            hazard_ratio=np.exp(table.estimate),
            hazard_ratio_lower=np.exp(table.estimate - margin),
            hazard_ratio_upper=np.exp(table.estimate + margin),
            p_value=(table.estimate.abs() / table.std_error / math.sqrt(2)).map(math.erfc),
        )


def parameter_table(model: JointModel, record: Record, level: float = 0.95) -> pd.DataFrame:
    groups = _groups(model, record)
    del groups["coefficients"]
    table = pd.concat({k: v for k, v in groups.items() if len(v)}, names=["parameter", "name"])
    # What must be positive gets its interval on the log scale, and a share on the logit scale.
    positive = table.index.get_level_values("parameter").str.endswith(
        (
            "variance",
            "eigenvalues",
            "shape",
            "freedom",
            "dispersion",
            "range",
            "ratio",
            "thresholds",
            "extra_zeros",
        )
    )
    for family in model.mfmm.family.each:
        for key, constraint in family.arg_constraints.items():
            is_positive = getattr(constraint, "lower_bound", None) == 0
            positive[table.index.get_level_values(0) == f"{family.name}_{key}"] = is_positive
    reach = deviate(level) * table.std_error
    for name, margin in (("lower", -reach), ("upper", reach)):
        with np.errstate(over="ignore"):
            on_log_scale = table.estimate * np.exp(margin / table.estimate)
        table[name] = np.where(positive, on_log_scale, table.estimate + margin)
        if "random_correlation" in groups:  # by Fisher's transformation
            value = table.estimate[["random_correlation"]].clip(-1 + 1e-12, 1 - 1e-12)
            table.loc[value.index, name] = np.tanh(
                np.arctanh(value) + margin[value.index] / (1 - value**2)
            )
        if shares := [x for x in groups if x.endswith("_share")]:
            share = table.estimate[shares]
            with np.errstate(over="ignore"):
                odds = share / (1 - share) * np.exp(margin[shares] / (share * (1 - share)))
            table.loc[share.index, name] = 1 - 1 / (1 + odds)
    return table


def summary_dict(model: JointModel, record: Record) -> dict[str, Any]:
    """Plain values for JSON, with None for what is not a finite number."""
    values = named_estimates(model, record.data)
    del values["coefficients"]
    errors = {
        group: dict(zip(named, record.std_errors[group], strict=True))
        for group, named in values.items()
    }
    rows = coefficient_table(model, record).to_dict("index")
    weights = record.smoothing_weights
    others = weights[len(record.data.outcomes) :]
    return {
        **record.counts.model_dump(),
        "integration_error": record.integration_error,
        "sampling_error": record.sampling_error,
        "in_sample_concordance": record.concordance,
        **({"held_out_concordance": record.held_out_concordance} if record.fit.validation else {}),
        **(record.model_dump(include={"class_sizes", "entropy"}) if record.class_sizes else {}),
        **({"stopped_by": list(rules)} if (rules := record.stopping_rules()) else {}),
        **({"recalibration": x.model_dump()} if (x := record.recalibration) else {}),
        "coefficients": {
            term: {key: finite(value) for key, value in row.items()} for term, row in rows.items()
        },
        **_with_lists(values),
        "std_errors": _with_lists(errors),
        **_cox_criteria(record, len(rows)),
        "smoothing_weights": {
            "mean": dict(zip(record.data.outcomes, weights, strict=False)),
            **dict(zip(OTHER_WEIGHTS, others, strict=False)),
            **_chosen_precisions(model, record),
        },
        **({} if (kept := kept_markers(model, record)) is None else {"kept_markers": kept}),
        "noise_prior": {
            name: count
            for name, count in zip(record.data.outcomes, record.noise_prior, strict=False)
            if count
        },
        "model": record.model.model_dump(mode="json"),
        "fit": record.fit.model_dump(mode="json"),
    }


def kept_markers(model: JointModel, record: Record) -> list[str] | None:
    """By `shrinkage: auto`. Those that are not kept share the highest precision."""
    if not (precisions := _chosen_precisions(model, record).get("shrinkage")):
        return None
    common = max(LEAST_COMMON_PRECISION, *precisions.values())
    return [name for name, x in precisions.items() if x < common]


def _chosen_precisions(model: JointModel, record: Record) -> dict[str, dict[str, float]]:
    """Those of the priors that the fit chose, by kind and then by name."""
    weights = record.smoothing_weights[len(record.data.outcomes) + len(OTHER_WEIGHTS) :]
    priors, by_kind = [x for x in model.priors() if x.is_weighted], dict[str, dict[str, float]]()
    for prior, weight in zip(priors, weights, strict=False):
        if prior.precision is None:
            by_kind.setdefault(prior.label[0], {})[fill(prior.label[1:], record.data)[0]] = weight
    return by_kind


def _cox_criteria(record: Record, df: int) -> dict[str, float]:
    if (value := record.cox_log_likelihood) is None:
        return {}
    bic = math.log(record.counts.n_subjects) * df - 2 * value
    return {"cox_log_likelihood": value, "cox_aic": 2 * (df - value), "cox_bic": bic}


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _with_lists(groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Estimates that are only numbered are listed in order; all else goes by name."""
    return {
        group: list(named.values())
        if group.endswith("eigenvalues") and all(map(str.isdigit, named))
        else named
        for group, named in groups.items()
    }


def _groups(model: JointModel, record: Record) -> dict[str, pd.DataFrame]:
    return {
        group: pd.DataFrame(
            {"estimate": list(named.values()), "std_error": record.std_errors[group]},
            index=list(named),
            dtype=float,
        )
        for group, named in named_estimates(model, record.data).items()
    }
