"""Effects that the data cannot divide between the shared and the specific scores.

If a shared eigenfunction is nearly a combination of the specific ones, then raising its score and
lowering every outcome's own leaves all the curves as they were. The visits then show only each
outcome's total score, u_j = ζ_j + C_j ξ. The totals' coefficients are those of E[log risk | u].
"""

import pandas as pd
import torch
from torch import Tensor

from torchfjm.estimation.derivatives import jacobian
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.nn.joint import JointModel
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import Parameters
from torchfjm.results.record import Record
from torchfjm.results.tables import with_ratios
from torchfjm.specify.naming import fill

LEAST_APART = 0.05
"""The share of a shared eigenfunction, squared at the visits, that the specific must leave."""


class Totals:
    """Of a fitted model. Its `record` says when the visits were."""

    @torch.no_grad()
    def __init__(self, model: JointModel, record: Record) -> None:
        mixed, terms = model.mfmm, model.terms
        self.model, self.schema, self.n_shared = model, record.data, mixed.shared.rank
        self.has_errors = None not in record.std_errors["coefficients"]
        self.basis = mixed.basis(mixed.basis.domain.new_tensor(record.visit_quantiles))
        self.scores = [at for at, name in enumerate(terms.names) if name in mixed.score_names]
        self.causes = [
            cause
            for cause in range(model.n_causes)
            if self.scores and all((cause, at) in terms.places for at in self.scores)
        ]
        """Those whose hazards have all the scores."""
        self.alike: list[int] = []
        """The shared components that cannot be told from the specific ones."""
        if self.causes and mixed.has_scales and mixed.specific.rank and len(self.basis):
            apart = self._regress(model.working_parameters().loadings)[1]
            self.alike = (apart < LEAST_APART).nonzero()[:, 0].tolist()

    def undivided(self) -> list[str]:
        return [self.model.mfmm.score_names[at] for at in self.alike]

    def of(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        """From the scores' working coefficients (..., score) to the totals', with 0 for `alike`."""
        if not self.alike:
            return weight
        chosen = weight.new_tensor([at in self.alike for at in range(self.n_shared)])
        overlap = self._regress(loadings)[0].flatten(0, 1) * chosen
        shared, own = weight.tensor_split([self.n_shared], -1)
        variance = overlap.new_ones(len(overlap)).diag() + overlap @ overlap.T
        own = (own + shared @ overlap.T) @ torch.linalg.inv(variance)
        return torch.cat([shared * (1 - chosen), own], -1)

    @torch.no_grad()
    def table(self, covariance: Covariance) -> pd.DataFrame:
        """As `Fit.coefficients`, with terms such as `bili_total_1`. It may be empty."""
        model, parameters = self.model, balanced(self.model)
        causes = self.causes if self.alike else []
        names = [
            model.cause_prefixes[cause] + "_total_".join(name.rsplit("_", 1))
            for cause in causes
            for name in model.mfmm.score_names[self.n_shared :]
        ]
        table = pd.DataFrame({"estimate": [], "std_error": []})
        if names:
            positions = [model.terms.positions((c, at))[0] for c in causes for at in self.scores]

            def values(at: Parameters) -> Tensor:
                totals = self.of(at.loadings, at.weight.flatten()[positions].view(len(causes), -1))
                return (totals / model.mfmm.score_spread(at.loadings))[:, self.n_shared :].flatten()

            theta = parameters.to_theta()
            slope = jacobian(lambda x: values(parameters.from_theta(x)), theta)
            errors = (slope @ covariance.root[: len(theta)].to(slope)).norm(dim=1)
            errors *= 1 if self.has_errors else torch.nan
            table = pd.DataFrame({"estimate": values(parameters).cpu(), "std_error": errors.cpu()})
        return with_ratios(table.set_axis(pd.Index(fill(names, self.schema), name="term")))

    def _regress(self, loadings: MixedParameters) -> tuple[Tensor, Tensor]:
        """C (outcome, specific rank, shared rank), and the share (shared rank) that it leaves."""
        curves = self.basis.clone() @ loadings.curves()
        _, shared, specific = (curves[..., columns] for columns in loadings.columns)
        gram = specific.mT @ specific
        ridge = 1e-12 * gram.new_ones(gram.shape[1]).diag()
        overlap = torch.linalg.solve(gram + ridge, specific.mT @ shared)
        left = (shared - specific @ overlap).square().sum((0, 1))
        return overlap, left / shared.square().sum((0, 1))
