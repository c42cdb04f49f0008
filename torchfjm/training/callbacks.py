"""Callbacks that log each iteration, and that stop the loop."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.metrics import concordance
from torchfjm.nn.likelihood.base import Likelihood
from torchfjm.specify.naming import named_estimates
from torchfjm.training.held_out import MOST_RANKED, HeldOut
from torchfjm.training.logs import log_scalars, writers_of

SECONDS_BETWEEN_FIGURES = 10


class _LogEachIteration(Callback, ABC):
    """Logs one point an iteration, whatever the Trainer's `log_every_n_steps`."""

    def __init__(self) -> None:
        self.logged = 0

    @abstractmethod
    def measure(self, module: Any) -> dict[str, float]: ...

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.logged = len(pl_module.history)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_epoch_end(trainer, pl_module)  # a monitor may look now, or only after that

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if (number := pl_module.latest.number if pl_module.latest else 0) > self.logged:
            self.logged, scalars = number, self.measure(pl_module)
            self.offer(trainer, scalars)
            for logger in trainer.loggers if trainer.is_global_zero else ():
                log_scalars(logger, scalars, number)

    def offer(self, trainer: Trainer, scalars: dict[str, float]) -> None:
        """To the callbacks and schedulers that monitor a metric."""
        values = torch.tensor(list(scalars.values()), dtype=torch.float64, device="cpu")
        trainer.callback_metrics.update(zip(scalars, values, strict=True))


class LogConvergence(_LogEachIteration):
    """A callback that logs the log likelihood and the stopping criteria after each iteration.

    The tags are `log_likelihood`, and under `convergence/`, the `relative_change`,
    `absolute_change` and `likelihood_change` of the paper's appendix E. Under Monte Carlo EM,
    `monte_carlo/` has the number of `draws`, the `error` that those leave in the log likelihood,
    and the logarithm of each criterion over its threshold, which is below 0 once it is met.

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
        return {"log_likelihood": module.latest.log_likelihood, **criteria, **module.latest.monitor}


class LogConcordance(_LogEachIteration):
    """A callback that logs Harrell's concordance for the first cause after each iteration.

    The tag `concordance` is in-sample. Its risks use every visit, so they know how long each
    subject was followed: it tracks the fit, and does not measure forecasting. With other subjects,
    `concordance_held_out` does, and `EarlyStopping` can monitor it. TensorBoard then also gets a
    figure of their `calibration`, over the time in which half their events happen.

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
        self.held_out = None if validation is None else HeldOut(validation, landmark, inputs)
        self.drawn_at = -math.inf

    def measure(self, module: Any) -> dict[str, float]:
        latest = module.latest
        stride = 1 + (len(latest.event) - 1) // MOST_RANKED
        columns = (latest.duration, latest.event, latest.log_risk.cpu())
        scalars = {}
        if module.model.events.n_terminal and module.model.events.can_end:
            scalars["concordance"] = concordance(*(x.numpy()[::stride] for x in columns))
        return scalars | self.measure_held_out(module)

    def measure_held_out(self, module: Any) -> dict[str, float]:
        if self.held_out is None:
            return {}
        value = self.held_out.concordance(*self._forecasting(module))
        module._held_out[module.latest.number] = value
        return {"concordance_held_out": value}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_epoch_end(trainer, pl_module)
        if time.monotonic() - self.drawn_at > SECONDS_BETWEEN_FIGURES:
            self.on_train_end(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        for writer in writers_of(trainer) if self.held_out and pl_module.latest else ():
            assert self.held_out is not None
            image = self.held_out.calibration_image(*self._forecasting(pl_module))
            writer.add_image("calibration", image, self.logged, dataformats="HWC")
            self.drawn_at = time.monotonic()

    def _forecasting(self, module: Any) -> tuple[Likelihood, Batch]:
        assert self.held_out is not None
        batch, inputs = self.held_out.batch, self.held_out.inputs
        batch = batch if inputs is None else module._fixed_subjects((batch, inputs))
        return module.model.likelihood(module.latest.parameters), batch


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
    """The scalars of all three callbacks as one event, since each event is a write to the file."""

    def __init__(self, ranking: LogConcordance) -> None:
        super().__init__()
        self.ranking, self.parts = ranking, (LogConvergence(), LogParameters(), ranking)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        for part in self.parts:
            part.on_train_start(trainer, pl_module)

    def offer(self, trainer: Trainer, scalars: dict[str, float]) -> None:
        super().offer(trainer, {x: y for x, y in scalars.items() if x.startswith("conc")})

    def measure(self, module: Any) -> dict[str, float]:
        trainer = module.trainer
        if not (trainer.loggers or trainer.early_stopping_callback or trainer.checkpoint_callback):
            return self.ranking.measure_held_out(module)  # for the fit's history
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
