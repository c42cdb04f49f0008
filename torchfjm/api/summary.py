"""A fit as text."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchfjm.api.record import Record

WIDTH = 96


def format_summary(
    values: dict[str, Any], record: Record, coefficients: pd.DataFrame, parameters: pd.DataFrame
) -> str:
    warnings = [_wrap(f"WARNING: {warning}") for warning in record.warnings]
    overview = "\n".join(_wrap(f"{name:<10}{text}", 10) for name, text in facts(values, record))
    tables = [
        f"{title}\n{_align(rows)}"
        for title, rows in readable_tables(record, coefficients, parameters).items()
    ]
    return "\n\n".join(["Functional joint model", *warnings, overview, *tables])


def facts(values: dict[str, Any], record: Record) -> list[tuple[str, str]]:
    """The headline facts, each with a label."""
    counts, model, fit = record.counts, record.model, record.fit
    start, end = model.domain or (math.nan, math.nan)
    state = "converged in" if record.converged else "NOT CONVERGED after"
    recipe = "" if fit.standard_errors == "observed" else ", score-based (too small) hazard errors"
    data = (
        f"{counts.n_subjects:,} subjects, {counts.n_events:,} events, {counts.n_visits:,} visits, "
        f"{counts.n_observations:,} measurements"
    )
    structure = (
        f"ranks {model.shared_rank} shared and {model.specific_rank} specific, "
        f"association {model.association}, smoothing {model.smoothing}"
    )
    quality = (
        f"log likelihood {record.log_likelihood:.2f}, df {round(record.df, 1):g}, "
        f"AIC {values['aic']:.1f}, BIC {values['bic']:.1f}"
    )
    return [
        ("Data", data),
        *(
            ("Left out", f"{e.reason} (rows: {e.n_rows:,}, subjects: {e.n_subjects:,}): {e.rule}")
            for e in counts.exclusions
        ),
        ("Model", structure),
        (
            "Curves",
            f"{model.n_basis} splines from {start:.4g} to {end:.4g} ({record.data.time_label})",
        ),
        ("EM", f"{state} {values['iterations']} iterations, {fit.e_step} E-step{recipe}"),
        ("Fit", quality),
        (
            "Ranking",
            f"in-sample concordance {number(record.concordance, 3)}, which flatters forecasts",
        ),
    ]


def readable_tables(
    record: Record, coefficients: pd.DataFrame, parameters: pd.DataFrame
) -> dict[str, list[list[str]]]:
    """Tables of rounded text by title, each with a header row."""
    label = record.data.label

    def cell(group: str, name: str) -> str:
        estimate, error = (parameters[key][group][name] for key in ("estimate", "std_error"))
        return f"{number(estimate)} ({'fixed' if error == 0 else number(error, 2)})"

    hazard = [["term", "estimate", "std error", "hazard ratio", "95% interval", "p"]]
    for term, (estimate, error, ratio, lower, upper, p_value) in coefficients.iterrows():
        interval = f"{number(lower, 3)} to {number(upper, 3)}"
        p_text = "<0.001" if p_value < 0.001 else f"{p_value:.3f}".replace("nan", "-")
        numbers = [number(estimate, 3), number(error, 3), number(ratio, 3)]
        hazard.append([label(str(term)), *numbers, interval, p_text])

    outcomes = [["outcome", "scale (std error)", "noise variance (std error)"]]
    for name in record.data.outcomes:
        outcomes.append([label(name), cell("scale", name), cell("noise_variance", name)])

    components = [["component", "eigenvalue (std error)", "share of its process"]]
    for group in parameters.index.unique("parameter"):
        if group.endswith("_eigenvalues"):
            values = parameters.estimate[group]
            for name, share in (values / values.sum()).items():
                title = f"{group.removesuffix('_eigenvalues')} {name}"
                components.append([title, cell(group, name), f"{share:.1%}"])
    tables = {"Hazard": hazard, "Outcomes": outcomes, "Components": components}
    return {title: rows for title, rows in tables.items() if len(rows) > 1}


def number(value: float | None, digits: int = 4) -> str:
    """With this many significant digits, or a dash for what is not known."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def _wrap(text: str, indent: int = 2) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _align(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "   ".join([f"  {name:<{first}}", *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
