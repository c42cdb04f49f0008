"""The fit of any joint model, as a LightningModule."""

from typing import Any, Literal

import torch

from torchfjm.data.batch import Batch
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError, suggest
from torchfjm.estimation.choose import make_optimiser, threads_for
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.nn.baselines.piecewise import PiecewiseBaseline
from torchfjm.nn.baselines.smooth import SplineBaseline
from torchfjm.nn.joint import JointModel
from torchfjm.nn.loadings import MixedParameters
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.training.distributed import processes_of
from torchfjm.training.iteration import Iteration
from torchfjm.training.provenance import Provenance
from torchfjm.training.scoring import ScoringModule

EM_KEYS = ("e_step", "max_iterations", "tolerance", "starts", "seed", "monte_carlo")


class EMModule(ScoringModule):
    """The algorithm of `torchfjm.fit` as a LightningModule, for a Trainer of your own.

    Each step and each epoch is one iteration. That is one of EM for the paper's model, and one of a
    quasi-Newton method for any other. Give the Trainer a `CohortDataModule`, and `StopWhenFinished`
    among its callbacks.

    Args:
        model: From `build_model`. It is fitted in place.
        schema: The cohort's, which names the parameters in the logs.
        smoothing: The weight of the roughness penalties: "auto", a number, or 0 for none.
        warm_start: A model of the same cohort to begin from. Its ranks may differ.
        **options: The keys of a config's `fit` section that steer the iterations: `e_step`,
            `max_iterations`, `tolerance`, `starts`, `seed` and `monte_carlo`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from torchfjm import training
        >>> model = training.build_model(cohort, n_basis=4, specific_rank=0)
        >>> module = training.EMModule(model, cohort.schema, smoothing=0)
        >>> stop = training.StopWhenFinished()
        >>> trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=-1, callbacks=[stop])
        >>> trainer.fit(module, training.CohortDataModule(cohort))
        >>> module.converged
        True
    """

    def __init__(
        self,
        model: JointModel,
        schema: Schema,
        *,
        smoothing: float | Literal["auto"] = "auto",
        warm_start: JointModel | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        for key in options.keys() - EM_KEYS:
            raise InputError(f"EMModule has no option {key!r}. {suggest(key, EM_KEYS)}")
        if model.neural is not None:
            raise InputError("EM cannot train a neural association. Use GradientModule.")
        self.automatic_optimization = False
        self.model, self.schema = model, schema
        self.smoothing = ModelOptions.parse({"smoothing": smoothing}, "model").smoothing
        if warm_start is not None and _form_of(warm_start) != _form_of(model):
            raise InputError(
                "warm_start has other curves or another hazard than the model. Leave it out."
            )
        with torch.no_grad():
            self.start = None if warm_start is None else warm_start.working_parameters()
            if self.start and _breaks_of(warm_start) != _breaks_of(model):
                self.start = self.start.replace(baseline=self.start.baseline[:0])
            self._untrained = MixedParameters(*(x.clone() for x in model.mfmm.loadings()))
        self.options = FitOptions.parse(options, "fit")
        self.schedule: Schedule | None = None
        self.latest: Iteration | None = None
        self._state: dict[str, Any] | None = None
        self._provenance = Provenance()
        steering = self.options.model_dump(include=set(EM_KEYS))
        self.save_hyperparameters({"smoothing": self.smoothing, **steering}, logger=False)

    @property
    def history(self) -> list[list[float]]:
        """A row of four numbers for each iteration so far.

        They are the log likelihood, the largest relative and the largest absolute change in a
        parameter, and the relative change in the log likelihood. The last three are the criteria of
        the paper's appendix E.

        Examples:
            >>> from pytorch_lightning import Trainer
            >>> from torchfjm import training
            >>> module = training.EMModule(training.build_model(cohort), cohort.schema)
            >>> trainer = Trainer(accelerator="cpu", barebones=True, max_epochs=2)
            >>> trainer.fit(module, training.CohortDataModule(cohort))
            >>> np.shape(module.history)
            (2, 4)
        """
        return self._state["history"] if self._state else []

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, as opposed to the limit on iterations.

        `Fit.converged` asks more, since it also checks the information at the estimate.

        Examples:
            >>> model = torchfjm.training.build_model(cohort)
            >>> torchfjm.training.EMModule(model, cohort.schema).converged
            False
        """
        return self.schedule is not None and self.schedule.converged

    def configure_optimizers(self) -> None:
        return None

    @torch.inference_mode(False)
    def training_step(self, batch: Batch, batch_idx: int) -> None:
        with threads_for(self.model, self.options.e_step):
            self._iterate(batch)

    def _iterate(self, batch: Batch) -> None:
        if self.schedule is None:
            self._provenance.check_batch(self, batch)
            if self._state:  # the starts depend on these, which Lightning's checkpoint replaces
                with torch.no_grad():
                    self.model.mfmm.family.assign(self._untrained)
            processes = processes_of(self.trainer.world_size)
            optimiser = make_optimiser(self.model, batch, self.options, processes)
            start = self.start and self.start.from_vector(self.start.to_vector().to(self.device))
            self.schedule = Schedule(optimiser, self.smoothing, start, self._state)
            self._follow_up = batch.duration.cpu(), batch.event.cpu() == 1
        schedule, monitor = self.schedule, {}
        if not schedule.finished:
            ascent = schedule.ascent
            log_likelihood, changes = schedule.step()
            monitor = ascent.monitor(changes)
            # Kept apart, so that a checkpoint after an interrupt holds a whole iteration.
            self._state = schedule.state_dict() | {
                "history": [*self.history, [log_likelihood, *changes]]
            }
        log_likelihood, *last_changes = self.history[-1]
        self.latest = Iteration(
            schedule.iteration,
            log_likelihood,
            Changes(*last_changes),
            schedule.finished,
            schedule.held,
            schedule.criteria.estimates,
            schedule.ascent.point.found.log_risk,
            *self._follow_up,
            monitor,
        )
        # For Lightning's callbacks to monitor. `self.log` is slow, and would round to float32.
        self.trainer.callback_metrics["log_likelihood"] = schedule.ascent.point.found.log_likelihood
        # Stepping Lightning's stand-in optimizer advances `global_step`, which checkpoints need.
        self.optimizers().step()  # type: ignore[union-attr]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["em"], checkpoint["held_out"] = self._state, self._held_out
        self._provenance.stamp(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._provenance.check_checkpoint(self, checkpoint)
        self.schedule, self._state = None, checkpoint["em"]
        self._held_out = checkpoint.get("held_out", {})


def _form_of(model: JointModel) -> tuple[object, ...]:
    """What must match for one model's coefficients to start another's. The ranks need not."""
    terms = model.association.names if model.association.changes_in_time else None
    baseline = SplineBaseline if _breaks_of(model) else type(model.head.baseline)
    return terms, baseline, type(model.mfmm), model.mfmm.basis.n_basis


def _breaks_of(model: Any) -> list[list[float]]:
    """Of any piecewise baselines. Their coefficients mean nothing between other breaks."""
    return [x.edges.tolist() for x in model.baselines if isinstance(x, PiecewiseBaseline)]
