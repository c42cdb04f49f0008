"""Which terms each cause's hazard has, which coefficients are tied, and which change with time."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfjm.errors import InputError
from torchfjm.nn.predictors.association import Association
from torchfjm.nn.predictors.time_effects import N_FUNCTIONS, OverTime, TimeBasis

Place = tuple[int, int]
"""A cause and a term. The terms are the covariates' and then the association's, counted from 0."""


class Design(NamedTuple):
    """How the hazards depart from one constant coefficient for each cause and term."""

    absent: Collection[Place] = ()
    ties: Sequence[Sequence[Place]] = ()
    """Each lists one term in several causes, which share its coefficient."""
    over_time: Sequence[Sequence[Place]] = ()
    """Each lists terms whose effects change with time, with one smoothness for them all."""
    offsets: Collection[Place] = ()
    """Those whose coefficient is 1."""

    def extend(self, association: Association, n_covariates: int) -> Association:
        """`association`, with the features that its effects need to change with time."""
        varies = any(term >= n_covariates for group in self.over_time for _, term in group)
        return OverTime(association) if varies else association


class Terms(nn.Module):
    """Lays out γ, which is (cause, feature).

    The features are the covariates, then those whose effects change times each function of time,
    and then the features of `design.extend(association)`.
    """

    source: Tensor
    """The position in γ, flattened, whose value each entry has; -1 for 0; or -2 for 1."""

    def __init__(
        self, n_covariates: int, association: Association, n_causes: int, design: Design
    ) -> None:
        super().__init__()
        varying = {place for group in design.over_time for place in group} - set(design.absent)
        for terms in association._nonlinear():
            if any(at - n_covariates in terms.positions for _, at in varying):
                raise InputError(
                    f"The effect of {terms.name} cannot change with time, since it is not linear "
                    "in the curve. Take it out of model.time_effects."
                )
        self.basis = TimeBasis() if design.over_time else None
        self.changing = sorted({term for _, term in varying if term < n_covariates})
        self.n_covariates, self.n_associated = n_covariates, len(association.names)
        self.n_known = n_covariates + N_FUNCTIONS * len(self.changing)
        """The features that do not depend on the scores."""
        self.names = [f"{{terms[{at}]}}" for at in range(n_covariates)] + association.names
        """A pattern for each term."""
        linked = [*range(n_covariates), *(n_covariates + at for at in association.linked)]
        places = [(cause, term) for cause in range(n_causes) for term in linked]
        self.places = [place for place in places if place not in design.absent]
        """Those that have a coefficient, in the order in which they are reported."""
        self.over_time = [place for place in self.places if place in varying]
        self.n_features = self.n_known + len(design.extend(association, n_covariates).names)

        source = [-1] * (n_causes * self.n_features)
        for place in self.places:
            for at in self.positions(place):
                source[at] = at
        for tie in design.ties:
            present = [self.positions(place) for place in tie if place in self.places]
            for own in present:
                for order, at in enumerate(own):
                    source[at] = next(x[order] for x in present if order < len(x))
        for place in design.offsets:
            source[self.positions(place)[0]] = -2
        self.free = [at for at, x in enumerate(source) if x == at]
        self.linked = sorted({at % self.n_features for at, x in enumerate(source) if x >= 0})
        """The features that some cause has."""
        self.is_plain = not (varying or design.offsets) and len(self.free) == n_causes * len(
            self.linked
        )
        """Whether all the causes have the same terms, each with one constant coefficient."""
        groups = (
            [x for x in group if x in self.over_time and self.positions(x)[1] in self.free]
            for group in design.over_time
        )
        self.penalised = [group for group in groups if group]
        self.register_buffer("source", torch.tensor(source, dtype=torch.long), persistent=False)
        self.source = self.source.view(n_causes, self.n_features)

    def positions(self, place: Place) -> list[int]:
        """Where a term's coefficient lies in γ, flattened; and then those of its change in time."""
        (cause, term), steps = place, range(N_FUNCTIONS * (place in self.over_time))
        if term < self.n_covariates:
            before = sum(other < term for other in self.changing)
            features = [term, *(self.n_covariates + N_FUNCTIONS * before + k for k in steps)]
        else:
            first = self.n_known + term - self.n_covariates
            features = [first, *(first + self.n_associated * (1 + k) for k in steps)]
        return [cause * self.n_features + at for at in features]

    def restrict(self, weight: Tensor) -> Tensor:
        """γ with its ties made, and with 0 for each absent term."""
        return torch.cat([weight.flatten(), weight.new_tensor([1, 0])])[self.source]

    def violations(self, weight: Tensor) -> Tensor:
        """One number for each restriction on γ, which is 0 where that holds."""
        bound = sorted(set(range(weight.numel())) - set(self.free))
        return (weight - self.restrict(weight)).flatten()[bound]

    def reported(self, weight: Tensor) -> Tensor:
        """The entries of γ at the `places`. For an effect that changes, that is its average."""
        return weight.flatten()[[self.positions(place)[0] for place in self.places]]

    def in_time(self, covariates: Tensor, episode: Tensor, time: Tensor) -> Tensor:
        """The covariates' products with the functions of time: (subject, row, feature).

        `covariates` are (subject, episode, term), and the others (subject, row).
        """
        if self.basis is None or not self.changing:
            return covariates.new_zeros(*time.shape, 0)
        chosen = covariates[..., self.changing].take_along_dim(episode[..., None], 1)
        return (chosen[..., None] * self.basis(time)[..., None, 1:]).flatten(2)

    def units(self, covariates: Tensor, association: Tensor) -> Tensor:
        """Each feature's working unit, from those of the covariates and of the association."""
        in_time = covariates[self.changing].repeat_interleave(N_FUNCTIONS)
        return torch.cat([covariates, in_time, association])

    def roughness(self) -> list[Tensor]:
        """For each group that is `penalised`, R (row, entry of γ) such that it costs ‖Rγ‖²."""
        roots = []
        for group in self.penalised:
            assert self.basis is not None
            own = torch.block_diag(*[self.basis.roughness()] * len(group))
            roots.append(own.new_zeros(len(own), self.source.numel()))
            roots[-1][:, [at for place in group for at in self.positions(place)[1:]]] = own
        return roots
