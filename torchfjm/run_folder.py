"""The folder of a run, and the rule that no run overwrites another's results unasked."""

import json
import shutil
from pathlib import Path

import pandas as pd

from torchfjm.api.em_run import CHECKPOINT, TENSORBOARD
from torchfjm.api.fitting import hold_out
from torchfjm.api.result import Fit
from torchfjm.api.saving import FILE_NAME
from torchfjm.config import Config, dump_yaml
from torchfjm.data.cohort import Cohort
from torchfjm.data.writing import write_csv
from torchfjm.errors import InputError
from torchfjm.report import render_report
from torchfjm.report.images import curve_images
from torchfjm.storage import write_text
from torchfjm.training.logs import log_images

CONFIG = "config.yaml"
REPORT = "report.html"
MARK = "# The resolved config of a torchfjm run.\n"
TABLES = (
    "coefficients",
    "parameters",
    "history",
    "baseline_hazard",
    "mean_curves",
    "exclusions",
    "selection",
)
CONTENTS = (
    "summary.json",
    "summary.txt",
    REPORT,
    FILE_NAME,
    *(f"{name}.csv" for name in TABLES),
    CHECKPOINT,
    TENSORBOARD,
    CONFIG,
)


def check_free(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuse a folder whose files this run would replace, unless that was asked for."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give one.")
    taken = [name for name in CONTENTS if (folder / name).exists()]
    config = folder / CONFIG
    if taken and not (config.is_file() and config.read_bytes().startswith(MARK.encode()[:-1])):
        raise InputError(
            f"{folder} holds a {taken[0]} that no run wrote. Choose another --output folder."
        )
    if taken and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a run. Choose another --output, carry on with --resume, or "
            "replace it with --overwrite."
        )
    if resume and "summary.json" in taken and CHECKPOINT not in taken:
        raise InputError(
            f"{folder} holds results but no checkpoint to resume from. Choose another --output, "
            "or replace them with --overwrite."
        )


def claim(folder: Path, config: Config, resume: bool, overwrite: bool) -> None:
    """Take the folder for this run, by writing its config."""
    if overwrite:
        for path in (folder / name for name in CONTENTS):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    # From Python, the trainer's settings may hold objects, which a config cannot.
    plain = {k: v for k, v in config.trainer.items() if _is_plain(v)}
    values = config.model_copy(update={"trainer": plain}).model_dump(mode="json")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Mode "x" fails if another run has claimed the folder since it was checked.
        with (folder / CONFIG).open("w" if resume else "x", encoding="utf-8") as file:
            file.write(MARK + dump_yaml(values))
    except OSError as error:
        raise InputError(
            f"Cannot start a run in {folder}: {error.strerror}. Choose another --output."
        ) from None


def _is_plain(value: object) -> bool:
    items = value if isinstance(value, list) else [value]
    return all(isinstance(item, str | int | float) for item in items)


def write_results(folder: Path, fit: Fit, cohort: Cohort) -> None:
    """Write summary.json last, so that it marks a complete run."""
    fit.save(folder, overwrite=True)
    excluded = [(e.reason, e.rule, id_) for e in cohort.exclusions for id_ in e.ids or [None]]
    write_csv(pd.DataFrame(excluded, columns=["reason", "rule", "id"]), folder / "exclusions.csv")
    summary, curves = fit.summary(), fit.mean_bands(fit.grid())
    tables = {
        "coefficients": fit.coefficients.assign(label=fit.coefficients.index.map(fit.schema.label)),
        "parameters": fit.parameters,
        "history": fit.history,
        "baseline_hazard": fit.baseline_hazard(),
        "mean_curves": curves.assign(label=curves.outcome.map(fit.schema.label)),
    }
    for name, table in tables.items():
        write_csv(table.assign(converged=fit.converged), folder / f"{name}.csv")
    write_report(folder, fit, cohort)
    log_images(folder / TENSORBOARD, curve_images(fit), fit.iterations, summary)
    write_text(folder / "summary.txt", summary + "\n")
    write_text(folder / "summary.json", json.dumps(fit.to_dict(), indent=2, allow_nan=False) + "\n")


def write_report(folder: Path, fit: Fit, cohort: Cohort | None) -> None:
    write_text(folder / REPORT, render_report(fit, cohort))


def training_cohort(fit: Fit, cohort: Cohort) -> Cohort:
    """The part of `cohort` that `fit` was fitted to, if it is still the same data."""
    cohort = hold_out(cohort, fit.record.fit)[0]
    if cohort.digest() != fit.record.data_digest:
        raise InputError("The data have changed since the fit. Restore them, or fit again.")
    return cohort
