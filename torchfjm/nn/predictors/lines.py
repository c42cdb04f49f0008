"""Linear trajectories, as in Henderson's joint model: the paper's MJM, and joineRML's model."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.families.family import Family
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.fpca import FPCA
from torchfjm.nn.predictors.mixed import Estimates, MixedModel


class RandomLines(FPCA):
    """A random intercept and slope for each outcome, with an unstructured covariance.

    This is the mixed model of the paper's comparator MJM. Its scores are the principal components
    of all the standardised intercepts and slopes, so there are two for each outcome. Calling it on
    a `Batch` gives their posterior. Call `adapt` on the training data first.

    Args:
        n_outcomes: The number of outcomes.
        domain: The first and the last time of the data. The lines continue beyond them.
        mean_terms: For the position of each covariate that moves the means, the form of its effect:
            "shift" for a constant, or "smooth" for a line in time.
        families: Each outcome's distribution about its line, which is Gaussian by default.

    Examples:
        >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
        >>> batch = torchfjm.nn.Batch.from_cohort(cohort)
        >>> lines.adapt(batch)
        >>> lines(batch).mean.shape
        torch.Size([312, 4])
    """

    has_eigenfunctions = False

    def __init__(
        self,
        n_outcomes: int,
        domain: tuple[float, float],
        mean_terms: Mapping[int, str] | None = None,
        *,
        families: Sequence[Family] | None = None,
    ) -> None:
        basis = SplineBasis(2, domain, extrapolate=True)
        super().__init__(basis, n_outcomes, 2 * n_outcomes, 0, mean_terms, families=families)

    def estimates(self, loadings: MixedParameters) -> dict[str, Estimates]:
        length = self.basis.domain.diff()
        at_zero, later = self.basis(torch.cat([0 * length, length]))
        curves = loadings.curves() * self.outcomes.spread[:, None, None]
        intercept, slope = at_zero @ curves, (later - at_zero) / length @ curves
        random = loadings.columns[1]
        groups = {
            "intercept": self.outcomes.center + intercept[:, 0],
            "slope": slope[:, 0],
            "intercept_variance": intercept[:, random].square().sum(1),
            "slope_variance": slope[:, random].square().sum(1),
        }
        named = {name: Estimates(values, self.outcome_names) for name, values in groups.items()}
        return named | MixedModel.estimates(self, loadings)

    def _axes(self) -> Tensor:
        """The functions 1 and t of each outcome: (outcome × basis, effect)."""
        ends = self.basis.domain
        own = torch.linalg.solve(self.basis(ends), torch.stack([torch.ones_like(ends), ends], 1))
        return torch.block_diag(*[own] * self.n_outcomes)

    def _effect_labels(self) -> list[tuple[int, str]]:
        return [(at, x) for at in range(self.n_outcomes) for x in ("intercept", "slope")]
