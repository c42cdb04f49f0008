"""The E-step: the posterior expectation of the complete data's score, summed over subjects."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchfjm.estimation.engines.general.serial import serial_gradient
from torchfjm.estimation.engines.outcomes.data import OutcomeData, OutcomeStatistics
from torchfjm.nn.likelihoods.general import GeneralLikelihood, RowPosterior


class Statistics(NamedTuple):
    """The outcomes' sums, and the log likelihood's gradient in each of the hazard's parts."""

    outcomes: OutcomeStatistics
    association: Tensor
    """In Γ: (cause, function, column)."""
    covariates: Tensor
    """(cause, term)"""
    baseline: Tensor
    """In the coefficients or the log jumps, cause by cause."""
    square: Tensor
    """y'y, after any whitening: (outcome)."""
    shape: Tensor
    """In the parameters of serial noise."""

    @classmethod
    def zeros(cls, likelihood: GeneralLikelihood, data: OutcomeData) -> Self:
        parts = likelihood.association, likelihood.covariate_weight, torch.cat(likelihood.baselines)
        loadings = likelihood.parameters.loadings
        zeros = (x.new_zeros(x.shape) for x in (*parts, loadings.log_noise, loadings.shape))
        return cls(OutcomeStatistics.zeros(loadings, data), *zeros)

    def add(self, likelihood: GeneralLikelihood, posterior: RowPosterior) -> None:
        self.square.add_(posterior.subjects.sums.square.sum(1))
        self.shape.add_(serial_gradient(likelihood, posterior))
        self.outcomes.add_posterior(posterior, *posterior.moments())
        for part, sign in posterior.signed():
            risk, rows = part.risk, part.subjects.follow_up
            weighted = risk.nodes * risk.weights[..., None]
            # E[(1, x) times observed less expected events]: (subject, 1 + axis, cause, row).
            residuals = -(weighted.mT @ risk.rates.flatten(2)).unflatten(2, risk.rates.shape[2:])
            residuals[..., rows.at_events] += (
                weighted.sum(1)[..., None, None] * rows.events[:, None]
            )
            residuals *= sign

            by_function = residuals.flatten(1, 2) @ rows.functions
            by_function = by_function.view(-1, self.association.shape[:2].numel())
            self.association.flatten(0, 1).addmm_(by_function.T, risk.columns.mT.flatten(0, 1))
            plain = residuals[:, 0]
            self.covariates.add_((plain @ rows.by_row()).sum(0))
            by_cause = zip(rows.baselines, plain.split(1, 1), strict=True)
            self.baseline.add_(torch.cat([x.transposed(own).sum((0, 1)) for x, own in by_cause]))
