"""Writing to Lightning's loggers."""

from collections.abc import Mapping
from pathlib import Path
from textwrap import indent

import numpy as np
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from torch.utils.tensorboard import SummaryWriter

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


def log_images(folder: Path, images: Mapping[str, np.ndarray], step: int, summary: str) -> None:
    """Add a finished fit's pictures (height, width, colour) and its summary to the logs."""
    with SummaryWriter(str(folder)) as writer:
        for name, image in images.items():
            writer.add_image(f"curves/{name}", image, step, dataformats="HWC")
        writer.add_text("summary", indent(summary, "    "), step)
