"""What of a subject's trajectories enters the log hazard: F(x, t) in the paper's equation 3."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.features import Input, Nonlinear
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.nn.user_parts import describe
from torchfjm.parts import FEATURES

SCORE_SETS = ("full", "shared", "specific", "none")


class Association(nn.Module, ABC):
    """The base of every association, which is the term F(x, t) of the paper's equation 3.

    It gives the features that each cause's Cox head takes from the curves, after the covariates.
    Every association adds φ(t)'Γv to the log hazard:

    - v holds the subject's columns: 1, any mean covariates, and then the scores, at unit variance.
    - φ(t) are known `functions` of time. They are not the paper's eigenfunctions.
    - Γ, from `coefficients`, depends on the features' coefficients and on the curves.

    A subclass defines those two methods and `units`, and sets the attributes below. For a new
    feature of one curve, a `CurveFeature` is far less work. The constructor takes no arguments.

    Attributes:
        changes_in_time: Whether φ depends on the time.
        names: A pattern for each feature's name, such as `{outcomes[0]}_value`.
        linked: The positions of the features that have a coefficient. The others' stay 0.
        meanings: Sentences that tell the reader of a report what the terms are.

    Examples:
        >>> fit.model.association.names[:3]
        ['shared_1', 'shared_2', '{outcomes[0]}_1']
    """

    changes_in_time: bool
    names: list[str]
    linked: list[int]
    meanings: list[str]

    n_frailties = 0
    """The columns that it adds after the scores, which are standard normal and independent."""
    reference = "whose biomarkers follow the mean curves"
    """The subject whose hazard is the baseline, given average covariates."""

    @property
    def reads_curves(self) -> bool:
        """Whether the hazard at a time depends on the curves at that time."""
        return self.changes_in_time and bool(self.linked)

    def adapt(self, start: Tensor) -> None:
        """Take note, in place, of when the curves start, from which an average is taken."""

    @abstractmethod
    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        """The known functions of time, φ(t).

        Args:
            trajectories: The model of the outcomes, such as an `MFMM`.
            time: Times on the model's clock, of any shape.

        Returns:
            A tensor (..., function). `Scores` has the one function 1, and `Curves` has each kind of
            feature of each basis function.

        Examples:
            >>> fit.model.association.functions(fit.model.mfmm, torch.tensor([0.0, 5.0])).tolist()
            [[1.0], [1.0]]
        """

    @abstractmethod
    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        """The matrix Γ that turns a subject's columns into the coefficients of φ(t).

        Args:
            loadings: The parameters of the model of the outcomes, from its `loadings()`.
            weight: The features' coefficients, on the working scale: (cause, feature).

        Returns:
            A tensor (cause, function, column), which is linear in `weight`.

        Examples:
            >>> loadings = fit.model.mfmm.loadings()
            >>> fit.model.association.coefficients(loadings, torch.ones(1, 6))
            tensor([[[0., 1., 1., 1., 1., 1., 1.]]])
        """

    @abstractmethod
    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        """The size of one working unit of each feature, in the user's units.

        A coefficient on the working scale is divided by this before it is reported.

        Args:
            trajectories: The model of the outcomes, such as an `MFMM`.
            loadings: That model's parameters, from its `loadings()`.

        Returns:
            A tensor (feature). For `Scores`, it holds the scores' standard deviations.

        Examples:
            >>> mixed = fit.model.mfmm
            >>> units = fit.model.association.units(mixed, mixed.loadings())
            >>> torch.allclose(units[:2] ** 2, mixed.shared_eigenvalues)
            True
        """

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        """The times at which φ is not smooth, where the integral of the hazard must be split."""
        return []

    def start(self, weight: Tensor) -> Tensor:
        """The first coefficients, from zeros (cause, feature). A stationary point must be left."""
        return weight

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        """The coefficients (cause, feature) that keep each hazard, when the loadings are rotated.

        `shared` is (rank, rank), and `specific` is (1 or outcome, rank, rank).
        """
        return weight

    def resized(self, weight: Tensor, old: MixedParameters, new: MixedParameters) -> Tensor:
        """The coefficients of a fit with the `old` loadings, to start one of the `new` ranks."""
        return weight

    def _user_parts(self) -> str:
        parts = list(self.modules())
        return describe(*parts, *(x for y in parts if isinstance(y, Curves) for x in y.features))

    def _nonlinear(self) -> list[Nonlinear]:
        """Its features that are not linear in v. They have no part in `coefficients`."""
        return []


class Scores(Association):
    """The paper's association, F = ξ'γ₀ + Σ_j ζ_j'γ_1j in its equation 3.

    The hazard depends on the shared scores ξ and on each outcome's specific scores ζ_j.

    Args:
        trajectories: The model of the outcomes, such as an `MFMM`.
        which: The scores that have a coefficient: "full" for all, "shared" for the paper's reduced
            model A, "specific" for its reduced model B, or "none".

    Examples:
        >>> association = torchfjm.nn.Scores(fit.model.mfmm, "shared")
        >>> [association.names[at] for at in association.linked]
        ['shared_1', 'shared_2']
    """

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

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        return nn.functional.pad(weight, (loadings.mean.shape[-1], 0))[:, None]

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        return trajectories.score_spread(loadings)

    def rotated(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        return rotated_scores(weight, shared, specific)

    def resized(self, weight: Tensor, old: MixedParameters, new: MixedParameters) -> Tensor:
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
    """An association with features of the noise-free curves, such as their current values.

    Each feature has its own coefficient. A curve here is the whole of X_j(t) in the paper's
    equation 1, with its mean.

    Args:
        trajectories: The model of the outcomes, such as an `MFMM`.
        features: For the position of each outcome that enters the hazard, the names of its
            features: "value" for X_j(t), "slope" for its derivative, "average" for its average from
            the start to t, or the name of a registered `CurveFeature`.

    Examples:
        >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
        >>> association = torchfjm.nn.Curves(lines, {0: ["value", "slope"], 1: ["value"]})
        >>> torchfjm.nn.JointModel(lines, 2, association, baseline="weibull").association.names
        ['{outcomes[0]}_value', '{outcomes[0]}_slope', '{outcomes[1]}_value']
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
        self._pairs = [(at, self.features[self.kinds.index(kind)]) for at, kind in pairs]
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

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        curves, own = self._curves(loadings), loadings.columns[2].start
        grid = weight.new_zeros(len(weight), len(self.kinds) * len(curves))
        grid = grid.index_copy(1, self.place, weight).unflatten(1, (len(self.kinds), -1))
        if self._nonlinear():
            grid = grid * grid.new_tensor([[x._is_linear()] for x in self.features])
        parts = grid[..., None, None] * curves
        by_column = [parts[..., :own].sum(2), parts[..., own:].transpose(2, 3).flatten(3)]
        return torch.cat(by_column, -1).flatten(1, 2)

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        spread, length = trajectories.outcomes.spread, trajectories.basis.domain.diff()
        units = torch.cat([spread / length if x.per_time else spread for x in self.features])
        units = units[self.place]
        for positions, (given,), *_ in self._nonlinear():
            units[positions] = given.standardisation(trajectories)[1]
        return units

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        return trajectories.basis._kinks()

    def extra_repr(self) -> str:
        return ", ".join(self.names)

    def _nonlinear(self) -> list[Nonlinear]:
        pairs = enumerate(self._pairs)
        found = ((at, Input(*x, self.origin)) for at, x in pairs if not x[1]._is_linear())
        return [Nonlinear([at], [x], x.standardised, describe(x.feature)) for at, x in found]

    def _curves(self, loadings: MixedParameters) -> Tensor:
        return loadings.curves()


