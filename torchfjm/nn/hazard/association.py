"""What of a subject's trajectories enters the log hazard.

Every association adds φ(t)'Γv. Here v is the subject's `columns`: 1, any mean covariates, and then
the scores. φ are known functions of time, and Γ depends on the coefficients and on the curves.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from torchfjm.nn.hazard.features import FEATURES
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.nn.trajectories.mixed import MixedModel

SCORE_SETS = ("full", "shared", "specific", "none")


class Association(nn.Module, ABC):
    """The features that each cause's Cox head gets from the trajectories, after the covariates."""

    changes_in_time: bool
    names: list[str]
    """A pattern for each feature, such as `{outcomes[0]}_value`."""
    linked: list[int]
    """The features that have a coefficient. The others' stay 0."""
    meanings: list[str]
    """Sentences that tell a reader what the terms are."""

    n_frailties = 0
    """The columns that it adds after the scores, which are standard normal and independent."""
    reference = "whose biomarkers follow the mean curves"
    """The subject whose hazard is the baseline, given average covariates."""

    @property
    def reads_curves(self) -> bool:
        """Whether the hazard at a time depends on the curves at that time."""
        return self.changes_in_time and bool(self.linked)

    def adapt(self, start: Tensor) -> None:
        """Take note of the time at which the curves start."""

    @abstractmethod
    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        """φ: (...) -> (..., function)."""

    @abstractmethod
    def coefficients(self, loadings: Loadings, weight: Tensor) -> Tensor:
        """Γ (cause, function, column), from the features' coefficients (cause, feature)."""

    @abstractmethod
    def units(self, trajectories: MixedModel, loadings: Loadings) -> Tensor:
        """The size, in the user's units, of one working unit of each feature: (feature)."""

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        """The times at which φ is not smooth."""
        return []

    def start(self, weight: Tensor) -> Tensor:
        """The coefficients that a fit begins with, from zeros (cause, feature)."""
        return weight

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        """The coefficients that keep each hazard when the loadings are times these matrices."""
        return weight

    def resized(self, weight: Tensor, old: Loadings, new: Loadings) -> Tensor:
        """The coefficients of a fit with `old` loadings, as a start at the ranks of `new`."""
        return weight


