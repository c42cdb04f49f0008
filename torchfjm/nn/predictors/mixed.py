"""What every model of the outcomes has: mean curves, two processes and noise."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.episodes import CovariatePaths
from torchfjm.nn.families.continuous import Gaussian
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.measurements import Measurements, Observations
from torchfjm.nn.integrate.conditioning import Conditioner
from torchfjm.nn.integrate.sums import VisitSums, sum_visits
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.precision import full_precision
from torchfjm.nn.predictors.centres import Centres
from torchfjm.nn.predictors.process import Process
from torchfjm.nn.standardise import Standardise


class Scores(NamedTuple):
    """Each subject's scores, on the scale of the eigenvalues."""

    mean: Tensor
    """(subject, score): the shared scores, then each outcome's specific ones."""
    covariance: Tensor
    """(subject, score, score)"""


class Estimates(NamedTuple):
    """A group of parameters in the user's units."""

    values: Tensor
    names: list[str]
    """Patterns such as `{outcomes[0]}_1`, since a module does not know the columns' names."""
    fixed: int = 0
    """How many of the first values are set by definition, and so have no standard error."""

    def add_to(self, groups: dict[str, "Estimates"], title: str) -> None:
        values, names, _ = groups.get(title, Estimates(self.values[:0], []))
        groups[title] = Estimates(torch.cat([values, self.values]), names + self.names)


