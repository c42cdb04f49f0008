"""Callbacks that log each iteration, and that stop the loop."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from torch.utils.data import default_collate

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.metrics import concordance
from torchfjm.nn.forecasts.curves import overall_risk
from torchfjm.specify.naming import named_estimates
from torchfjm.training.logs import log_scalars

MOST_RANKED = 20_000
"""A larger cohort's logged concordance comes from an even sample of this many subjects."""


class _LogEachIteration(Callback, ABC):
    """Logs one point an iteration, whatever the Trainer's `log_every_n_steps`."""

    def __init__(self) -> None:
        self.logged = 0

    @abstractmethod
    def measure(self, module: Any) -> dict[str, float]: ...

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.logged = len(pl_module.history)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        number = pl_module.latest.number if pl_module.latest else 0
        if trainer.loggers and trainer.is_global_zero and number > self.logged:
            self.logged, scalars = number, self.measure(pl_module)
            for logger in trainer.loggers:
                log_scalars(logger, scalars, number)


class LogConvergence(_LogEachIteration):
    """A callback that logs the log likelihood and the stopping criteria after each iteration.

    The tags are `log_likelihood`, and under `convergence/`, the `relative_change`,
    `absolute_change` and `likelihood_change` of the paper's appendix E.

    Examples:
        >>> from pytorch_lightning import Trainer, loggers
        >>> from torchfjm import training
        >>> module = training.EMModule(training.build_model(cohort), cohort.schema)
        >>> options = {"max_epochs": 2, "enable_progress_bar": False, "enable_model_summary": False}
        >>> options |= {"accelerator": "cpu", "logger": loggers.CSVLogger("logs")}
        >>> trainer = Trainer(callbacks=[training.LogConvergence()], **options)
        >>> trainer.fit(module, training.CohortDataModule(cohort))
        >>> len(pd.read_csv("logs/lightning_logs/version_0/metrics.csv").log_likelihood)
        2
    """

    def measure(self, module: Any) -> dict[str, float]:
        changes = module.latest.changes._asdict()
        criteria = {f"convergence/{name}": value for name, value in changes.items()}
        return {"log_likelihood": module.latest.log_likelihood, **criteria}


class LogConcordance(_LogEachIteration):
    """A callback that logs Harrell's concordance for the first cause after each iteration.

    The tag `concordance` is in-sample. Its risks use every visit, so they know how long each
    subject was followed: it tracks the fit, and does not measure forecasting. With other subjects,
    `concordance_held_out` does.

    Args:
        validation: Held-out subjects, or None to log the in-sample concordance alone.
        landmark: Those still event-free at this time are ranked, from their visits up to it.
        inputs: For a module with a network, its input for each of `validation.ids`, in that order.

    Examples:
        >>> from pytorch_lightning import Trainer, loggers
        >>> from torchfjm import training
        >>> module = training.EMModule(training.build_model(cohort), cohort.schema)
        >>> options = {"max_epochs": 2, "enable_progress_bar": False, "enable_model_summary": False}
        >>> options |= {"accelerator": "cpu", "logger": loggers.CSVLogger("logs")}
        >>> trainer = Trainer(callbacks=[training.LogConcordance()], **options)
        >>> trainer.fit(module, training.CohortDataModule(cohort))
        >>> logged = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
        >>> logged.concordance.between(0.5, 1).tolist()
        [True, True]
    """

    def __init__(
        self, validation: Cohort | None = None, landmark: float = 0.0, inputs: Any = None
    ) -> None:
        super().__init__()
        self.batch, self.inputs = None, None
        if validation is not None:
            chosen = np.flatnonzero(validation.at_risk(landmark))[:MOST_RANKED]
            if not len(chosen):
                raise InputError(
                    f"No held-out subject is at risk at {landmark:g}. Lower the landmark."
                )
            self.batch = Batch.from_cohort(validation.subset(chosen).until(landmark))
            self.inputs = None if inputs is None else default_collate([inputs[i] for i in chosen])
        self.landmark = landmark

    @torch.no_grad()
    def measure(self, module: Any) -> dict[str, float]:
        latest = module.latest
        stride = 1 + (len(latest.event) - 1) // MOST_RANKED
        columns = (latest.duration, latest.event, latest.log_risk.cpu())
        scalars = {}
        if module.model.events.n_terminal and module.model.events.can_end:
            scalars["concordance"] = concordance(*(x.numpy()[::stride] for x in columns))
        if self.batch is not None:
            batch = self.batch.to(module.device)
            offset = None if self.inputs is None else module.predict_log_risk(self.inputs)
            risk = overall_risk(module.model, latest.parameters, batch, self.landmark, offset).cpu()
            event = self.batch.event == 1
            scalars["concordance_held_out"] = concordance(self.batch.duration, event, risk)
        return scalars


class LogParameters(_LogEachIteration):
    """A callback that logs the hazard coefficients and the other estimates after each iteration.

    A tag is a group and a name, such as `coefficients/age` or `noise_variance/albumin`. The values
    are in the user's units.

    Examples:
        >>> from pytorch_lightning import Trainer, loggers
        >>> from torchfjm import training
        >>> module = training.EMModule(training.build_model(cohort), cohort.schema)
        >>> options = {"max_epochs": 2, "enable_progress_bar": False, "enable_model_summary": False}
        >>> options |= {"accelerator": "cpu", "logger": loggers.CSVLogger("logs")}
        >>> trainer = Trainer(callbacks=[training.LogParameters()], **options)
        >>> trainer.fit(module, training.CohortDataModule(cohort))
        >>> "coefficients/age" in pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
        True
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        groups = named_estimates(pl_module.model, pl_module.schema)
        self.tags = [f"{group}/{name}" for group, names in groups.items() for name in names]

    def measure(self, module: Any) -> dict[str, float]:
        values = torch.cat([group.values for group in module.latest.estimates.values()])
        return dict(zip(self.tags, values.tolist(), strict=True))


class LogTogether(_LogEachIteration):
    """The scalars of several callbacks as one event, since each event is a write to the file."""

    def __init__(self, *parts: _LogEachIteration) -> None:
        super().__init__()
        self.parts = parts

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        for part in self.parts:
            part.on_train_start(trainer, pl_module)

    def measure(self, module: Any) -> dict[str, float]:
        return {tag: value for part in self.parts for tag, value in part.measure(module).items()}


class StopWhenFinished(Callback):
    """A callback that stops the Trainer once the fit has converged, or used up `max_iterations`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from torchfjm import training
        >>> model = training.build_model(cohort)
        >>> module = training.EMModule(model, cohort.schema, max_iterations=2)
        >>> stop = training.StopWhenFinished()
        >>> trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=100, callbacks=[stop])
        >>> trainer.fit(module, training.CohortDataModule(cohort))
        >>> trainer.current_epoch, module.converged
        (2, False)
    """

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.should_stop = trainer.should_stop or bool(
            pl_module.latest and pl_module.latest.finished
        )
