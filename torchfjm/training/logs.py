"""Writing to Lightning's loggers."""

import errno
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchfjm.config import dump_yaml
from torchfjm.storage import cannot_write, write_text, writing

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


def writers_of(trainer: Trainer) -> list[SummaryWriter]:
    """TensorBoard's, in the process that logs."""
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [x.experiment for x in loggers if isinstance(x, TensorBoardLogger)]


def log_hyperparameters(
    folder: Path,
    keys: Mapping[str, Any],
    shown: Collection[str],
    metrics: Mapping[str, float | None],
    step: int,
) -> None:
    """Give a run its row in the HParams tab, which opens with the keys that are `shown`."""
    values = {f"final/{name}": x for name, x in metrics.items()}
    summaries = hparams(dict(keys), dict.fromkeys(values, 0.0))
    plugin = summaries[0].value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(plugin.content)
    for column in content.experiment.hparam_infos:
        column.differs = column.name in shown
    plugin.content = content.SerializeToString()
    with writing(folder), SummaryWriter(str(folder)) as writer:
        for summary in summaries:
            writer._get_file_writer().add_summary(summary)
        for tag, value in values.items():
            if value is not None:
                writer.add_scalar(tag, value, step)
    write_text(folder / TensorBoardLogger.NAME_HPARAMS_FILE, dump_yaml(keys))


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