class MixedModel(nn.Module, ABC):
    """The parameters describe outcomes that `outcomes` has standardised, which keeps any optimiser
    well scaled. Inputs, outputs and properties are in the user's units.

    `mean_terms` maps a covariate's position to its effect on the means, "shift" or "smooth".
    """

    has_eigenfunctions: ClassVar[bool] = True
    """Whether the components are worth showing as functions."""
    has_scales: ClassVar[bool] = False
    """Whether each outcome is a multiple β of the shared process, plus a process of its own."""
    free_fixed: Tensor
    """Orthonormal columns that span the values open to (α, effects): (fixed × basis, free)."""
    _paths: CovariatePaths | None = None
    """Those of the subjects that it is `_given`."""

    def __init__(
        self,
        basis: SplineBasis,
        n_outcomes: int,
        shared: Process,
        specific: Process,
        mean_terms: Mapping[int, str] | None = None,
        families: Sequence[Family] | None = None,
    ) -> None:
        super().__init__()
        families = families or [Gaussian() for _ in range(n_outcomes)]
        if len(families) != n_outcomes:
            raise ValueError(f"Need a family for each of {n_outcomes} outcomes.")
        self.basis, self.shared, self.specific = basis, shared, specific
        self.n_outcomes, self.mean_terms = n_outcomes, dict(mean_terms or {})
        self.outcomes = Standardise(n_outcomes)
        self.centres: Centres | None = None
        self.classes: Any = None
        """Its `Classes`, if it has any."""
        self.variability: Any = None
        """Its `Variability`, if the noise has formulas."""
        self.mean_covariates = Standardise(len(self.mean_terms))
        shapes = {
            "smooth": basis.knots.new_ones(basis.n_basis).diag(),
            "shift": basis.legendre[:, :1],
        }
        free = torch.block_diag(*(shapes[kind] for kind in ["smooth", *self.mean_terms.values()]))
        self.register_buffer("free_fixed", free, persistent=False)
        self.mean_coefficients = nn.Parameter(free.new_zeros(n_outcomes, free.shape[1]))
        self.family = Measurements(families).to(free)
        if self.family.serial:
            basis.widen()

    @abstractmethod
    def loadings(self) -> MixedParameters:
        """The parameters on the working scale: standardised outcomes and unit-variance scores."""

    @abstractmethod
    def assign(self, loadings: MixedParameters) -> tuple[MixedParameters, Tensor, Tensor]:
        """Take on `loadings`, by the eigendecomposition that ends appendix D's update of Θ.

        Returns them as held, orthogonal and in order, and the rotations that did that to the shared
        ones (rank, rank) and to the specific ones (1 or outcome, rank, rank).
        """

    @abstractmethod
    def score_spread(self, loadings: MixedParameters) -> Tensor:
        """Each score's prior standard deviation (score), under orthogonal `loadings`."""

    def adapt(self, batch: Batch) -> None:
        """Standardise by the training data, in place. Call it once, before you make an optimizer.

        It also finds the levels of an ordinal outcome, and the first signs of an MFMM's scales.

        Args:
            batch: All the training subjects.

        Examples:
            >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
            >>> lines.adapt(torchfjm.nn.Batch.from_cohort(cohort))
            >>> lines.outcomes.center.numpy().round(2)  # the means of log bilirubin and albumin
            array([0.6 , 3.39])
        """
        self.adapt_in_parts([batch])

    def adapt_in_parts(self, parts: Iterable[Batch]) -> None:
        """`adapt`, holding one part at a time. It goes through them more than once."""
        self.family.adapt(parts)
        self.outcomes.adapt(self.family.as_gaussian(part).values for part in parts)
        self.mean_covariates.adapt(part.covariates[:, list(self.mean_terms)] for part in parts)

    @full_precision
    def forward(self, batch: Batch) -> Scores:
        """The posterior of the scores given the visits alone, as in the paper's appendix C.

        Args:
            batch: The subjects. Their survival data are not read.

        Returns:
            A named pair of the `mean` (subject, score) and the `covariance` (subject, score,
            score), in the order of `score_names`. Both are differentiable.

        Raises:
            ValueError: If an outcome is not Gaussian or has bounds. Use `JointModel.scores` then.

        Examples:
            >>> mean, covariance = fit.model.mfmm(torchfjm.nn.Batch.from_cohort(cohort))
            >>> mean.shape, covariance.shape
            (torch.Size([312, 6]), torch.Size([312, 6, 6]))
        """
        if self.family.in_rows or self.classes:
            raise ValueError("These scores are not Gaussian. Use JointModel.scores.")
        loadings, (sums, listed) = self.loadings(), self.read(batch)
        if listed.serial:
            sums, _ = self.family.whiten(sums, listed.serial, loadings, self.basis)
        centre, centres = None, self.centres
        if centres is not None:
            centre = centres.moments(centres.effects, centres.index(batch.covariates))
            sums = sums._replace(fixed=sums.fixed[:1])
        scores = Conditioner(loadings, self.basis.band_to_gram)(sums, centre)
        return self.in_user_units(loadings, scores.mean, scores.covariance())

    @property
    def log_noise(self) -> Tensor:
        """The parameter log σ² of the standardised outcomes: (outcome)."""
        return self.family.log_noise

    @property
    def noise_variance(self) -> Tensor:
        """The paper's σ_j², in the user's units: (outcome). It is NaN for an outcome with no σ.

        Examples:
            >>> fit.model.mfmm.noise_variance.detach().numpy().round(2)
            array([0.08, 0.1 ])
        """
        variance = self.log_noise.exp() * self.outcomes.spread.square()
        variance[self.family.unscaled] = torch.nan
        return variance

    @full_precision
    def mean_curves(self, times: Tensor) -> Tensor:
        """The mean curves μ_j(t), at the average of any mean covariates.

        Args:
            times: Times on the model's clock, of any shape.

        Returns:
            A tensor (..., outcome), in the user's units after any transform or link.

        Examples:
            >>> fit.model.mfmm.mean_curves(torch.tensor(0.0)).detach().numpy().round(1)
            array([0.6, 3.5])
        """
        mean = self._overall(self._mean(), self.classes and self.classes.membership)
        return self.outcomes.undo(self.basis(times) @ mean.T)

    def estimates(self, loadings: MixedParameters) -> dict[str, Estimates]:
        """The groups of `Fit.parameters`, as differentiable functions of orthogonal `loadings`."""
        spread, outcomes = self.outcomes.spread, self.outcome_names
        kept = [at for at in range(self.n_outcomes) if at not in self.family.unscaled]
        variances = loadings.log_noise.exp() * spread.square()
        noise = Estimates(
            variances[kept] if self.family.unscaled else variances, [outcomes[at] for at in kept]
        )
        groups = {"noise_variance": noise} | self._shape_estimates(loadings)
        if self.mean_terms:
            average = self.basis.legendre[:, 0] @ loadings.mean[..., 1:]
            effects = average * spread[:, None] / self.mean_covariates.spread
            names = [f"{name}:{{terms[{at}]}}" for name in outcomes for at in self.mean_terms]
            groups["mean_effects"] = Estimates(effects.flatten(), names)
        return groups

    @property
    def outcome_names(self) -> list[str]:
        """A pattern for each outcome's name, since a module does not know the columns' names."""
        return [f"{{outcomes[{index}]}}" for index in range(self.n_outcomes)]

    @property
    def score_names(self) -> list[str]:
        """A pattern for each score's name: the shared ones, then each outcome's specific ones."""
        own = numbered(self.outcome_names, self.specific.rank)
        return numbered(["shared"], self.shared.rank) + own

    def summarise(self, batch: Batch) -> VisitSums:
        """The sufficient statistics, as if every measurement were Gaussian and independent."""
        known = self.mean_covariates(batch.covariates[:, list(self.mean_terms)])
        known = nn.functional.pad(known, (0, self._n_latent_means))
        fixed = nn.functional.pad(known, (1, 0), value=1.0)
        return sum_visits(batch, self.basis, self.outcomes, fixed)

    def read(self, batch: Batch) -> tuple[VisitSums, Observations]:
        """The sums of the exact and independent Gaussian measurements, and a list of the others."""
        summed, listed = self.family.sort(batch, self.basis, self.outcomes)
        return self.summarise(summed), listed

    def in_user_units(self, loadings: MixedParameters, mean: Tensor, covariance: Tensor) -> Scores:
        """From the moments of unit-variance scores, subject last, to the eigenvalues' scale."""
        spread = self.score_spread(loadings)
        own = slice(len(mean) - len(spread), None)  # after any centre's effects
        covariance = covariance[own, own].movedim(-1, 0)
        return Scores(mean[own].T * spread, covariance * spread * spread[:, None])

    def _effect_roots(self, loadings: MixedParameters) -> tuple[Tensor, list[str]]:
        """The random effects that a fit reports, as rows (effect, score), and their names."""
        return self.score_spread(loadings).diag(), self.score_names

    @property
    def _n_latent_means(self) -> int:
        """The columns of the means that no covariate gives: those of centres, or of classes."""
        return len(self.centres.names) if self.centres else self._n_contrasts

    @property
    def _n_contrasts(self) -> int:
        return self.classes.n_contrasts if self.classes else 0

    def _overall(self, mean: Tensor, membership: Tensor | None) -> Tensor:
        """The means (outcome, basis) at average covariates, over any classes."""
        if not self.classes:
            return mean[..., 0]
        return mean[..., 0] + mean[..., 1:] @ (
            self.classes.shares(membership) @ self.classes.contrasts.clone()
        )

    def _given(self, paths: CovariatePaths | None) -> Self:
        """Itself for some subjects. The times that it then takes have the subject first."""
        if paths is None:
            return self
        bound, basis = copy.copy(self), copy.copy(self.basis)
        other = paths.of_markers
        vars(basis)["paths"] = paths if other is None else paths._replace(values=other)
        vars(bound).update(_paths=paths, _modules={**self._modules, "basis": basis})
        return bound

    def _projectors(self) -> Tensor | None:
        """Onto the changes open to each of the `curves`: (outcome, column, basis, basis).

        It is None if `free_fixed` says all that restricts them.
        """
        return None

    def _restrictions(self, loadings: MixedParameters) -> Tensor:
        """Independent numbers that the form of the curves keeps constant."""
        barred = torch.linalg.qr(self.free_fixed, mode="complete").Q[:, self.free_fixed.shape[1] :]
        return (loadings.mean.mT.flatten(1) @ barred).flatten()

    @property
    def _n_correlated(self) -> int:
        """The first shared scores, among which a rotation changes nothing."""
        return self.shared.rank

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}log_noise" in state:  # where the first release kept it
            state[f"{prefix}family.log_noise"] = state.pop(f"{prefix}log_noise")
        super()._load_from_state_dict(state, prefix, *args)

    def _mean(self) -> Tensor:
        stacked = self.mean_coefficients @ self.free_fixed.T
        return stacked.unflatten(1, (-1, self.basis.n_basis)).mT

    def _assign_mean_and_noise(self, loadings: MixedParameters) -> None:
        self.mean_coefficients.copy_(loadings.mean.mT.flatten(1) @ self.free_fixed)
        self.family.assign(loadings)

    def _shape_estimates(self, loadings: MixedParameters) -> dict[str, Estimates]:
        groups: dict[str, Estimates] = {}
        for at in self.family.special:
            shape, name = loadings.shape[self.family.place(at)], self.outcome_names[at]
            found = self.family.each[at].estimates(shape, self.basis.domain.diff()[0])
            for title, values in found.items():
                # The first threshold is 0 by definition, and so is not among them.
                names = numbered([name], 1 + len(values))[1:] if values.ndim else [name]
                if names:
                    Estimates(values.flatten(), names).add_to(groups, title)
        return groups


def numbered(owners: Sequence[str], count: int) -> list[str]:
    """`a_1`, `a_2`, `b_1` and so on. An empty owner gives bare numbers."""
    return [f"{owner}_{index + 1}".lstrip("_") for owner in owners for index in range(count)]
