"""The joint method: the climb under a Lightning Trainer, and then the standard errors."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchfjm.data.cohort import Cohort
from torchfjm.diagnostics.convergence import NOT_CONVERGED, inexact_integrals, why_not_converged
from torchfjm.diagnostics.estimates import no_maximum, review_estimates
from torchfjm.diagnostics.remedies import Remedies, advise
from torchfjm.errors import InputError
from torchfjm.estimation.choose import threads_for
from torchfjm.estimation.engine import Engine
from torchfjm.estimation.inference.standard_errors import Inference, infer
from torchfjm.estimation.optimise.profile import profile_each
from torchfjm.estimation.penalty import Penalty
from torchfjm.results.tables import finite
from torchfjm.training import CohortDataModule, EMModule
from torchfjm.training.callbacks import LogConcordance, LogTogether
from torchfjm.training.checkpoint import Resumable, restore
from torchfjm.training.launch import meet
from torchfjm.training.logs import logging_to
from torchfjm.training.process_state import side_by_side
from torchfjm.training.requeue import StopOnSignal
from torchfjm.training.trainer import make_trainer, train

CHECKPOINT = "checkpoint.pt"
TENSORBOARD = "tensorboard"


class Findings(NamedTuple):
    """What either method of fitting leaves beside the model."""

    inference: Inference
    log_risk: Tensor
    """Of the first cause, given the outcomes alone: (subject)."""
    failure: str | None
    """Why the fit did not converge."""
    warnings: list[str]
    record: dict[str, Any]
    """The fields of the `Record` that belong to this method."""


class JointRun:
    """With a `folder`, it logs and checkpoints there. `fingerprints` are for `restore`."""

    def __init__(
        self,
        module: EMModule,
        cohort: Cohort,
        ranking: LogConcordance,
        trainer: Mapping[str, Any],
        folder: Path | None,
        fingerprints: list[str],
        resume: Path | None,
    ) -> None:
        self.module, self.cohort, self.fingerprint = module, cohort, fingerprints[0]
        callbacks: list[Any] = [LogTogether(ranking)]
        if folder is not None:
            callbacks.append(Resumable(folder / CHECKPOINT, fingerprints[0]))
            if resume:
                restore(module, resume / CHECKPOINT, fingerprints)
        callbacks.append(StopOnSignal(resumable=folder is not None))
        self.shows_progress = trainer.get("enable_progress_bar", True)
        self.logs = folder and folder / TENSORBOARD
        self.trainer = make_trainer(trainer, callbacks, self.logs, len(module.history) + 1)

    def run(self, remedies: Remedies, refusal: InputError | None = None) -> Findings:
        options = remedies.fit
        with side_by_side(), threads_for(self.module.model, options.e_step):
            identity = (self.fingerprint, options.max_iterations, len(self.module.history))
            meet(self.trainer, identity, refusal)
            data = CohortDataModule(self.cohort)
            with logging_to(self.logs):
                train(self.trainer, self.module, data)
            return self._conclude(data.positions, remedies)

    def _profile(
        self, engine: Engine, penalty: Penalty, errors: Tensor
    ) -> list[list[float | None]]:
        found = profile_each(engine, penalty, engine.processes.decide(errors))
        hidden = None if self.shows_progress and self.trainer.is_global_zero else True
        rows = tqdm(found, "Profiles", len(errors), leave=False, disable=hidden)
        return [list(map(finite, row)) for row in rows]

    def _conclude(self, positions: np.ndarray, remedies: Remedies) -> Findings:
        module, cohort, options = self.module, self.cohort, remedies.fit
        if module.schedule is None:
            raise InputError("The trainer ran no iteration. Remove its limits on epochs or steps.")
        engine, ascent = module.schedule.engine, module.schedule.ascent
        module.model.to(ascent.penalty.weights.device)  # Lightning has moved it to the CPU
        inference = infer(engine, ascent.penalty)
        if not math.isfinite(inference.log_likelihood + inference.df):
            advice = advise(remedies.lower_ranks(), otherwise="use fewer terms")
            raise InputError(f"The fit ended where the likelihood cannot be computed. {advice}")
        iterations = len(module.history)
        failure = why_not_converged(module.converged, iterations, inference, remedies)
        warnings = no_maximum(engine, cohort.schema, inference, remedies)
        if warnings:
            failure = f"{NOT_CONVERGED}. {warnings.pop(0)}"
        # An early stop leaves a curvature that says nothing about the data.
        elif math.isfinite(inference.newton_decrement) or iterations >= 30:
            warnings = review_estimates(engine, cohort, inference, remedies)
        warnings += inexact_integrals(inference)
        profile = []
        if options.intervals == "profile" and not failure:
            profile = self._profile(engine, ascent.penalty, inference.std_errors["coefficients"])
        if options.standard_errors == "score":
            inference.std_errors["coefficients"] = engine.score_std_errors()
        log_risk = ascent.point.found.log_risk.new_zeros(cohort.n_subjects)
        log_risk[torch.from_numpy(positions)] = ascent.point.found.log_risk
        engine.processes.add_up([log_risk])
        record = {
            "history": [row for row in module.history if math.isfinite(sum(row))],
            "held_out_history": [
                finite(module._held_out.get(number, math.nan))
                for number, row in enumerate(module.history, 1)
                if module._held_out and math.isfinite(sum(row))
            ],
            "profile": profile,
            "smoothing_weights": ascent.penalty.weights.tolist(),
            "sampling_error": inference.sampling_error,
            "integration_error": inference.integration_error,
            "noise_prior": ascent.penalty.noise_prior.degrees_of_freedom.tolist(),
        }
        return Findings(inference, log_risk, failure, warnings, record)
