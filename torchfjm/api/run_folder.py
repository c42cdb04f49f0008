"""The folder of a run, and the rule that no run overwrites another's results unasked."""

import hashlib
import json
import shutil
import warnings
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchfjm.api.fitting import hold_out
from torchfjm.api.gallery import gallery_in
from torchfjm.api.hyperparameters import log_fit
from torchfjm.api.joint_run import CHECKPOINT, TENSORBOARD
from torchfjm.api.tickets import EVALUATION_OWNER, OWNER, sign
from torchfjm.config import MARK, Config, run_config
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.writing import write_csv
from torchfjm.errors import FitWarning, InputError
from torchfjm.folders import Output, locked, remove
from torchfjm.parallel import sharing_cores
from torchfjm.report.images import curve_images
from torchfjm.report.pages import render_report, report_with
from torchfjm.results.fit import Fit
from torchfjm.results.loading import load
from torchfjm.results.record import Counts, visit_quantiles
from torchfjm.results.saving import FILE_NAME
from torchfjm.storage import check_writable, exists, write_text, writing
from torchfjm.training.logs import log_images

CONFIG = "config.yaml"
REPORT = "report.html"
TABLES = (
    "coefficients",
    "fixed_effects",
    "centre_effects",
    "parameters",
    "history",
    "baseline_hazard",
    "mean_curves",
    "time_effects",
    "checks",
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
    OWNER,
    CONFIG,
)


FORECASTS = ("survival", "incidence", "states", "illness", "recurrences", "outcomes", "levels")
EVALUATION_TABLES = {"evaluation": "table"} | {
    x: x
    for x in ("calibration", "risks", "markers", "averages", "calibration_curve", "net_benefit")
}
EVALUATION_PAGE, EVALUATED = "evaluation.html", ".evaluated"
EVALUATION = (
    *(f"{x}.csv" for x in EVALUATION_TABLES),
    EVALUATION_PAGE,
    EVALUATED,
    EVALUATION_OWNER,
)


def run_in(folder: Path) -> Output:
    return Output(folder, "run", CONTENTS)


def evaluation_in(folder: Path) -> Output:
    return Output(folder, "evaluation", EVALUATION)


def forecasts_in(folder: Path, kinds: Sequence[str] = ()) -> Output:
    """Those of these `kinds`, and any that are there. The user may have a recurrences.csv too."""

    def is_forecast(path: Path) -> bool:
        with suppress(OSError), path.open("rb") as file:
            return b"id,landmark," in file.read(30).replace(b'"', b"")
        return False

    names = [f"{x}.csv" for x in FORECASTS if x in kinds or is_forecast(folder / f"{x}.csv")]
    has_sheets = "sheets" in kinds
    with suppress(OSError):
        has_sheets |= any((folder / "sheets").glob("patient_*.html"))
    return Output(folder, "forecast", names + ["sheets"] * has_sheets)


def latest(folder: Path) -> Path:
    """Where the run that was begun last is, which may be one that has yet to replace another."""
    incoming = run_in(folder).incoming
    return incoming if exists(incoming / CONFIG) else folder


def workplace(folder: Path, resume: bool) -> Path:
    """Where a run writes. That is `folder` itself only if it would replace nothing there."""
    run = run_in(folder)
    carries_on = resume and latest(folder) == folder and FILE_NAME not in run.present
    return folder if carries_on or not run.present else run.incoming


def check_free(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or whose files this run would replace unasked."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give one.")
    check_writable(folder)
    with writing(folder):
        taken = [name for name in run_in(folder).present if name != OWNER]
        config = folder / CONFIG
        marked = config.is_file() and config.read_bytes().startswith(MARK.encode()[:-1])
    if taken and not marked:
        raise InputError(
            f"{folder} holds a {taken[0]} that no run wrote. Choose another --output folder."
        )
    if taken and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a run. Choose another --output, carry on with --resume, or "
            "replace it with --overwrite."
        )
    if resume and "summary.json" in taken and CHECKPOINT not in taken and latest(folder) == folder:
        raise InputError(
            f"{folder} holds results but no checkpoint to resume from. Choose another --output, "
            "or replace them with --overwrite."
        )
    if TENSORBOARD in taken:
        check_writable(folder / TENSORBOARD)


def claim(folder: Path, work: Path, config: Config, resume: bool, ticket: str | None) -> None:
    """Begin the run in its `workplace`, by writing its config. Lock `folder` first."""
    if work != workplace(folder, resume):
        raise InputError(f"Another command has just changed {folder}. Run this one again.")
    if not resume or latest(folder) != work:
        remove(run_in(folder).incoming)
        with writing(folder):
            work.mkdir(exist_ok=True)
            for name in {CHECKPOINT, TENSORBOARD, OWNER} & {*run_in(folder).present * resume}:
                (shutil.copytree if name == TENSORBOARD else shutil.copy)(
                    folder / name, work / name
                )
    # From Python, the trainer's settings may hold objects, which a config cannot.
    plain = {k: v for k, v in config.trainer.items() if _is_plain(v)}
    write_text(work / CONFIG, run_config(config.model_copy(update={"trainer": plain}), folder))
    sign(work, ticket, keep_others=resume)


