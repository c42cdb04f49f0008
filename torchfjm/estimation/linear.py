"""EM and the observed information for the linear joint model, whose hazard varies in time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchfjm.estimation.engines.exact.e_step import Statistics
from torchfjm.estimation.engines.exact.engine import Problem
from torchfjm.estimation.engines.exact.information import Information, profile
from torchfjm.nn.integrate.risk import bounded_exp
from torchfjm.nn.integrate.trapezoid import Integrator, Quadrature
from torchfjm.nn.likelihoods.base import Likelihood, Parameters, Posterior
from torchfjm.nn.trajectories.lines import LinearLikelihood

PAIRS_AT_ONCE = 2**14
"""Subjects times jumps."""


class LinearProblem(Problem):
    """The loadings are part of the hazard here, so they move only in the expansion step."""

    def posteriors(
        self, likelihood: Likelihood, integrator: Integrator | None = None, most: int = 512
    ) -> Iterator[Posterior]:
        most = min(most, 1 + PAIRS_AT_ONCE // len(self.events))
        return super().posteriors(likelihood, integrator, most)

    def _add_hazards(
        self, total: Statistics, likelihood: Likelihood, posterior: Posterior, mean: Tensor
    ) -> Tensor:
        """The curvature leaves out the features' own spread, which only lengthens the step."""
        subjects, parameters = posterior.subjects, likelihood.parameters
        lines = self.model.mfmm.basis(self.timeline.times()) @ parameters.loadings.shared
        at_exit = torch.nn.functional.pad(lines, (0, 0, 1, 0))[:, subjects.position[0]]
        features = torch.cat([subjects.covariates, (at_exit * mean.T).sum(-1)])
        total.event_features.addmm_(subjects.event, features.T)

        # At each jump: the expected hazard (subject, jump), and the features reweighted by it.
        by_slope, level, weights, nodes = _split_hazard(likelihood, posterior)
        powers = torch.cat([torch.ones_like(nodes[:1]), nodes])
        moments = torch.einsum("pos,osk->psk", (powers * weights * level).sum(1), by_slope)
        hazard, shift = moments[0], moments[1:] / moments[0].clamp(min=1e-300)
        scores = torch.einsum("efs,fsk->esk", posterior.directions, shift)
        outcomes = torch.einsum("jke,esk->jsk", lines, scores + posterior.scores.mean[..., None])
        features = torch.cat([subjects.covariates[..., None].expand(-1, *hazard.shape), outcomes])
        weighted = features * hazard
        total.risk_moments[0].addmm_(weighted.flatten(1), features.flatten(1).T)

        # These are sums over the risk sets already, and the M-step accumulates its table.
        at_risk = torch.cat([hazard[None], weighted]).sum(1) / parameters.log_jumps.exp()
        total.risk[0, :, 1:] += at_risk - torch.nn.functional.pad(at_risk[:, 1:], (0, 1))
        return posterior.risk.mean[1] + posterior.risk.mean[0] / 2


def linear_information(problem: LinearProblem, parameters: Parameters) -> Information:
    """The rows of θ by autograd, and the jumps' dense block from the hazards' covariance."""
    vector = parameters.to_vector().detach().requires_grad_()
    n_theta, n_jumps = len(vector) - len(parameters.log_jumps), len(parameters.log_jumps)
    gradient = torch.zeros_like(vector)
    rows, block = vector.new_zeros(n_theta, len(vector)), vector.new_zeros(n_jumps, n_jumps)
    with torch.enable_grad():
        likelihood = problem.model.likelihood(parameters.from_vector(vector))
        for posterior in problem.posteriors(likelihood, Quadrature(1e-6)):
            total = posterior.log_likelihood.sum()
            (slope,) = torch.autograd.grad(total, vector, create_graph=True)
            for row, entry in zip(rows, slope, strict=False):
                row += torch.autograd.grad(entry, vector, retain_graph=True)[0]
            with torch.no_grad():
                gradient += slope
                by_slope, level, weights, _ = _split_hazard(likelihood, posterior)
                expected = torch.einsum("os,osk->sk", (weights * level).sum(0), by_slope)
                root = (by_slope * (weights * level.square()).sum(0).sqrt()[..., None]).flatten(
                    0, 1
                )
                block += expected.sum(0).diag() + expected.T @ expected - root.T @ root
    problem.add_up([gradient, rows, block])
    return profile(
        problem.e_step(parameters)[0].log_likelihood,
        (gradient[:n_theta], gradient[n_theta:]),
        rows[:, :n_theta],
        rows[:, n_theta:].T,
        lambda right: torch.linalg.solve_ex(block, right).result,
    )


def _split_hazard(likelihood: Likelihood, posterior: Posterior) -> tuple[Tensor, ...]:
    """The hazard as a part (slope node, subject, jump) times exp(level).

    Then come exp(level), the weights and the nodes, each (..., level node, slope node, subject).
    """
    assert isinstance(likelihood, LinearLikelihood)
    risk = posterior.risk
    shape = (-1, len(risk.nodes[0, :, 0].unique()))
    slope, level = risk.values().unflatten(1, shape)
    by_slope = likelihood.jump_hazards(slope[0], posterior.subjects.position[0])
    return (
        by_slope,
        bounded_exp(level),
        risk.weights.unflatten(0, shape),
        risk.nodes.unflatten(1, shape),
    )
