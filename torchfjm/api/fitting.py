"""From a cohort to a `Fit`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfjm.api.joint_run import CHECKPOINT, Findings, JointRun
from torchfjm.comparators.marginal import Marginal
from torchfjm.comparators.two_step import TwoStep, first_step, two_step
from torchfjm.data.cohort import Cohort
from torchfjm.data.gate.digests import Digests, same
from torchfjm.data.reading.exclusions import Exclusion
from torchfjm.diagnostics.checks.all import misleading_noise
from torchfjm.diagnostics.classes import review_classes
from torchfjm.diagnostics.convergence import NOT_CONVERGED, unusable_errors
from torchfjm.diagnostics.data import review_data
from torchfjm.diagnostics.entry import implausible_entrants
from torchfjm.diagnostics.estimates import separation
from torchfjm.diagnostics.remedies import Remedies
from torchfjm.errors import FitWarning, InputError
from torchfjm.memory import FOR_FIT, explaining_memory
from torchfjm.metrics import concordance
from torchfjm.nn.joint import JointModel
from torchfjm.options import FitOptions, ModelOptions
from torchfjm.parallel import sharing_cores
from torchfjm.parts import OWN_FAMILIES
from torchfjm.results.fit import Fit
from torchfjm.results.record import Counts, Record, visit_quantiles
from torchfjm.results.tables import finite
from torchfjm.specify.build import specify
from torchfjm.specify.events import EVENT_KEYS
from torchfjm.specify.formulas import with_groups
from torchfjm.training import EMModule, LogConcordance
from torchfjm.training.checkpoint import read_checkpoint
from torchfjm.training.module import EM_KEYS
from torchfjm.training.trainer import check_settings, uses_several_processes

KEYS_OF_0_2 = {
    *("kind", "shared_rank", "specific_rank", "association", "baseline"),
    *("association_by_event", "covariates_by_event", "tie", "time_effects", "timescale"),
    *("frailty", "specific", "mean_covariates", "families", "serial"),
    *("explained_variance", "n_basis", "smoothing", "domain", "method"),
    *("start", "e_step", "max_iterations", "tolerance", "starts"),
    *("standard_errors", "intervals", "seed", "validation", "validation_landmark"),
    *("monte_carlo",),
}


class Fitting:
    """A fit that has been checked and can be run. With a `folder`, it logs and checkpoints there.

    Making one writes nothing, so bad input never costs an earlier run its files. `resume` is the
    folder of a checkpoint to carry on from. `start` is a model of the same cohort for EM to begin
    from, and `marginal` a first step already taken.
    """

    @explaining_memory(FOR_FIT)
    @torch.inference_mode(False)
    @sharing_cores()
    def __init__(
        self,
        cohort: Cohort,
        model: ModelOptions,
        fit: FitOptions,
        trainer: Mapping[str, Any],
        folder: Path | None = None,
        resume: Path | None = None,
        start: JointModel | None = None,
        marginal: Marginal | None = None,
    ) -> None:
        cohort = with_groups(cohort, model)
        self.cohort, held_out = hold_out(cohort, fit)
        if (weights := self.cohort.weights) is not None and abs(weights.mean() - 1) > 1e-9:
            self.cohort = replace(self.cohort, weights=weights / weights.mean())
        self.cohort.check()
        self.digest = self.cohort.digest()
        if model.baseline == "auto" and resume:  # an earlier release may have chosen otherwise
            model = model.model_copy(update={"baseline": _baseline_of(resume, model)})
        self.model, self.model_options, self.options, self.notes = specify(self.cohort, model, fit)
        self.marginal, self.ranking = marginal, LogConcordance()
        if held_out is not None and self.model.events.happens:
            self.ranking = LogConcordance(held_out, validation_landmark(cohort, fit))
        self.method: JointRun | TwoStep
        check_settings(trainer)
        if "two_step" in (self.options.method, self.options.start):
            require_one_process(trainer, "The two-step method, as a fit or as a start,")
        if self.options.method == "two_step":
            self.method = self._take_two_steps()
            self.model, self.model_options = self.method.model, self.method.options
            self.notes += self.method.notes
        else:
            if self.options.start == "two_step" and start is None:
                start = self._take_two_steps().model
            steering = {key: getattr(self.options, key) for key in EM_KEYS}
            smoothing = self.model_options.smoothing
            module = EMModule(
                self.model, cohort.schema, smoothing=smoothing, warm_start=start, **steering
            )
            self.method = JointRun(
                module, self.cohort, self.ranking, trainer, folder, self._fingerprints(), resume
            )
        self.remedies = Remedies(self.cohort, self.model_options, self.options)
        self.notes += review_data(self.cohort, self.model, self.remedies)

    @property
    def is_first(self) -> bool:
        """Whether this is the first of the processes, which alone writes."""
        return isinstance(self.method, TwoStep) or self.method.trainer.is_global_zero

    @explaining_memory(FOR_FIT)
    @torch.inference_mode(False)
    def run(self, refusal: InputError | None = None) -> Fit:
        """`refusal` is this process's reason not to run, which every process then raises."""
        if isinstance(self.method, JointRun):
            return self._result(self.method.run(self.remedies, refusal))
        if refusal:
            raise refusal
        model, _, inference, log_risk, partial, converged, _ = self.method
        failure = None if converged else "The Cox step did not converge. Use fewer terms."
        doubts = list(separation(model, self.cohort, inference))
        record = {"history": [], "cox_log_likelihood": partial}
        return self._result(Findings(inference, log_risk, failure, doubts, record))

    def _take_two_steps(self) -> TwoStep:
        self.marginal = self.marginal or first_step(self.cohort, self.model.mfmm)
        return two_step(self.cohort, self.model_options, self.marginal)

    @sharing_cores()
    def _result(self, found: Findings) -> Fit:
        cohort, inference, risk = self.cohort, found.inference, found.log_risk.cpu().numpy()
        errors = {name: list(map(finite, x.tolist())) for name, x in inference.std_errors.items()}
        unusable = unusable_errors(self.model, cohort.schema, inference, self.remedies)
        record = Record(
            data=cohort.schema,
            model=self.model_options,
            fit=self.options,
            counts=Counts.of(cohort),
            data_digest=self.digest,
            digests=Digests.of(cohort),
            own_families=sorted(OWN_FAMILIES.keys() & self.model_options.families.values()),
            has_log_risk=cohort.has_log_risk,
            log_likelihood=inference.log_likelihood,
            df=inference.df,
            converged=found.failure is None,
            concordance=finite(_concordance(cohort, risk)),
            std_errors=errors,
            visit_quantiles=visit_quantiles(cohort),
            warnings=[*filter(None, [found.failure]), *self.notes, *found.warnings, *unusable],
            **found.record,
        )
        fit = Fit(self.model.cpu(), record, inference.covariance)
        if held_out := self.ranking.held_out:
            value = held_out.concordance(fit._likelihood(), held_out.batch)
            record = record.model_copy(
                update={
                    "held_out_concordance": finite(value),
                    "held_out_landmark": held_out.landmark,
                }
            )
        noted = [*record.warnings, *(misleading_noise(fit, self.remedies) if fit.converged else ())]
        changes: dict[str, Any] = {"warnings": noted}
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            doubt, is_fatal = implausible_entrants(fit, cohort)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fields, empty = review_classes(fit, cohort)
        changes |= fields
        noted += empty
        if is_fatal:
            changes |= {"converged": False, "warnings": [f"{NOT_CONVERGED}. {doubt}", *noted]}
        elif doubt:
            noted.append(doubt)
        fit.record = record.model_copy(update=changes)
        return fit

    def _fingerprints(self) -> list[str]:
        """Of all that decides the path of EM. The limit on iterations may be raised.

        The first is for this run's checkpoint, and the second is what earlier releases wrote.
        """
        # The first release's checkpoints do not name the keys that it lacked.
        then = {"baseline": "breslow", "families": {}, "serial": False}
        then |= {key: getattr(ModelOptions(), key) for key in EVENT_KEYS}
        implied = {key for key, x in then.items() if getattr(self.model_options, key) == x}
        parts = (
            self.model_options.model_dump_json(exclude=implied | _unset_since(self.model_options)),
            self.options.model_dump_json(
                exclude={"max_iterations", "intervals"} | _unset_since(self.options)
            ),
        )
        return ["".join([*parts, x]) for x in (self.cohort.portable_digest(), self.digest)]