class Scores(Association):
    """The paper's association, ξ'γ₀ + Σ_j ζ_j'γ_1j (equation 4). `which` is in `SCORE_SETS`."""

    changes_in_time = False

    def __init__(self, trajectories: MixedModel, which: str = "full") -> None:
        super().__init__()
        self.names, self.n_outcomes = trajectories.score_names, trajectories.n_outcomes
        self.meanings = [
            "A numbered term is a subject's score on a pattern in which subjects differ."
        ]
        every, n_shared = list(range(len(self.names))), trajectories.shared.rank
        sets: tuple[list[int], ...] = (every, every[:n_shared], every[n_shared:], [])
        self.which, self.linked = which, dict(zip(SCORE_SETS, sets, strict=True))[which]

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        return torch.ones_like(time)[..., None]

    def coefficients(self, loadings: Loadings, weight: Tensor) -> Tensor:
        return nn.functional.pad(weight, (loadings.mean.shape[-1], 0))[:, None]

    def units(self, trajectories: MixedModel, loadings: Loadings) -> Tensor:
        return trajectories.score_spread(loadings)

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        common, own = self._by_process(weight, len(shared))
        return torch.cat([common @ shared, (own[:, :, None] @ specific).flatten(1)], 1)

    def resized(self, weight: Tensor, old: Loadings, new: Loadings) -> Tensor:
        parts = self._by_process(weight, old.shared.shape[-1])
        padded = [
            nn.functional.pad(part, (0, like.shape[-1] - part.shape[-1]))
            for part, like in zip(parts, (new.shared, new.specific), strict=True)
        ]
        return torch.cat([part.flatten(1) for part in padded], 1)

    def extra_repr(self) -> str:
        return self.which

    def _by_process(self, weight: Tensor, n_shared: int) -> tuple[Tensor, Tensor]:
        common, own = weight.tensor_split([n_shared], 1)
        return common, own.reshape(len(weight), self.n_outcomes, own.shape[1] // self.n_outcomes)


class Curves(Association):
    """Σ α m_j(t) over chosen features of the outcomes' noise-free curves m_j, mean included.

    `features` maps an outcome's position to names of `CurveFeature`s, such as the current value
    m_j(t), the slope m_j'(t), and the average of m_j from the start to t.
    """

    changes_in_time = True
    reference = "whose biomarkers stay at their overall averages"
    place: Tensor
    """Where each feature stands in the grid of (kind, outcome)."""
    origin: Tensor
    """Where the average starts."""

    def __init__(self, trajectories: MixedModel, features: Mapping[int, Sequence[str]]) -> None:
        super().__init__()
        pairs = [(at, kind) for at in sorted(features) for kind in features[at]]
        self.kinds = [
            x
            for x in (*FEATURES.maps[0], *sorted(FEATURES.maps[1]))
            if any(x == y for _, y in pairs)
        ]
        self.features = [FEATURES[kind]() for kind in self.kinds]
        self.names = [f"{trajectories.outcome_names[at]}_{kind}" for at, kind in pairs]
        self.meanings = [x.meaning for x in self.features]
        self.linked, like = list(range(len(pairs))), trajectories.basis.domain
        place = [self.kinds.index(kind) * trajectories.n_outcomes + at for at, kind in pairs]
        self.register_buffer("place", like.new_tensor(place, dtype=torch.long), persistent=False)
        self.register_buffer(
            "origin", like.new_zeros(()), persistent=bool(set(self.kinds) - {"value", "slope"})
        )

    def adapt(self, start: Tensor) -> None:
        self.origin.copy_(start)

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        return torch.cat([x(trajectories.basis, time, self.origin) for x in self.features], -1)

    def coefficients(self, loadings: Loadings, weight: Tensor) -> Tensor:
        curves, own = self._curves(loadings), loadings.columns[2].start
        grid = weight.new_zeros(len(weight), len(self.kinds) * len(curves))
        grid = grid.index_copy(1, self.place, weight).unflatten(1, (len(self.kinds), -1))
        parts = grid[..., None, None] * curves
        by_column = [parts[..., :own].sum(2), parts[..., own:].transpose(2, 3).flatten(3)]
        return torch.cat(by_column, -1).flatten(1, 2)

    def units(self, trajectories: MixedModel, loadings: Loadings) -> Tensor:
        spread, length = trajectories.outcomes.spread, trajectories.basis.domain.diff()
        return torch.cat([spread / length if x.per_time else spread for x in self.features])[
            self.place
        ]

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        return [] if trajectories.basis.extrapolate else list(trajectories.basis.domain)

    def extra_repr(self) -> str:
        return ", ".join(self.names)

    def _curves(self, loadings: Loadings) -> Tensor:
        return loadings.curves()


class PlainValues(Curves):
    """Every outcome's current value, with the terms named as the outcomes are.

    This is the association of Henderson's joint model. `less_mean` takes each value less the
    population's mean curve, which Breslow's baseline absorbs without changing the fit.
    """

    def __init__(self, trajectories: MixedModel, less_mean: bool, linked: bool = True) -> None:
        super().__init__(trajectories, dict.fromkeys(range(trajectories.n_outcomes), ("value",)))
        self.names, self.less_mean = trajectories.outcome_names, less_mean
        self.meanings = ["An outcome's term is for its current value."]
        self.reference = Association.reference if less_mean else Curves.reference
        self.linked = self.linked if linked else []

    def _curves(self, loadings: Loadings) -> Tensor:
        curves = loadings.curves()
        return nn.functional.pad(curves[..., 1:], (1, 0)) if self.less_mean else curves


def by_name(trajectories: MixedModel, name: str) -> Association:
    """The scores that `name` chooses, or the named feature of every outcome's curve."""
    if name in SCORE_SETS:
        return Scores(trajectories, name)
    if name in FEATURES:
        return Curves(trajectories, dict.fromkeys(range(trajectories.n_outcomes), (name,)))
    raise ValueError(f"association must be one of {[*SCORE_SETS, *FEATURES]}, not {name!r}.")
