"""Callbacks that log each iteration, and that stop the loop."""

from abc import ABC, abstractmethod
from typing import Any

from pytorch_lightning import Callback, Trainer

from torchfjm.metrics import concordance
from torchfjm.nn.naming import estimates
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
        number = pl_module.latest.number
        if trainer.loggers and trainer.is_global_zero and number > self.logged:
            self.logged, scalars = number, self.measure(pl_module)
            for logger in trainer.loggers:
                log_scalars(logger, scalars, number)


class LogConvergence(_LogEachIteration):
    """`log_likelihood`, and the paper's three criteria under `convergence/`."""

    def measure(self, module: Any) -> dict[str, float]:
        changes = module.latest.changes._asdict()
        criteria = {f"convergence/{name}": value for name, value in changes.items()}
        return {"log_likelihood": module.latest.log_likelihood, **criteria}


class LogConcordance(_LogEachIteration):
    """`concordance`, in-sample.

    The risks use every visit, so they know how long each subject was followed. This tracks the
    fit; it does not measure forecasting.
    """

    def measure(self, module: Any) -> dict[str, float]:
        latest = module.latest
        stride = 1 + (len(latest.event) - 1) // MOST_RANKED
        columns = (latest.duration, latest.event, latest.log_risk)
        return {"concordance": concordance(*(x[::stride].cpu().numpy() for x in columns))}


class LogParameters(_LogEachIteration):
    """The hazard coefficients, scales, noise variances and eigenvalues."""

    def measure(self, module: Any) -> dict[str, float]:
        groups = estimates(module.model, module.schema.outcomes, module.schema.terms)
        return {
            f"{group}/{name}": value
            for group, values in groups.items()
            for name, value in values.items()
        }


class StopWhenFinished(Callback):
    """Stops the Trainer once the fit has converged, or has used up `max_iterations`."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.should_stop = trainer.should_stop or pl_module.latest.finished
