"""The paper's standard errors for the hazard coefficients (its appendix D)."""

import torch
from torch import Tensor

from torchfjm.estimation.em.passes import ExactPasses
from torchfjm.nn.likelihood.closed_form import ClosedForm, ExactPosterior


@torch.no_grad()
def score_std_errors(engine: ExactPasses) -> Tensor:
    """The paper's recipe for γ: outer products of its scores, with all else held fixed.

    It ignores the uncertainty of the baseline and of the curves, so it is too small, and it
    changes when a constant is added to a covariate.
    """
    model = engine.model
    likelihood = ClosedForm(model, engine.agreed(model.working_parameters()))
    origin = (model.covariates.center / model.covariates.spread)[:, None]

    def scores(posterior: ExactPosterior) -> Tensor:
        subjects, rows = posterior.subjects, []
        observed = torch.cat([subjects.follow_up.covariates + origin, posterior.moments()[0]])
        for cause, event in enumerate(subjects.event):
            hazard, tilted = posterior.risk.weighted_by_hazard(cause)
            mean = posterior._replace(risk=tilted).moments()[0]
            expected = torch.cat([subjects.follow_up.covariates + origin, mean])
            rows.append((event * observed - hazard * expected)[model.linked])
        return torch.cat(rows) - (0 if posterior.entry is None else scores(posterior.entry))

    every = torch.cat([scores(likelihood(run)) for run in engine.runs()], 1)
    total, outer = every.sum(1), every @ every.T
    engine.processes.add_up([total, outer])
    information = outer - total[:, None] * total / engine.outcomes.n_subjects
    spread = model.feature_units(likelihood.parameters)[model.linked].repeat(model.n_causes)
    return torch.linalg.inv_ex(information).inverse.diagonal().sqrt() / spread
