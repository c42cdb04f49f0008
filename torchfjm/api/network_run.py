"""A config's network: an ordinary fit, training by gradient, and a fit given its outputs."""

import hashlib
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader

from torchfjm.api.fitting import Fitting, hold_out, require_one_process, validation_landmark
from torchfjm.api.joint_run import CHECKPOINT, TENSORBOARD
from torchfjm.code import instantiate
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.inputs import read_inputs
from torchfjm.data.loading import SubjectDataset, collate
from torchfjm.errors import InputError
from torchfjm.nn.predictors.outputs import split_outputs
from torchfjm.options import NetworkOptions
from torchfjm.results.fit import Fit
from torchfjm.results.network import Network, run
from torchfjm.specify.resolve import smooth_baseline
from torchfjm.training import GradientModule, LogConcordance, LogConvergence, LogParameters
from torchfjm.training.checkpoint import ResumableEpochs, read_own_checkpoint
from torchfjm.training.logs import logging_to
from torchfjm.training.requeue import StopOnSignal
from torchfjm.training.trainer import check_settings, make_trainer, train

DEFAULT_EPOCHS = 20
IN_SAMPLE = (
    "The network was trained on these subjects, and the standard errors and the criteria take its "
    "outputs as known. So they flatter it, and it can distort the other coefficients. Judge it on "
    "held-out subjects, with fit.validation."
)


def make_network(options: NetworkOptions) -> nn.Module:
    network = instantiate(options.model_dump(include={"class_path", "init_args"}))
    if not isinstance(network, nn.Module):
        raise InputError(f"network.class_path is {options.class_path}. Name a torch.nn.Module.")
    return network


class NetworkFitting:
    """As a `Fitting`, whose `cohort` has the trained network's outputs once it has run."""

    is_first = True

    def __init__(self, cohort: Cohort, config: Config, folder: Path, resume: Path | None) -> None:
        require_one_process(config.trainer, "A config's network")
        check_settings(config.trainer, by_gradient=True)
        if config.fit.method == "two_step" or config.model.traits.method == "two_step":
            raise InputError("A network is trained on the joint likelihood. Set fit.method: joint.")
        options, model = config.network, config.model
        assert options.inputs is not None
        values = read_inputs(options.inputs, cohort.schema.id, cohort.ids)
        with torch.random.fork_rng([]):
            torch.manual_seed(config.fit.seed)
            module = make_network(options)
        like = next(module.parameters(), torch.zeros(()))
        self.inputs = dict(zip(cohort.ids.tolist(), torch.from_numpy(values).to(like), strict=True))
        first, log_risk = split_outputs(
            run(module, [*self.inputs.values()]), len(options.covariates)
        )
        if log_risk is not None and not cohort.schema.has_event:
            raise InputError("There is no hazard here. Name each output in network.covariates.")
        for name in set(options.covariates) & set(cohort.schema.covariates):
            raise InputError(f"The network gives {name!r}. Take it out of data.covariates.")
        self.given = cohort.with_covariates(
            pd.DataFrame(first.numpy(), cohort.ids, options.covariates)
        )
        if model.baseline == "auto" and cohort.schema.has_event:  # a held-out loss needs one
            model = model.model_copy(update={"baseline": smooth_baseline(cohort, model)})
        self.module, self.config = module, config.model_copy(update={"model": model})
        self.start = self._fitting(self.given)
        self.cohort = self.start.cohort
        fingerprint = "".join(
            [
                config.model_dump_json(include={"model", "fit"}),
                options.model_dump_json(exclude={"inputs"}),
                cohort.portable_digest(),
                hashlib.sha256(values.tobytes()).hexdigest(),
            ]
        )
        saved = read_own_checkpoint(resume / CHECKPOINT, [fingerprint]) if resume else {}
        self.checkpoint, self.logs = folder / CHECKPOINT if saved else None, folder / TENSORBOARD
        self.held_out = hold_out(self.given, config.fit)[1]
        ranking = LogConcordance()
        if self.held_out and cohort.schema.has_event:
            landmark = validation_landmark(cohort, config.fit)
            ranking = LogConcordance(self.held_out, landmark, self._inputs_of(self.held_out))
        callbacks: list[Any] = [LogConvergence(), LogParameters(), ranking]
        callbacks += [ResumableEpochs(folder / CHECKPOINT, fingerprint), StopOnSignal(True)]
        settings = {"max_epochs": DEFAULT_EPOCHS, "num_sanity_val_steps": 0} | config.trainer
        self.trainer = make_trainer(
            settings, callbacks, self.logs, 1 + len(saved.get("history", ()))
        )

    @torch.inference_mode(False)
    def run(self, refusal: InputError | None = None) -> Fit:
        options, schema = self.config.network, self.start.cohort.schema
        model = self.start.run(refusal).model
        module = GradientModule(
            model,
            schema,
            self.module,
            network_learning_rate=options.learning_rate,
            weight_decay=options.weight_decay,
            covariates=options.covariates,
        )
        known, held_out = self._loader(self.start.cohort, True), None
        if self.held_out and (model.head.baseline.is_smooth or not schema.has_event):
            held_out = self._loader(self.held_out, False)
        with torch.random.fork_rng([]), logging_to(self.logs):
            torch.manual_seed(self.config.fit.seed)
            train(self.trainer, module, known, held_out, self.checkpoint)
        network = Network.of(self.module.cpu().eval(), options.covariates, options.init_args)
        final = self._fitting(network.apply(self.given, self.given.schema, self.inputs))
        final.notes.append(IN_SAMPLE)
        fit, self.cohort = final.run(), final.cohort
        fit.record = fit.record.model_copy(update={"network": network.described})
        fit._network = network
        return fit

    def _fitting(self, cohort: Cohort) -> Fitting:
        kept = ("accelerator", "devices")
        quiet = {key: x for key, x in self.config.trainer.items() if key in kept}
        return Fitting(
            cohort, self.config.model, self.config.fit, quiet | {"enable_progress_bar": False}
        )

    def _inputs_of(self, subjects: Cohort) -> list[torch.Tensor]:
        return [self.inputs[each] for each in subjects.ids.tolist()]

    def _loader(self, subjects: Cohort, shuffle: bool) -> DataLoader[Any]:
        dataset = SubjectDataset(subjects, self._inputs_of(subjects))
        return DataLoader(dataset, self.config.network.batch_size, shuffle, collate_fn=collate)
