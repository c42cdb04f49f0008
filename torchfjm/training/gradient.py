"""Mini-batch training of the joint model, alone or with a network's log risk."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.data.covariates.added import plain_terms
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.estimation.optimise.criteria import Criteria
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.joint import JointModel
from torchfjm.nn.predictors.neural import evaluating
from torchfjm.nn.predictors.outputs import require_finite, with_outputs
from torchfjm.options import MonteCarloOptions
from torchfjm.training.distributed import processes_of
from torchfjm.training.exact_steps import ExactSteps
from torchfjm.training.iteration import Iteration
from torchfjm.training.logs import log_scalars
from torchfjm.training.provenance import JobStamp
from torchfjm.training.scoring import ScoringModule

HYPERPARAMETERS = (
    "learning_rate",
    "network_learning_rate",
    "weight_decay",
    "tolerance",
    "exact_steps",
    "covariates",
)


class GradientModule(ScoringModule):
    """Maximises the marginal likelihood with AdamW, on batches from `torchfjm.nn.collate`.

    On a plain loader of a `SubjectDataset`, only the network takes gradient steps. After each epoch
    its term is fixed, and the model takes the fit's own iterations on the whole cohort.
    If any of the model is frozen with `requires_grad_(False)`, or it has a neural association, it
    takes gradient steps too. Either way the model's smoothing penalty applies.

    If the Trainer has a `max_epochs`, the rates fall to 0 over it along a cosine, unless there is a
    scheduler or something else sets them. By epoch, it logs `training_loss`, which is minus the
    mean log likelihood, and the rates. With a smooth baseline and a validation loader, it logs
    `validation_loss`. An output, a loss or a gradient that is not finite raises an `InputError`.

    Args:
        model: From `build_model`, or a copy of a fit's. It is trained in place.
        schema: The cohort's, which names the parameters in the logs.
        network: From a batch of inputs to one more term of the log hazard, after any `covariates`.
        learning_rate: Of the model's own gradient steps. At 0, the model takes no step at all.
        network_learning_rate: Of the network, and of a neural association.
        weight_decay: It touches those two alone.
        tolerance: The fit is finished once an epoch changes the log likelihood by less than this
            fraction. For the first epoch that change is NaN.
        exact_steps: The most iterations after an epoch, or 0 for gradient steps alone.
        covariates: The covariates whose values are the network's first outputs. They act wherever
            the model has them, such as in a marker's mean.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from torch.utils.data import DataLoader
        >>> from torchfjm import nn, training
        >>> model, network = training.build_model(cohort), torch.nn.Linear(3, 1, bias=False)
        >>> module = training.GradientModule(model, cohort.schema, network, exact_steps=2)
        >>> dataset = nn.SubjectDataset(cohort, inputs=torch.randn(cohort.n_subjects, 3))
        >>> loader = DataLoader(dataset, 128, shuffle=True, collate_fn=nn.collate)
        >>> Trainer(accelerator="cpu", barebones=True, max_epochs=2).fit(module, loader)
        >>> module.history[1][0] > module.history[0][0]  # the log likelihood has risen
        True
    """

    def __init__(
        self,
        model: JointModel,
        schema: Schema,
        network: nn.Module | None = None,
        *,
        learning_rate: float = 1e-2,
        network_learning_rate: float = 1e-3,
        weight_decay: float = 1e-2,
        tolerance: float = 1e-9,
        exact_steps: int = 10,
        covariates: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.model, self.schema, self.network = model, schema, network
        self.learning_rate, self.network_learning_rate = learning_rate, network_learning_rate
        self.weight_decay, self.tolerance = weight_decay, tolerance
        self.latest: Iteration | None = None
        self.history: list[list[float]] = []
        """The log likelihood, summed as the batches went by, and the criteria of every epoch."""
        self._seen: list[Tensor] = []
        self._criteria: Criteria
        self._rates = [math.nan]
        """Those of the latest step, by the optimizer's groups."""
        self._penalty: Penalty | None = None
        """While the model takes gradient steps."""
        self.exact_steps, self._exact = exact_steps, ExactSteps(model, model.smoothing)
        self.covariates = [covariates] if isinstance(covariates, str) else list(covariates)
        if self.covariates and network is None:
            raise InputError("covariates names a network's outputs. Give the network too.")
        self._terms, self._stamp = plain_terms(schema, self.covariates), JobStamp(network)
        self.save_hyperparameters(self._hyperparameters())
        # Validating is optional, and Lightning asks before any hook of ours could tell it so.
        warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")

    @property
    def lr(self) -> float:
        """What `Tuner.lr_find` sets. It tries one rate for all the parameters, so both follow."""
        return self.learning_rate if self.network is None else self.network_learning_rate

    @lr.setter
    def lr(self, rate: float) -> None:
        self.learning_rate, self.network_learning_rate = rate * bool(self.learning_rate), rate

    def configure_optimizers(self) -> torch.optim.Optimizer:
        own = [x for name, x in self.model.named_parameters() if not name.startswith("neural.")]
        groups: list[dict[str, Any]] = [
            {"params": own, "lr": self.learning_rate, "weight_decay": 0.0}
        ]
        rates = {"lr": self.network_learning_rate, "weight_decay": self.weight_decay}
        networks = (x for x in (self.network, self.model.neural) if x is not None)
        groups += [{"params": network.parameters(), **rates} for network in networks]
        return torch.optim.AdamW([x | {"peak_lr": x["lr"], "cosine_lr": x["lr"]} for x in groups])

    @torch.no_grad()
    def predict_log_risk(self, inputs: Any) -> Tensor:
        """The network's outputs, in evaluation mode and without gradients.

        Args:
            inputs: A batch of the network's inputs. They are moved to the module's device.

        Returns:
            Its term of the log hazard, after any `covariates`: (subject) or (subject, output).

        Raises:
            ValueError: If the module has no network.

        Examples:
            >>> model, network = torchfjm.training.build_model(cohort), torch.nn.Linear(3, 1)
            >>> module = torchfjm.training.GradientModule(model, cohort.schema, network)
            >>> module.predict_log_risk(torch.zeros(5, 3)).shape
            torch.Size([5, 1])
        """
        if self.network is None:
            raise ValueError("This module has no network to take inputs.")
        with evaluating(self.network):
            return self.network(move_data_to_device(inputs, self.device))

    def on_train_start(self) -> None:
        with torch.no_grad():
            before = self.history[-1][0] if self.history else math.nan
            parameters = self.model.working_parameters()
            processes, offset = processes_of(self.trainer.world_size), MonteCarloOptions().offset
            self._criteria = Criteria(self.model, parameters, before, offset, processes)
            is_exact = self._takes_exact_steps()
            self._penalty = None if is_exact else _fixed_penalty(self.model)

    def on_train_epoch_start(self) -> None:
        self._seen = []

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._penalty is None:
            self.model.zero_grad()
        # Under float16, Lightning itself skips a step whose scaled gradient overflows.
        if not (self._is_probing() or getattr(self.trainer.precision_plugin, "scaler", None)):
            slopes = [x.grad for x in self.parameters() if x.grad is not None]
            if not torch.nn.utils.get_total_norm(slopes).isfinite():
                raise InputError(
                    "A gradient is not finite, so training has stopped before that step. Look for "
                    "NaN in the network's inputs, and if there is none, lower the learning rates."
                )
        # A scheduler would restore its old length, and a rate of 0, when a run is extended.
        progress = max(0, self.current_epoch / (self.trainer.max_epochs or -1))
        for group in optimizer.param_groups:
            is_ours = group["lr"] == group.get("cosine_lr", group["lr"])
            if "peak_lr" in group and is_ours and not self.trainer.lr_scheduler_configs:
                group["lr"] = group["peak_lr"] * (1 + math.cos(math.pi * progress)) / 2
                group["cosine_lr"] = group["lr"]
        self._rates = [float(group["lr"]) for group in optimizer.param_groups]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        subjects = self._subjects(batch)
        posterior, ranking = self.model.posterior_and_ranking(subjects, None)
        if posterior.subjects.constant.isinf().any():
            raise ValueError(
                "An event falls where the baseline has no jump. Train on the cohort that the "
                "model was built or fitted on."
            )
        rows = [posterior.log_likelihood * posterior.subjects.weights, ranking]
        rows += [subjects.duration, subjects.event == 1]
        self._seen.append(torch.stack([row.detach().to(rows[0].dtype) for row in rows]))
        loss = -(posterior.log_likelihood * posterior.subjects.weights).mean()
        batches = self.trainer.num_training_batches
        if self._penalty is None:
            return loss
        with torch.autocast(self.device.type, enabled=False):
            penalty = self._penalty(self.model.working_parameters())
        return loss + penalty / (batches * subjects.n_subjects * self.trainer.world_size)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if self.model.events.happens and not self.model.head.baseline.is_smooth:
            raise ValueError(
                "Breslow's baseline gives a held-out event no likelihood. To validate by the loss, "
                'build the model with baseline="spline".'
            )
        self._log_loss("validation_loss", self._subjects(batch))
        if self.trainer.state.fn == "fit":  # by this name, Lightning takes it for the logs' axis
            self.log("step", float(len(self.history)), batch_size=1, sync_dist=True)

    def optimizer_step(self, epoch: int, batch_idx: int, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(epoch, batch_idx, *args, **kwargs)
        # Callbacks and checkpoints get every later hook before the module does.
        if self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches:
            if self._penalty is None and not self._is_probing():
                dataset = self._loader().dataset
                share = slice(self.global_rank, None, self.trainer.world_size)
                how = self._fixed_subjects, self._criteria.processes, share
                with torch.autocast(self.device.type, enabled=False):
                    self._exact.take(self.exact_steps, dataset, *how)
            self._sum_up_epoch(whole=len(self._seen) > batch_idx)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"], checkpoint["exact_steps"] = self.history, self._exact.state
        checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).update(self._hyperparameters())
        self._stamp.add(self, checkpoint, self._hyperparameters())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._stamp.check(self, checkpoint, self._hyperparameters())
        self.history, self._seen, self.latest = checkpoint["history"], [], None
        self._exact = ExactSteps(self.model, self.model.smoothing)
        self._exact.state = checkpoint.get("exact_steps")
        _follow_moved_noise(checkpoint, self.model)

    def _hyperparameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HYPERPARAMETERS}

    def _subjects(self, batch: Any) -> Batch:
        subjects, inputs = (batch, None) if isinstance(batch, Batch) else batch
        if (self.network is None) != (inputs is None):
            raise ValueError("Give both a network and the SubjectDataset's inputs, or neither.")
        if self.network is None:
            return subjects
        outputs = self.network(inputs)
        outputs = outputs if self._is_probing() else require_finite(outputs)
        return with_outputs(subjects, outputs, self._terms)

    def _fixed_subjects(self, batch: Any) -> Batch:
        if isinstance(batch, Batch):
            return batch
        outputs = self.predict_log_risk(self.trainer.precision_plugin.convert_input(batch[1]))
        return with_outputs(batch[0], require_finite(outputs).cpu(), self._terms)

    def _is_probing(self) -> bool:
        """Whether `lr_find` is at work, which means to raise the rate until training diverges."""
        callbacks = getattr(self._trainer, "callbacks", ())
        return any(type(x).__name__ == "_LRCallback" for x in callbacks)

    def _loader(self) -> Any:
        return self.trainer.train_dataloader

    def _takes_exact_steps(self) -> bool:
        """Not if a subclass changes the batches or the loss, which those steps would not see."""
        hooks = ("training_step", "on_before_batch_transfer", "on_after_batch_transfer")
        is_plain = all(getattr(type(self), x) is getattr(GradientModule, x) for x in hooks)
        wanted = is_plain and self.exact_steps and self.learning_rate
        return bool(wanted) and self._exact.applies_to(self._loader())

    @torch.no_grad()
    def _sum_up_epoch(self, whole: bool) -> None:
        """An epoch that was resumed part way has missed subjects, so its total is NaN."""
        log_likelihood, *columns = torch.cat(self._seen, 1)
        total, self._seen = log_likelihood.sum() * (1 if whole else math.nan), []
        self._criteria.processes.add_up([total, count := total.new_tensor(len(log_likelihood))])
        parameters = self.model.working_parameters()
        changes = self._criteria.update(parameters, total.item())
        self.history.append([total.item(), *changes])
        finished = changes.likelihood_change < self.tolerance
        self.latest = Iteration(
            len(self.history),
            total.item(),
            changes,
            finished,
            parameters,
            self._criteria.estimates,
            *(column.cpu() for column in columns),
        )
        self.trainer.callback_metrics.update(log_likelihood=total, training_loss=-total / count)
        scalars = {"training_loss": (-total / count).item(), "learning_rate": self._rates[-1]}
        if self._penalty is not None and len(self._rates) > 1:
            scalars["learning_rate_of_model"] = self._rates[0]
        for logger in self.trainer.loggers if self.trainer.is_global_zero else ():
            log_scalars(logger, scalars, len(self.history))


def _fixed_penalty(model: JointModel) -> Penalty:
    """With the weights that a fit chose. An untrained model's `auto` is a light weight of 1."""
    penalty = Penalty.uniform(model, 1.0 if model.smoothing == "auto" else model.smoothing)
    if len(model.smoothing_weights) != len(penalty.weights):
        return penalty
    weights, curves = penalty.weights.new_tensor(model.smoothing_weights), penalty.curves
    if model.smoothing == "auto":
        curves = curves.exempting(model.working_parameters().loadings, weights)
    return penalty._replace(weights=weights, curves=curves)


def _follow_moved_noise(checkpoint: dict[str, Any], model: JointModel) -> None:
    """An optimizer's state goes by position, and the first release listed σ² second."""
    if "model.mfmm.log_noise" not in checkpoint.get("state_dict", {}):
        return
    now = [name for name, _ in model.named_parameters()].index("mfmm.family.log_noise")
    moved = {1: now} | {at + 1: at for at in range(1, now)}
    for optimizer in checkpoint.get("optimizer_states", []):
        optimizer["state"] = {moved.get(at, at): x for at, x in optimizer["state"].items()}
