"""Passes over the subjects when the scores are sampled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.engines.engine import Pass, add_into
from torchfjm.estimation.engines.general.engine import GeneralEngine
from torchfjm.estimation.engines.general.serial import serial_gradient
from torchfjm.estimation.engines.sampled.pathwise import Pathwise, all_curves
from torchfjm.estimation.engines.spans import Span, tapering_spans
from torchfjm.estimation.information import Information
from torchfjm.nn.integrate.sampling import ImportanceSampling
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.sampled import SampledLikelihood
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel.workers import in_workers

FINAL_COUNTS = (2048, 8192)
LEAST_SHARE = 80
"""The subjects that a core takes at a time, with those counts of points."""
GOOD_ENOUGH = 0.3
"""The sampling error in the log likelihood of 300 subjects, above which the next count is used."""


class Gradient(NamedTuple):
    in_curves: Tensor
    in_direct: Tensor


class SampledEngine(GeneralEngine):
    """`level` says how many points each subject has."""

    is_sampled = True
    _latest: tuple[int, Tensor, Information] | None = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def e_step(self, parameters: Parameters) -> Pass:
        return self._pass(parameters, twice=False)[0]

    def expected_objective(
        self, parameters: Parameters, statistics: Any
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """Cut down to its slope in Ω and in the other parameters."""
        in_curves, in_direct = (x.clone() for x in statistics)
        in_theta, in_jumps = in_direct.tensor_split([len(in_direct) - len(self.events)])

        def objective(theta: Tensor) -> Tensor:
            curves = all_curves(self.model, parameters.from_theta(theta))
            return (curves * in_curves).sum() + theta @ in_theta

        return objective, self.events - in_jumps

    def information(self, parameters: Parameters) -> Information:
        """The latest is kept, since the one that shows a maximum also gives the standard errors."""
        vector, latest = parameters.to_vector(), self._latest
        if not (latest and latest[0] == self.level and (latest[1] - vector).abs().max() < 1e-10):
            self._latest = latest = self.level, vector, super().information(parameters)
        return latest[2]

    def rough_information(self, parameters: Parameters) -> Information:
        """With the fewest points, whatever the `level`."""
        level, self.level = self.level, 0
        try:
            return super().rough_information(parameters)
        finally:
            self.level = level

    @torch.no_grad()
    def integration_error(
        self, parameters: Parameters, log_likelihood: float
    ) -> tuple[float, float]:
        """With two fresh sets of points, whose differences give the standard error.

        Giving more points only to the subjects whose weights are uneven would bias it downwards.
        """
        sizes = [part.n_subjects for part in self.parts]
        shares = tapering_spans(sizes, self.factor * LEAST_SHARE)
        for count in FINAL_COUNTS:
            totals = parameters.weight.new_zeros(2)
            for values in in_workers(self, _fresh_sets, (parameters, self.level, count), shares):
                pooled = values.logsumexp(0) - math.log(2)
                totals += torch.stack([pooled, (values - pooled).exp().var(0) / 2]).sum(1)
            self.processes.add_up([totals])
            log_likelihood, variance = self.processes.decide(totals)
            if not variance > GOOD_ENOUGH**2 * max(1, self.outcomes.n_subjects / 300):
                break
        return log_likelihood, math.sqrt(variance)

    def _pass_with_hessian(self, parameters: Parameters) -> tuple[Pass, Tensor]:
        return self._pass(parameters, twice=True)

    def _pass(self, parameters: Parameters, twice: bool) -> tuple[Pass, Tensor]:
        parameters = parameters.from_vector(parameters.to_vector())
        likelihood, log_risks = SampledLikelihood(self.model, parameters), []
        total, log_likelihood = Pathwise(likelihood, twice), parameters.weight.new_zeros(())

        shares = self.shares(likelihood, self.level, total.most)
        for sums, risks in in_workers(self, _summing, (parameters, self.level, twice), shares):
            add_into((log_likelihood, total.sums), sums)
            log_risks += risks
        gradient = Gradient(total.in_curves, total.in_direct)
        self.processes.add_up([log_likelihood, *gradient])
        return Pass(log_likelihood, gradient, torch.cat(log_risks)), total.hessian

    @staticmethod
    def _time_level(level: int) -> int:
        return level // 2


def _summing(
    engine: SampledEngine, parameters: Parameters, level: int, twice: bool
) -> Callable[[Span], tuple[tuple[Any, ...], list[Tensor]]]:
    """From a share to its terms of a pass, with those of the Hessian if `twice`, and its risks."""
    engine.level = level  # a worker's may be out of date
    likelihood = SampledLikelihood(engine.model, parameters)
    total = Pathwise(likelihood, twice)
    posteriors = engine.posteriors_of(likelihood, level, total.most)

    def work(share: Span) -> tuple[tuple[Any, ...], list[Tensor]]:
        own, part, risks = total.emptied(), parameters.weight.new_zeros(()), []
        for posterior in posteriors(share):
            part += posterior.log_likelihood.sum()
            own.add(posterior)
            own.in_direct[own.places.loadings.shape] += serial_gradient(likelihood, posterior)
            risks.append(likelihood.log_risk(posterior))
        return (part, own.sums), risks

    return work


def _fresh_sets(
    engine: SampledEngine, parameters: Parameters, level: int, count: int
) -> Callable[[Span], Tensor]:
    """From a share to its log likelihoods (set, subject), with two sets of `count` points."""
    likelihood = SampledLikelihood(engine.model, parameters)
    ready = engine.ready_shares(likelihood, level)

    def with_set(subjects: Subjects, number: int) -> Tensor:
        rule: Any = ImportanceSampling(count, number)
        return torch.cat([x.log_likelihood for x in likelihood.posteriors(subjects, rule)])

    def work(share: Span) -> Tensor:
        subjects = ready(share)
        return torch.stack([with_set(subjects, number) for number in (1, 2)])

    return work
