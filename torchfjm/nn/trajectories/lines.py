"""Linear trajectories, as in Henderson's joint model: the paper's MJM, and joineRML's model."""

from collections.abc import Mapping, Sequence

import torch

from torchfjm.nn.families.family import Family
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.nn.trajectories.fpca import FPCA
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.nn.trajectories.mixed import Estimates, MixedModel


class RandomLines(FPCA):
    """A random intercept and slope for each outcome, with an unstructured covariance."""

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

    def estimates(self, loadings: Loadings) -> dict[str, Estimates]:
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
