"""What every model of the outcomes has: mean curves, two processes and noise."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.families.conditioning import Conditioner
from torchfjm.nn.families.continuous import Gaussian
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.measurements import Listed, Measurements
from torchfjm.nn.families.sums import VisitSums, sum_visits
from torchfjm.nn.precision import full_precision
from torchfjm.nn.standardise import Standardise
from torchfjm.nn.trajectories.basis import SplineBasis
from torchfjm.nn.trajectories.loadings import Loadings
from torchfjm.nn.trajectories.process import Process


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
    def loadings(self) -> Loadings:
        """The parameters in the form that the likelihood takes.

        They are on the working scale, where the outcomes are standardised and the scores have unit
        variance.

        Returns:
            A named tuple of differentiable tensors. Among them are the spline coefficients `mean`
            (outcome, basis, 1 + mean covariate), and the loadings `shared` and `specific` (1 or
            outcome, basis, rank), which are the paper's Θ₀D₀^½ and Θ₁D₁^½.

        Examples:
            >>> torchfjm.nn.RandomLines(2, (0.0, 14.0)).loadings().shared.shape
            torch.Size([2, 2, 4])
        """

    @abstractmethod
    def assign(self, loadings: Loadings) -> tuple[Loadings, Tensor, Tensor]:
        """Set the parameters from loadings, which need not be orthogonal.

        This is the eigendecomposition that ends the update of Θ in the paper's appendix D.

        Args:
            loadings: New values, in the shapes that `loadings()` gives.

        Returns:
            The loadings as they are now held, orthogonal and in order; the rotation (rank, rank)
            that did this to the shared ones; and that of the specific ones (1 or outcome, rank,
            rank).

        Examples:
            >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
            >>> loadings = lines.loadings()
            >>> held, shared, specific = lines.assign(loadings._replace(shared=2 * loadings.shared))
            >>> torch.allclose(lines.loadings().shared, 2 * loadings.shared @ shared)
            True
        """

    @abstractmethod
    def score_spread(self, loadings: Loadings) -> Tensor:
        """Each score's prior standard deviation, which is the root of its eigenvalue.

        Args:
            loadings: Orthogonal loadings, such as those from `loadings()`.

        Returns:
            A tensor (score), in the order of `score_names`.

        Examples:
            >>> mixed = fit.model.mfmm
            >>> deviations = mixed.score_spread(mixed.loadings())
            >>> torch.allclose(deviations[:2] ** 2, mixed.shared_eigenvalues)
            True
        """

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
        """Do what `adapt` does, holding only one part of the training data at a time.

        Args:
            parts: Batches that together hold all the training subjects. They are read more than
                once, so a generator will not do.

        Examples:
            >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
            >>> lines.adapt_in_parts(torchfjm.nn.Batch.from_cohort(cohort).split(100))
            >>> lines.outcomes.center.numpy().round(2)
            array([0.6 , 3.39])
        """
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
        if self.family.in_rows:
            raise ValueError("These scores are not Gaussian. Use JointModel.scores.")
        loadings, (sums, listed) = self.loadings(), self.read(batch)
        if listed.serial:
            sums, _ = self.family.whiten(sums, listed.serial, loadings, self.basis)
        scores = Conditioner(loadings, self.basis.band_to_gram)(sums)
        return self.in_user_units(loadings, scores.mean, scores.covariance())

    @property
    def log_noise(self) -> Tensor:
        """The parameter log σ² of the standardised outcomes: (outcome).

        Examples:
            >>> torchfjm.nn.RandomLines(2, (0.0, 14.0)).log_noise.tolist()
            [-1.0, -1.0]
        """
        return self.family.log_noise

    @property
    def noise_variance(self) -> Tensor:
        """The paper's σ_j², in the user's units: (outcome). It is NaN for a discrete outcome.

        Examples:
            >>> fit.model.mfmm.noise_variance.detach().numpy().round(2)
            array([0.08, 0.1 ])
        """
        variance = self.log_noise.exp() * self.outcomes.spread.square()
        variance[self.family.discrete] = torch.nan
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
        return self.outcomes.undo(self.basis(times) @ self._mean()[..., 0].T)

    def estimates(self, loadings: Loadings) -> dict[str, Estimates]:
        """The parameters that a fit reports, as differentiable functions of the loadings.

        Args:
            loadings: Orthogonal loadings, such as those from `loadings()`.

        Returns:
            The groups of `Fit.parameters`, by name. Each has its `values` in the user's units, and
            a pattern for each of their `names`.

        Examples:
            >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
            >>> list(lines.estimates(lines.loadings()))
            ['intercept', 'slope', 'intercept_variance', 'slope_variance', 'noise_variance']
        """
        spread, outcomes = self.outcomes.spread, self.outcome_names
        noise = Estimates(loadings.log_noise.exp() * spread.square(), outcomes)
        if self.family.discrete:
            kept = [at for at in range(self.n_outcomes) if at not in self.family.discrete]
            noise = Estimates(noise.values[kept], [outcomes[at] for at in kept])
        groups = {"noise_variance": noise} | self._shape_estimates(loadings)
        if self.mean_terms:
            average = self.basis.legendre[:, 0] @ loadings.mean[..., 1:]
            effects = average * spread[:, None] / self.mean_covariates.spread
            names = [f"{name}:{{terms[{at}]}}" for name in outcomes for at in self.mean_terms]
            groups["mean_effects"] = Estimates(effects.flatten(), names)
        return groups

    @property
    def outcome_names(self) -> list[str]:
        """A pattern for each outcome's name, since a module does not know the columns' names.

        Examples:
            >>> [name.format(outcomes=["bili", "albumin"]) for name in fit.model.mfmm.outcome_names]
            ['bili', 'albumin']
        """
        return [f"{{outcomes[{index}]}}" for index in range(self.n_outcomes)]

    @property
    def score_names(self) -> list[str]:
        """A pattern for each score's name: the shared ones, and then each outcome's specific ones.

        Examples:
            >>> [name.format(outcomes=["bili", "albumin"]) for name in fit.model.mfmm.score_names]
            ['shared_1', 'shared_2', 'bili_1', 'bili_2', 'albumin_1', 'albumin_2']
        """
        own = numbered(self.outcome_names, self.specific.rank)
        return numbered(["shared"], self.shared.rank) + own

    def summarise(self, batch: Batch) -> VisitSums:
        """The sufficient statistics, as if every measurement were Gaussian, exact and independent.

        Args:
            batch: The subjects.

        Returns:
            A named tuple, with y the standardised values and B the basis at their times. It holds
            the band of B'B as `gram` (outcome, band, subject), B'y as `cross` (outcome, basis,
            subject), y'y as `square` and the count as `size` (outcome, subject), and 1 and the mean
            covariates as `fixed` (1 + mean covariate, subject).

        Examples:
            >>> sums = fit.model.mfmm.summarise(torchfjm.nn.Batch.from_cohort(cohort))
            >>> sums.size.sum(1).tolist()
            [1945.0, 1945.0]
        """
        known = self.mean_covariates(batch.covariates[:, list(self.mean_terms)])
        fixed = nn.functional.pad(known, (1, 0), value=1.0)
        return sum_visits(batch, self.basis, self.outcomes, fixed)

    def read(self, batch: Batch) -> tuple[VisitSums, Listed]:
        """The visits in the forms that the likelihood takes, which no parameter changes.

        Args:
            batch: The subjects.

        Returns:
            The sums that `summarise` gives of the exact, independent Gaussian measurements, and a
            named pair that lists the others by outcome. Its `rows` are those that are censored or
            not Gaussian, and its `serial` those with correlated noise.

        Examples:
            >>> sums, listed = fit.model.mfmm.read(torchfjm.nn.Batch.from_cohort(cohort))
            >>> sums.size.shape, listed.rows, listed.serial
            (torch.Size([2, 312]), (), ())
        """
        summed, listed = self.family.sort(batch, self.basis, self.outcomes)
        return self.summarise(summed), listed

    def in_user_units(self, loadings: Loadings, mean: Tensor, covariance: Tensor) -> Scores:
        """Rescale the moments of unit-variance scores to the scale of the eigenvalues.

        Args:
            loadings: Orthogonal loadings, such as those from `loadings()`.
            mean: The scores' means: (score, subject).
            covariance: Their covariances: (score, score, subject).

        Returns:
            A named pair of the `mean` (subject, score) and the `covariance` (subject, score,
            score).

        Examples:
            >>> mixed = fit.model.mfmm
            >>> mean, covariance = torch.zeros(6, 1), torch.eye(6)[..., None]
            >>> prior = mixed.in_user_units(mixed.loadings(), mean, covariance)
            >>> torch.allclose(prior.covariance[0].diagonal()[:2], mixed.shared_eigenvalues)
            True
        """
        spread = self.score_spread(loadings)
        return Scores(mean.T * spread, covariance.movedim(-1, 0) * spread * spread[:, None])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}log_noise" in state:  # where the first release kept it
            state[f"{prefix}family.log_noise"] = state.pop(f"{prefix}log_noise")
        super()._load_from_state_dict(state, prefix, *args)

    def _mean(self) -> Tensor:
        stacked = self.mean_coefficients @ self.free_fixed.T
        return stacked.unflatten(1, (-1, self.basis.n_basis)).mT

    def _assign_mean_and_noise(self, loadings: Loadings) -> None:
        self.mean_coefficients.copy_(loadings.mean.mT.flatten(1) @ self.free_fixed)
        self.family.assign(loadings)

    def _shape_estimates(self, loadings: Loadings) -> dict[str, Estimates]:
        groups: dict[str, Estimates] = {}
        for at in self.family.special:
            shape, name = loadings.shape[self.family.place(at)], self.outcome_names[at]
            found = self.family.each[at].estimates(shape, self.basis.domain.diff()[0])
            for title, values in found.items():
                # The first threshold is 0 by definition, and so is not among them.
                names = numbered([name], 1 + len(values))[1:] if values.ndim else [name]
                earlier = groups.get(title, Estimates(shape[:0], []))
                if names:
                    joined = torch.cat([earlier.values, values.flatten()])
                    groups[title] = Estimates(joined, earlier.names + names)
        return groups


def numbered(owners: Sequence[str], count: int) -> list[str]:
    """`a_1`, `a_2`, `b_1` and so on. An empty owner gives bare numbers."""
    return [f"{owner}_{index + 1}".lstrip("_") for owner in owners for index in range(count)]
