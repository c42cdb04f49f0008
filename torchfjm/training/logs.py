"""Writing to Lightning's loggers."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from textwrap import indent

import numpy as np
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from torch.utils.tensorboard import SummaryWriter

from torchfjm.storage import cannot_write, writing

DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO, errno.ESTALE)
LABELS = {
    "concordance": SummaryMetadata(
        display_name="concordance (in-sample)",
        summary_description="In-sample, from all visits. It does not measure forecasting.",
    )
}


def log_scalars(logger: Logger, scalars: dict[str, float], step: int) -> None:
    if isinstance(logger, TensorBoardLogger):
        # One event for all the scalars. An event for each would cost more than an EM iteration.
        labels = LABELS if step == 1 else {}  # TensorBoard reads only a tag's first
        values = [
            Summary.Value(tag=tag, simple_value=value, metadata=labels.get(tag))
            for tag, value in scalars.items()
        ]
        logger.experiment._get_file_writer().add_summary(Summary(value=values), step)
    else:
        logger.log_metrics(scalars, step)


@contextmanager
def logging_to(folder: Path | None) -> Iterator[None]:
    """Turn a failure to write the logs into an `InputError`, and let a callback's own pass."""
    try:
        yield
    except OSError as error:
        if folder is None:
            raise
        if isinstance(error.filename, str | bytes):
            ours = Path(os.fsdecode(error.filename)).absolute().is_relative_to(folder.absolute())
        else:
            ours = error.errno in DISK_ERRORS
        if not ours:
            raise
        raise cannot_write(folder, error) from error


def log_images(folder: Path, images: Mapping[str, np.ndarray], step: int, summary: str) -> None:
    """Add a finished fit's pictures (height, width, colour) and its summary to the logs."""
    with writing(folder), SummaryWriter(str(folder)) as writer:
        for name, image in images.items():
            writer.add_image(f"curves/{name}", image, step, dataformats="HWC")
        writer.add_text("summary", indent(summary, "    "), step)