def conclude(folder: Path, work: Path, config: Config, cohort: Cohort, overwrite: bool) -> None:
    """Put a whole run in place. Results of other data or another model go with the old run."""
    stale, doubtful = list[Output](), list[Output]()
    for each in map(evaluation_in, (folder, folder / "evaluate")):
        signed = _text(each.folder / EVALUATED)  # which an earlier release did not write
        if EVALUATION_PAGE in each.present and signed != signature(
            config, cohort.portable_digest()
        ):
            (stale if signed else doubtful).append(each)
    if work != folder:
        stale += [forecasts_in(folder), gallery_in(folder / "answers")]
        doubtful += [forecasts_in(x) for x in sorted(folder.iterdir()) if x.is_dir()]
    for each in (x for x in doubtful if x.present and (overwrite or work == folder)):
        message = f"The {each.kind} in {each.folder} may be of an earlier run. If so, repeat it."
        warnings.warn(message, FitWarning, stacklevel=2)
    if _text((selected := folder / "select") / CONFIG).startswith(MARK):
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                training_cohort(load(selected), cohort)
        except InputError:
            stale.append(run_in(selected))
    for each in (x for x in stale if x.present):
        if overwrite and work != folder:
            with (
                suppress(InputError),
                nullcontext() if each.folder == folder else locked(each.folder),
            ):
                each.remove()
            with suppress(OSError):
                each.folder.rmdir()
        if each.present and (overwrite or work == folder):
            message = (
                f"The {each.kind} in {each.folder} is of other data or another model than this run."
            )
            warnings.warn(message, FitWarning, stacklevel=2)
    if work != folder:
        run_in(folder).swap_in()


def signature(config: Config, digest: str) -> str:
    """Of the data and the model, which an evaluation and a run must share to go together."""
    fit = config.fit.model_dump_json(include={"method", "e_step"})
    text = config.model.model_dump_json() + fit + digest
    return hashlib.sha256(text.encode()).hexdigest()


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text("utf-8", "replace")
    return ""


def _is_plain(value: object) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | None)


@sharing_cores()
def write_results(folder: Path, fit: Fit, cohort: Cohort, config: Config) -> None:
    """All but the model. summary.json is last, so that it marks a complete run."""
    excluded = [(e.reason, e.rule, id_) for e in cohort.exclusions for id_ in e.ids or [None]]
    write_csv(pd.DataFrame(excluded, columns=["reason", "rule", "id"]), folder / "exclusions.csv")
    summary, curves = fit.summary(), fit.mean_bands(fit.grid())
    tables = {
        "coefficients": fit.coefficients.assign(label=fit.coefficients.index.map(fit.schema.label)),
        "parameters": fit.parameters,
        "history": fit.history,
        "mean_curves": curves.assign(label=curves.outcome.map(fit.schema.label)),
    }
    tables |= {
        x: table for x in ("fixed_effects", "centre_effects") if len(table := getattr(fit, x))
    }
    tables["checks"] = fit.check(cohort)
    if fit.schema.has_event:
        tables["baseline_hazard"] = fit.baseline_hazard()
    if fit.record.model.time_effects:
        tables["time_effects"] = fit.time_effects()
    for name, table in tables.items():
        write_csv(table.assign(converged=fit.converged), folder / f"{name}.csv")
    images: dict[str, Any] = {}
    if config.report:
        write_text(folder / REPORT, report_with(fit, cohort, None, tables["checks"]))
        images = curve_images(fit)
    log_images(folder / TENSORBOARD, images, fit.iterations, summary)
    log_fit(folder / TENSORBOARD, config, fit)
    write_text(folder / "summary.txt", summary + "\n")
    write_text(folder / "summary.json", json.dumps(fit.to_dict(), indent=2, allow_nan=False) + "\n")


def write_report(folder: Path, fit: Fit, cohort: Cohort | None) -> None:
    write_text(folder / REPORT, render_report(fit, cohort))


def _is_unchanged(fit: Fit, cohort: Cohort) -> bool:
    record = fit.record
    if record.digests:
        return cohort.portable_digest() == record.digests.whole
    if cohort.digest() == record.data_digest:
        return True
    # An earlier release's hash fails on a processor whose logarithms differ in their last bit.
    known = [record.counts.spreads, record.visit_quantiles, fit.model.covariates.center.tolist()]
    found = [cohort.spreads, visit_quantiles(cohort), cohort.covariates.mean(0)]
    return (
        bool(cohort.schema.transforms)
        and Counts.of(cohort).events_by_cause == record.counts.events_by_cause
        and all(
            len(x) == len(y) and np.allclose(x, y, 1e-12, 1e-12)
            for x, y in zip(known, found, strict=True)
        )
    )


def training_cohort(fit: Fit, cohort: Cohort) -> Cohort:
    """The part of `cohort` that `fit` was fitted to, if it is still the same data."""
    cohort = hold_out(cohort, fit.record.fit)[0]
    if not _is_unchanged(fit, cohort):
        if cohort.rounded:
            raise InputError(
                "Either the data have changed, or an earlier version fitted this run and took "
                "times that differ only by rounding as distinct. The run still forecasts; fit "
                "again to have those times tied."
            )
        raise InputError("The data have changed since the fit. Restore them, or fit again.")
    return cohort
