"""The engine of the paper's model, which also has an M-step."""

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.em.e_step import Statistics
from torchfjm.estimation.em.expansion import expand
from torchfjm.estimation.em.hazard_step import follow_expansion, update_hazard
from torchfjm.estimation.em.information import observed_information
from torchfjm.estimation.em.outcome_step import update_outcomes
from torchfjm.estimation.em.passes import ExactPasses
from torchfjm.estimation.em.sample import draw_sample, nearest_jumps
from torchfjm.estimation.em.score_recipe import score_std_errors
from torchfjm.estimation.information import Information
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.likelihood.closed_form import on_scores
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import Parameters


class ExactEngine(ExactPasses):
    sample: "ExactEngine | None"

    def _take_sample(self, parts: list[Batch]) -> None:
        if (drawn := draw_sample(self, parts)) is not None:
            self.sample = ExactEngine(*drawn)
            self.sample.kernel = self.kernel
            self._nearest = nearest_jumps(self.timeline, self.sample.timeline)

    def m_step(
        self,
        parameters: Parameters,
        statistics: Statistics,
        matrices: Tensor | None,
        penalty: Penalty,
    ) -> Parameters:
        """The next parameters. `matrices` are those of the `penalty` on the curves, if any."""
        outcomes, model = statistics.outcomes, self.model
        loadings = update_outcomes(
            self.outcomes, parameters.loadings, outcomes, matrices, penalty.noise_prior
        )
        start, prior = on_scores(model, parameters), penalty.on_weight(parameters)
        if start is not parameters:  # any prior is then left to the quasi-Newton steps
            prior = 0 * prior[0], 0 * prior[1]
        stepped = update_hazard(start, statistics, self.events, self.timeline, model.linked, prior)
        expansion = expand(model.mfmm, loadings, outcomes.moments, matrices)
        return on_scores(model, follow_expansion(model, stepped, expansion), undo=True)

    def information(self, parameters: Parameters) -> Information:
        return observed_information(self, parameters)

    @torch.no_grad()
    def rough_information(self, parameters: Parameters) -> Information:
        if (sample := self.sample) is None:
            return self.information(parameters)
        nearest = nearest_jumps(sample.timeline, self.timeline)
        shift = (parameters.log_jumps - self._nelson_aalen())[nearest]
        found = sample.information(parameters.replace(log_jumps=sample._nelson_aalen() + shift))
        scale = self.outcomes.n_subjects / sample.outcomes.n_subjects

        def beyond_breslow(gradient: Tensor) -> Tensor:
            """That part of the step is smooth in time, so the sample's few jumps can find it."""
            coarse = torch.zeros_like(sample.events).index_add_(0, self._nearest, gradient / scale)
            step = found.solve_jumps(coarse[:, None])[:, 0] - coarse / sample.events
            return step[self._nearest]

        return found._replace(
            matrix=found.matrix * scale, beyond_breslow=beyond_breslow, slope_rows=self._nearest
        )

    def from_sample(self, parameters: Parameters) -> Parameters:
        """A jump over Nelson and Aalen's is one over the average risk, which the two share."""
        assert self.sample is not None
        shift = (parameters.log_jumps - self.sample._nelson_aalen())[self._nearest]
        return parameters.replace(log_jumps=self._nelson_aalen() + shift)

    def score_std_errors(self) -> Tensor:
        return score_std_errors(self)

    def _nelson_aalen(self) -> Tensor:
        return (self.events / self.n_at_risk).log()

    def start(self, loadings: MixedParameters, variant: int = 0) -> Parameters:
        """With the Nelson-Aalen hazard."""
        like = self.model.working_parameters()
        weight = torch.zeros_like(like.weight)
        return like.replace(loadings, weight=weight, log_jumps=self._nelson_aalen())
