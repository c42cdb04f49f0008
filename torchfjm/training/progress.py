"""A progress bar over iterations."""

from typing import Any

from pytorch_lightning import Callback, Trainer
from tqdm import tqdm


class IterationBar(Callback):
    """A callback that shows the iteration and the log likelihood, on a terminal only.

    Use it in place of Lightning's bar, which would start again at every iteration.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from torchfjm import training
        >>> module = training.EMModule(training.build_model(cohort), cohort.schema)
        >>> bar = training.IterationBar()
        >>> trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=2, callbacks=[bar])
        >>> trainer.fit(module, training.CohortDataModule(cohort))
    """

    bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar = tqdm(
            bar_format="Iteration {n} [{elapsed}{postfix}]",
            initial=len(pl_module.history),
            leave=False,
            disable=None if trainer.is_global_zero else True,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if latest := pl_module.latest:
            self.bar.set_postfix_str(f"log likelihood {latest.log_likelihood:.3f}", False)
            self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self.bar is not None:
            self.bar.close()
