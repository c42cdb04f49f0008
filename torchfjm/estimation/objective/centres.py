"""Fitting a model with centre effects u, whose likelihood is marginal over them.

Laplace's approximation of that is l(θ, û) - û'Λû/2 - log det(I + H/Λ)/2, where Λ is the prior
precision and H the information in u. A climb that ignored the last term would leave too little
variance between the subjects of a small centre. Its gradient in θ is that of the average of l over
u ~ N(û, (H + Λ)⁻¹), so each pass is taken at that distribution's sigma points.
"""

from typing import Any

import torch
from torch import Tensor

from torchfjm.estimation.engine import Pass
from torchfjm.estimation.linear_algebra import matrix_root
from torchfjm.estimation.objective.derivatives import Derivatives, DerivativeSums
from torchfjm.estimation.objective.engine import ObjectiveEngine
from torchfjm.estimation.penalty import Penalty
from torchfjm.nn.parameters import Parameters

STEP = 0.01
"""Of the central differences that give the information's rows for the centres."""
UPDATES, LEAST_PRECISION, MOST_PRECISION = 300, 1e-3, 1e6
SETTLED = 2e-4
"""The log likelihood that a round must gain for there to be another."""


class CentresEngine(ObjectiveEngine):
    most_rounds = 40
    root: Tensor | None = None
    """Of each centre's (H + Λ)⁻¹, once that is known: (centre, term, term)."""
    _curvature: Tensor
    """H at the latest information, given the jumps too: (centre, term, term)."""

    def update_variances(self, parameters: Parameters, penalty: Penalty) -> tuple[Penalty, bool]:
        """Fellner and Schall's updates, given θ, on the quadratic in u."""
        owners, (curvature, linear) = penalty.owners("centres"), self._quadratic(parameters)
        before = penalty.weights[owners]
        precision = before.clamp(max=100)  # the updates leave a variance of 0 only slowly
        for _ in range(UPDATES):
            covariance = torch.linalg.inv_ex(curvature + precision.diag()).inverse
            freedom = (covariance @ curvature).diagonal(dim1=1, dim2=2).sum(0)
            squares = (covariance @ linear)[..., 0].square().sum(0).clamp(min=1e-30)
            precision = (freedom / squares).clamp(LEAST_PRECISION, MOST_PRECISION)
        gain = _laplace(curvature, linear, precision) - _laplace(curvature, linear, before)
        root = matrix_root(torch.linalg.inv_ex(curvature + precision.diag()).inverse)
        # How far the sigma points were from these, as they weigh in the data.
        moved = root - (0 if self.root is None else self.root)
        gain = gain + (moved @ curvature @ moved).diagonal(dim1=1, dim2=2).sum()
        self.root, self._latest = self.processes.agree(root), None
        weights = penalty.weights.clone()
        weights[owners] = self.processes.agree(precision)
        self._centres.spread.copy_(weights[owners].rsqrt())
        return penalty._replace(weights=weights), self.processes.decide(gain[None])[0] > SETTLED

    def marginalise(
        self, parameters: Parameters, penalty: Penalty
    ) -> tuple[float, dict[str, Tensor]]:
        precision, curvature = penalty.weights[penalty.owners("centres")], self._curvature
        self._centres.spread.copy_(precision.rsqrt())
        covariance = torch.linalg.inv_ex(curvature + precision.diag()).inverse
        volume = (covariance * precision).logdet().sum()
        change = (volume - (parameters["centres"].square() @ precision).sum()) / 2
        # The expected information of the variances, given the other parameters.
        weighed = precision[:, None] * (covariance @ curvature)
        errors = torch.linalg.pinv(weighed.square().sum(0) / 2).diagonal().sqrt()
        variances = self.model.estimates(parameters)["centre_variance"].values
        return change.item(), {"centre_variance": errors * precision * variances}

    def integration_error(
        self, parameters: Parameters, log_likelihood: float
    ) -> tuple[float, float]:
        """At û itself, where the passes' average is not."""
        at_mode = super()._pass(parameters, 1)[0].log_likelihood.item()
        return super().integration_error(parameters, at_mode)

    def state_dict(self) -> dict[str, Any]:
        return {} if self.root is None else {"centres_root": self.root}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.root = state["centres_root"].to(self.events) if "centres_root" in state else None

    @property
    def _centres(self) -> Any:
        return self.model.mfmm.centres

    def _quadratic(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """H and b (centre, term, 1), where the log likelihood is about b'u - u'Hu/2."""
        slope = self.e_step(parameters).statistics.in_centres[..., None]
        return self._curvature, slope + self._curvature @ parameters["centres"][..., None]

    def _pass(self, parameters: Parameters, order: int) -> tuple[Pass, Derivatives]:
        if self.root is None:
            return super()._pass(parameters, order)
        found, reach = [], self.root.shape[1] ** 0.5
        for move in torch.cat([self.root, -self.root], 2).unbind(2):
            there = parameters.replace(centres=parameters["centres"] + reach * move)
            found.append(super()._pass(there, order))
        parts = zip(*(x.statistics for x, _ in found), strict=True)
        sums = DerivativeSums(*(torch.stack(x).mean(0) for x in parts))
        error = next((x.error for x, _ in found if x.error), None)
        log_risk = (
            torch.stack([x.log_risk for x, _ in found]).mean(0)
            if not error
            else found[0][0].log_risk
        )
        return Pass(sums.log_likelihood, sums, log_risk, error), found[0][1]

    def _with_centres(self, hessian: Tensor, parameters: Parameters) -> Tensor:
        """A subject has only their own centre's effects, so all the centres can move at once."""
        effects, places = parameters["centres"], parameters.places()
        own, size = places["centres"], len(parameters.to_vector())

        def by_centre(scores: Tensor, subjects: Any) -> Tensor:
            return scores.new_zeros(len(effects), size).index_add_(0, subjects.centre, scores)

        others = torch.cat([x.flatten() for name, x in places.named.items() if name != "centres"])
        whole = hessian.new_zeros(size, size)
        whole[others[:, None], others] = hessian
        for term, move in enumerate(STEP * effects.new_ones(effects.shape[1]).diag()):
            up, down = (
                self.subject_scores(parameters.replace(centres=effects + x), by_centre)
                for x in (move, -move)
            )
            whole[own[:, term]] = (up - down) / (2 * STEP)
        whole[others[:, None], own.flatten()] = whole[own.flatten()][:, others].T
        whole = (whole + whole.T) / 2
        root = matrix_root(-whole[own[..., None], own[:, None]])
        self._curvature = root @ root
        return whole


def _laplace(curvature: Tensor, linear: Tensor, precision: Tensor) -> Tensor:
    """The log of the mean of exp(b'u - u'Hu/2) over the prior."""
    covariance = torch.linalg.inv_ex(curvature + precision.diag()).inverse
    return ((linear.mT @ covariance @ linear).sum() + (covariance * precision).logdet().sum()) / 2
