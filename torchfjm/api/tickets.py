"""How a SLURM job that was requeued knows the output that it began."""

import hashlib
import os
from pathlib import Path

from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.storage import write_text, writing
from torchfjm.training import slurm

OWNER = ".slurm_job"
EVALUATION_OWNER = ".slurm_job_evaluate"


def job_ticket(command: str, config: Config, cohort: Cohort) -> str | None:
    """What names this SLURM job together with the work that it was given. None outside SLURM."""
    job = slurm.job_id()
    if job is None:
        return None
    work = (
        config.model_dump_json(include={"model", "fit", "select", "evaluate"})
        + cohort.portable_digest()
    )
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
