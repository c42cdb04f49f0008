"""From a cohort to a `Fit`."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfjm.api.diagnostics import review_data, review_fit, separation, why_not_converged
from torchfjm.api.record import Counts, Record
from torchfjm.api.result import Fit
from torchfjm.api.tables import finite
from torchfjm.baselines.marginal import Marginal
from torchfjm.baselines.two_step import TwoStep, first_step, two_step
from torchfjm.data.cohort import Cohort
from torchfjm.data.exclusions import Exclusion
from torchfjm.errors import InputError
from torchfjm.estimation.design import assemble
from torchfjm.estimation.inference import Inference, infer, score_std_errors
from torchfjm.estimation.resolve import resolve
from torchfjm.metrics import concordance
from torchfjm.nn.joint import JointModel
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.training import CohortDataModule, EMModule, LogConcordance
from torchfjm.training.checkpoint import Resumable
from torchfjm.training.module import EM_KEYS
from torchfjm.training.trainer import make_trainer, train, uses_several_processes

CHECKPOINT = "checkpoint.pt"
TENSORBOARD = "tensorboard"
FEW_SUBJECTS = 1500


class Fitting:
    """A fit that has been checked and can be run. With a `folder`, it logs and checkpoints there.

    Making one writes nothing, so bad input never costs an earlier run its files. `start` is a
    model of the same cohort for EM to begin from, and `marginal` a first step already taken.
    """

    def __init__(
        self,
        cohort: Cohort,
        model: ModelOptions,
        fit: FitOptions,
        trainer: Mapping[str, Any],
        folder: Path | None = None,
        resume: bool = False,
        start: JointModel | None = None,
        marginal: Marginal | None = None,
    ) -> None:
        self.cohort, held_out = hold_out(cohort, fit)
        self.cohort.check()
        self.digest = self.cohort.digest()
        self.model_options, self.options, self.notes = resolve(self.cohort, model, fit)
        self.marginal, self.two_step = marginal, None
        if self.options.method == "two_step":
            require_one_process(trainer, "The two-step method")
            self.two_step = self._take_two_steps()
            joint, self.model_options = self.two_step.model, self.two_step.options
            self.notes += self.two_step.notes
        else:
            joint = assemble(cohort.schema, self.model_options, self.cohort)
            if self.options.start == "two_step" and start is None:
                start = self._take_two_steps().model
        self.notes += review_data(self.cohort, joint)

        smoothing = self.model_options.smoothing
        steering = {key: getattr(self.options, key) for key in EM_KEYS}
        self.module = EMModule(
            joint, cohort.schema, smoothing=smoothing, warm_start=start, **steering
        )
        landmark = fit.validation_landmark
        if held_out is not None and landmark is None:
            landmark = float(np.median(cohort.time))
        callbacks: list[Any] = [LogConcordance(held_out, landmark or 0.0)]
        if folder is not None:
            callbacks.append(Resumable(folder / CHECKPOINT, self._fingerprint()))
            if resume:
                callbacks[-1].restore(self.module)
        logs = folder and folder / TENSORBOARD
        self.trainer = make_trainer(trainer, callbacks, logs, len(self.module.history) + 1)

    def run(self) -> Fit:
        if self.two_step is None:
            with _at_most_threads(1 if self._is_small() else torch.get_num_threads()):
                return self._run_em()
        model, _, inference, log_risk, partial, converged, _ = self.two_step
        failure = None if converged else "The Cox step did not converge. Use fewer terms."
        found = list(separation(model, self.cohort.schema, inference))
        return self._result(inference, log_risk, failure, found, cox_log_likelihood=partial)

    def _take_two_steps(self) -> TwoStep:
        self.marginal = self.marginal or first_step(self.cohort, self.model_options)
        return two_step(self.cohort, self.model_options, self.marginal)

    def _is_small(self) -> bool:
        """Too little work in each operation for threads, which crawl if the machine is busy."""
        plain = self.model_options.kind == "mfmm" and self.options.e_step == "quadrature"
        return plain and self.cohort.schema.n_causes == 1 and self.cohort.n_subjects < FEW_SUBJECTS

    def _run_em(self) -> Fit:
        module, cohort = self.module, self.cohort
        data = CohortDataModule(cohort)
        train(self.trainer, module, data)
        if module.em is None:
            raise InputError("The trainer ran no iteration. Remove its limits on epochs or steps.")
        problem, ascent = module.em.problem, module.em.ascent
        module.model.to(ascent.penalty.weights.device)  # Lightning has moved it to the CPU
        inference = infer(problem, ascent.penalty)
        iterations = len(module.history)
        failure = why_not_converged(module.converged, iterations, inference, self.options)
        # An early stop leaves a curvature that says nothing about the data.
        near = math.isfinite(inference.shortfall) or iterations >= 30
        found = list(review_fit(problem, cohort.schema, inference)) if near else []
        if self.options.standard_errors == "score":
            inference.std_errors["coefficients"] = score_std_errors(problem)
        log_risk = ascent.point.log_risk.new_zeros(cohort.n_subjects)
        log_risk[torch.from_numpy(data.positions)] = ascent.point.log_risk
        problem.add_up([log_risk])
        weights = ascent.penalty.weights.tolist()
        return self._result(inference, log_risk, failure, found, smoothing_weights=weights)

    def _result(
        self,
        inference: Inference,
        log_risk: Tensor,
        failure: str | None,
        found: list[str],
        **more: Any,
    ) -> Fit:
        cohort, errors = self.cohort, inference.std_errors
        record = Record(
            data=cohort.schema,
            model=self.model_options,
            fit=self.options,
            counts=Counts.of(cohort),
            data_digest=self.digest,
            log_likelihood=inference.log_likelihood,
            df=inference.df,
            converged=failure is None,
            concordance=finite(
                concordance(
                    cohort.duration,
                    cohort.cause == 1,
                    log_risk.cpu().numpy(),
                    cohort.entry,
                    cohort.stratum,
                )
            ),
            std_errors={name: list(map(finite, x.tolist())) for name, x in errors.items()},
            warnings=[*filter(None, [failure]), *self.notes, *found],
            history=self.module.history,
            **more,
        )
        return Fit(
            self.module.model.cpu(), record, torch.nan_to_num(inference.covariance_root).cpu()
        )

    def _fingerprint(self) -> str:
        """Of all that decides the path of EM. The limit on iterations may be raised."""
        parts = (
            self.model_options.model_dump_json(),
            self.options.model_dump_json(exclude={"max_iterations"}),
        )
        return "".join([*parts, self.digest])


@contextmanager
def _at_most_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(min(count, before))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def require_one_process(trainer: Mapping[str, Any], task: str) -> None:
    if uses_several_processes(trainer):
        raise InputError(f"{task} runs in one process. Leave trainer.devices and num_nodes out.")


def hold_out(cohort: Cohort, options: FitOptions) -> tuple[Cohort, Cohort | None]:
    """The subjects to fit, and those kept for validation."""
    if not options.validation:
        return cohort, None
    order = np.random.default_rng(options.seed).permutation(cohort.n_subjects)
    out = order < max(1, round(options.validation * cohort.n_subjects))
    held_out = cohort.subset(out)
    rule = "the subject is left out of the fit"
    note = Exclusion(
        "held out for validation",
        rule,
        held_out.n_visits,
        held_out.n_subjects,
        tuple(held_out.ids.tolist()),
    )
    return replace(cohort.subset(~out), exclusions=(*cohort.exclusions, note)), held_out
