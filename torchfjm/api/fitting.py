"""From a cohort to a `Fit`."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchfjm.api.diagnostics import review_data, review_fit, why_not_converged
from torchfjm.api.record import Counts, Record
from torchfjm.api.result import Fit
from torchfjm.api.tables import finite
from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import InputError
from torchfjm.estimation.design import assemble, resolve
from torchfjm.estimation.inference import infer, score_std_errors
from torchfjm.metrics import concordance
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.training import CohortDataModule, EMModule
from torchfjm.training.checkpoint import Resumable
from torchfjm.training.trainer import make_trainer, train

CHECKPOINT = "checkpoint.pt"
TENSORBOARD = "tensorboard"


class Fitting:
    """A fit that has been checked and can be run. With a `folder`, it logs and checkpoints there.

    Making one writes nothing, so bad input never costs an earlier run its files.
    """

    def __init__(
        self,
        cohort: Cohort,
        model: ModelOptions,
        fit: FitOptions,
        trainer: Mapping[str, Any],
        folder: Path | None = None,
        resume: bool = False,
    ) -> None:
        cohort.check()
        self.cohort = cohort
        self.model_options, self.notes = resolve(cohort, model)
        joint = assemble(cohort.schema, self.model_options, cohort)
        self.notes += review_data(cohort, joint)
        self.module = EMModule(joint, cohort.schema, smoothing=model.smoothing, **dict(fit))
        callbacks = []
        if folder is not None:
            callbacks.append(Resumable(folder / CHECKPOINT, self._fingerprint()))
            if resume:
                callbacks[0].restore(self.module)
        logs = folder and folder / TENSORBOARD
        self.trainer = make_trainer(trainer, callbacks, logs, len(self.module.history) + 1)

    def run(self) -> Fit:
        module, cohort = self.module, self.cohort
        train(self.trainer, module, CohortDataModule(cohort))
        if module.em is None:
            raise InputError("The trainer ran no iteration. Remove its limits on epochs or steps.")
        problem, ascent = module.em.problem, module.em.ascent
        module.model.to(ascent.penalty.weights.device)  # Lightning has moved it to the CPU
        inference = infer(problem, ascent.penalty)
        errors = dict(inference.std_errors)
        if module.options.standard_errors == "score":
            errors["coefficients"] = score_std_errors(problem)
        settled, iterations = module.converged, len(module.history)
        failure = why_not_converged(settled, iterations, inference, module.options)
        # An early stop leaves a curvature that says nothing about the data.
        near = inference.shortfall < 1 or iterations >= 100
        found = review_fit(problem, cohort.schema, inference) if near else []
        log_risk = ascent.point.log_risk.cpu().numpy()
        record = Record(
            data=cohort.schema,
            model=self.model_options,
            fit=module.options,
            counts=Counts.of(cohort),
            log_likelihood=inference.log_likelihood,
            df=inference.df,
            converged=failure is None,
            concordance=finite(concordance(cohort.duration, cohort.event, log_risk)),
            smoothing_weights=ascent.penalty.weights.tolist(),
            std_errors={name: list(map(finite, x.tolist())) for name, x in errors.items()},
            warnings=[*filter(None, [failure]), *self.notes, *found],
            history=module.history,
        )
        return Fit(module.model.cpu(), record, inference.covariance_root.cpu())

    def _fingerprint(self) -> str:
        """Of all that decides the path of EM. The limit on iterations may be raised."""
        digest = hashlib.sha256(self.model_options.model_dump_json().encode())
        digest.update(self.module.options.model_dump_json(exclude={"max_iterations"}).encode())
        for name in Batch._fields:
            digest.update(getattr(self.cohort, name).tobytes())
        return digest.hexdigest()
