"""The folder of a run, and the rule that no run overwrites another's results unasked."""

import hashlib
import json
import os
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from torchfjm.api.fitting import hold_out
from torchfjm.api.joint_run import CHECKPOINT, TENSORBOARD
from torchfjm.config import Config, dump_yaml
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.writing import write_csv
from torchfjm.errors import InputError
from torchfjm.parallel.cores import sharing_cores
from torchfjm.report.images import curve_images
from torchfjm.report.pages import render_report, report_with
from torchfjm.results.fit import Fit
from torchfjm.results.saving import FILE_NAME
from torchfjm.storage import check_writable, write_text, writing
from torchfjm.training import slurm
from torchfjm.training.logs import log_images

CONFIG = "config.yaml"
REPORT = "report.html"
OWNER = ".slurm_job"
EVALUATION_OWNER = ".slurm_job_evaluate"
MARK = "# The resolved config of a torchfjm run.\n"
TABLES = (
    "coefficients",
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


def job_ticket(command: str, config: Config, cohort: Cohort) -> str | None:
    """What names this SLURM job together with the work that it was given. None outside SLURM."""
    job = slurm.job_id()
    if job is None:
        return None
    work = config.model_dump_json(include={"model", "fit", "select", "evaluate"}) + cohort.digest()
    cluster = os.environ.get("SLURM_CLUSTER_NAME", "-")
    return f"{cluster} {job} {command} {hashlib.sha256(work.encode()).hexdigest()}"


def is_own(folder: Path, ticket: str | None, name: str = OWNER) -> bool:
    """Whether this job began the same work in `folder` before it was requeued."""
    if not slurm.was_requeued():
        return False
    with writing(folder):
        try:
            return ticket in (folder / name).read_text("utf-8", "replace").splitlines()
        except FileNotFoundError:
            return False


def sign(folder: Path, ticket: str | None, name: str = OWNER, keep_others: bool = False) -> None:
    """Leave `ticket` for `is_own`. Earlier tickets lapse, unless their run is being carried on."""
    path = folder / name
    with writing(folder):
        kept = path.read_text("utf-8", "replace") if keep_others and path.exists() else ""
        if tickets := sorted({*kept.splitlines(), *filter(None, [ticket])}):
            write_text(path, "\n".join(tickets) + "\n")
        else:
            path.unlink(missing_ok=True)


def check_free(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or whose files this run would replace unasked."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give one.")
    check_writable(folder)
    with writing(folder):
        taken = [name for name in CONTENTS if name != OWNER and (folder / name).exists()]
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
    if resume and "summary.json" in taken and CHECKPOINT not in taken:
        raise InputError(
            f"{folder} holds results but no checkpoint to resume from. Choose another --output, "
            "or replace them with --overwrite."
        )
    if TENSORBOARD in taken:
        check_writable(folder / TENSORBOARD)


def claim(folder: Path, config: Config, resume: bool, overwrite: bool, ticket: str | None) -> None:
    """Take the folder for this run, by writing its config. `ticket` is from `job_ticket`."""
    # From Python, the trainer's settings may hold objects, which a config cannot.
    plain = {k: v for k, v in config.trainer.items() if _is_plain(v)}
    values = config.model_copy(update={"trainer": plain}).model_dump(mode="json")
    text = MARK + dump_yaml(values)
    with writing(folder):
        if overwrite:
            for path in (folder / name for name in CONTENTS):
                is_tree = path.is_dir() and not path.is_symlink()
                shutil.rmtree(path) if is_tree else path.unlink(missing_ok=True)
        folder.mkdir(parents=True, exist_ok=True)
        if resume:
            write_text(folder / CONFIG, text)
        else:
            _write_new(folder / CONFIG, text)
    sign(folder, ticket, keep_others=resume)


def _write_new(path: Path, text: str) -> None:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"Another run has just taken {path.parent}. Give each run its own --output."
        ) from None
    try:
        write_text(path, text)
    except BaseException:
        path.unlink()  # an empty config would look like the user's own, and block the folder
        raise


def _is_plain(value: object) -> bool:
    items = value if isinstance(value, list) else [value]
    return all(isinstance(item, str | int | float) for item in items)


@sharing_cores()
def write_results(folder: Path, fit: Fit, cohort: Cohort, report: bool) -> None:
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
    tables["checks"] = fit.check(cohort)
    if fit.schema.has_event:
        tables["baseline_hazard"] = fit.baseline_hazard()
    if fit.record.model.time_effects:
        tables["time_effects"] = fit.time_effects()
    for name, table in tables.items():
        write_csv(table.assign(converged=fit.converged), folder / f"{name}.csv")
    images: dict[str, Any] = {}
    if report:
        page = report_with(fit, cohort, None, tables["checks"], lambda: curve_images(fit))
        write_text(folder / REPORT, page[0])
        images = page[1]
    log_images(folder / TENSORBOARD, images, fit.iterations, summary)
    write_text(folder / "summary.txt", summary + "\n")
    write_text(folder / "summary.json", json.dumps(fit.to_dict(), indent=2, allow_nan=False) + "\n")


def write_report(folder: Path, fit: Fit, cohort: Cohort | None) -> None:
    write_text(folder / REPORT, render_report(fit, cohort))


def training_cohort(fit: Fit, cohort: Cohort) -> Cohort:
    """The part of `cohort` that `fit` was fitted to, if it is still the same data."""
    cohort = hold_out(cohort, fit.record.fit)[0]
    if cohort.digest() != fit.record.data_digest:
        if cohort.rounded:
            raise InputError(
                "Either the data have changed, or an earlier version fitted this run and took "
                "times that differ only by rounding as distinct. The run still forecasts; fit "
                "again to have those times tied."
            )
        raise InputError("The data have changed since the fit. Restore them, or fit again.")
    return cohort
