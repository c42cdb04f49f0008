"""Passes over the subjects when the scores are sampled."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfjm.estimation.engines.engine import Pass, add_into
from torchfjm.estimation.engines.general.engine import GeneralEngine
from torchfjm.estimation.engines.general.serial import serial_gradient
from torchfjm.estimation.engines.sampled.pathwise import Pathwise, all_curves
from torchfjm.estimation.information import Information
from torchfjm.nn.integrate.sampling import ImportanceSampling
from torchfjm.nn.likelihoods.base import Subjects
from torchfjm.nn.likelihoods.general import RowPosterior
from torchfjm.nn.likelihoods.sampled import SampledLikelihood
from torchfjm.nn.parameters import Parameters
from torchfjm.parallel import in_threads

FINAL_COUNTS = (2048, 8192)
GOOD_ENOUGH = 0.3
"""The sampling error in the log likelihood of 300 subjects, above which the next count is used."""


class Gradient(NamedTuple):
    in_curves: Tensor
    in_direct: Tensor


class SampledEngine(GeneralEngine):
    """`level` says how many points each subject has."""

    is_sampled = True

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
        likelihood = SampledLikelihood(self.model, parameters)
        for count in FINAL_COUNTS:
            totals = parameters.weight.new_zeros(2)
            for subjects in map(likelihood.ready, self._chunks(self.level)):
                sets = in_threads(partial(_one_set, likelihood, subjects, count), (1, 2))
                values = torch.stack(list(sets))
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

        def work(share: Iterator[RowPosterior]) -> tuple[tuple[Any, ...], list[Tensor]]:
            own, part, risks = total.emptied(), parameters.weight.new_zeros(()), []
            for posterior in share:
                part += posterior.log_likelihood.sum()
                own.add(posterior)
                own.in_direct[own.places.loadings.shape] += serial_gradient(likelihood, posterior)
                risks.append(likelihood.log_risk(posterior))
            return (part, own.sums), risks

        for sums, risks in in_threads(work, self.shares(likelihood, self.level, total.most)):
            add_into((log_likelihood, total.sums), sums)
            log_risks += risks
        gradient = Gradient(total.in_curves, total.in_direct)
        self.processes.add_up([log_likelihood, *gradient])
        return Pass(log_likelihood, gradient, torch.cat(log_risks)), total.hessian

    @staticmethod
    def _time_level(level: int) -> int:
        return level // 2


def _one_set(likelihood: SampledLikelihood, subjects: Subjects, count: int, index: int) -> Tensor:
    rule: Any = ImportanceSampling(count, index)
    return torch.cat([x.log_likelihood for x in likelihood.posteriors(subjects, rule)])