class PlainValues(Curves):
    """Every outcome's current value, with the terms named as the outcomes are.

    This is the association of Henderson's joint model. `less_mean` takes each value less the
    population's mean curve, which Breslow's baseline absorbs without changing the fit.
    """

    def __init__(self, trajectories: MixedModel, less_mean: bool, linked: bool = True) -> None:
        super().__init__(trajectories, dict.fromkeys(range(trajectories.n_outcomes), ("value",)))
        self.names = trajectories.outcome_names
        self.meanings = ["An outcome's term is for its current value."]
        self.linked = self.linked if linked else []
        self.leave_out_mean(less_mean)

    def leave_out_mean(self, less_mean: bool) -> None:
        self.less_mean = less_mean
        self.reference = Association.reference if less_mean else Curves.reference

    def _curves(self, loadings: MixedParameters) -> Tensor:
        curves = loadings.curves()
        return nn.functional.pad(curves[..., 1:], (1, 0)) if self.less_mean else curves


def rotated_scores(weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
    """As `Association.rotated`, for coefficients of the scores."""
    common, own = weight.tensor_split([len(shared)], 1)
    own = own.unflatten(1, (own.shape[1] // max(1, specific.shape[1]), 1, specific.shape[1]))
    return torch.cat([common @ shared, (own @ specific[: own.shape[1]]).flatten(1)], 1)


def by_name(trajectories: MixedModel, name: str) -> Association:
    """The scores that `name` chooses, or the named feature of every outcome's curve."""
    if name in SCORE_SETS:
        return Scores(trajectories, name)
    if name in FEATURES:
        return Curves(trajectories, dict.fromkeys(range(trajectories.n_outcomes), (name,)))
    raise ValueError(f"association must be one of {[*SCORE_SETS, *FEATURES]}, not {name!r}.")