def _unset_since(options: ModelOptions | FitOptions) -> set[str]:
    """The keys that release 0.2.0's checkpoints could not name, if they have their defaults."""
    return {
        key for key, x in type(options)() if key not in KEYS_OF_0_2 and getattr(options, key) == x
    }


def _baseline_of(folder: Path, options: ModelOptions) -> str:
    """That of a stopped run. Its fingerprint does not name Breslow's."""
    fingerprint = read_checkpoint(folder / CHECKPOINT).get("fingerprint", "")
    if '"baseline":"spline"' in fingerprint:
        return "spline"
    is_lines = options.kind == "linear" and '"kind":"linear"' in fingerprint
    return "breslow" if is_lines and '"baseline":' not in fingerprint else "auto"


def _concordance(cohort: Cohort, risk: np.ndarray) -> float:
    subject, start, stop, event, _ = cohort.spells(1)
    stratum = None if cohort.stratum is None else cohort.stratum[subject]
    is_plain = cohort.entry is None and cohort.steps is None
    return concordance(
        stop,
        event,
        risk[subject],
        None if is_plain else start,
        stratum,
        weights=None if cohort.weights is None else cohort.weights[subject],
    )


def require_one_process(trainer: Mapping[str, Any], task: str) -> None:
    if uses_several_processes(trainer):
        raise InputError(f"{task} runs in one process. Leave trainer.devices and num_nodes out.")


def was_fitted_to(fit: Fit, cohort: Cohort) -> bool:
    """Whether these are the fit's subjects, with or without any that it kept for validation."""
    record = fit.record
    for part in (cohort, hold_out(cohort, record.fit)[0]):
        if record.digests:
            matches = same(Digests.of(part).follow_up, record.digests.follow_up)
        else:
            matches = (part.n_subjects, part.n_visits) == (
                record.counts.n_subjects,
                record.counts.n_visits,
            )
        if matches:
            return True
    return False


def validation_landmark(cohort: Cohort, options: FitOptions) -> float:
    given = options.validation_landmark
    return float(np.median(cohort.time)) if given is None else given


def hold_out(cohort: Cohort, options: FitOptions) -> tuple[Cohort, Cohort | None]:
    """The subjects to fit, and those kept for validation."""
    if not options.validation:
        return cohort, None
    seed = options.seed if options.validation_seed is None else options.validation_seed
    order = np.random.default_rng(seed).permutation(cohort.n_subjects)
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
