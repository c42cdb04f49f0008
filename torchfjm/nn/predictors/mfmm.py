"""The multivariate functional mixed model."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.families.family import Family
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.precision import full_precision
from torchfjm.nn.predictors.mixed import Estimates, MixedModel, numbered
from torchfjm.nn.predictors.process import Process


class MFMM(MixedModel):
    """The multivariate functional mixed model of the paper's equation 1.

    Outcome j is Y_j(t) = μ_j(t) + β_j {U(t) + W_j(t)} + noise. The process U = Σ φ_l ξ_l is shared
    by the outcomes, and W_j = Σ ψ_l ζ_jl is specific to one. Calling the model on a `Batch` gives
    the posterior of the scores ξ and ζ. Call `adapt` on the training data first.

    Eigenfunction k has a positive inner product with the Legendre polynomial of degree k - 1, so
    the first has a positive integral and the second rises.

    Args:
        basis: The splines of the means and the eigenfunctions.
        n_outcomes: The number of outcomes, J.
        shared_rank: The number of components of U, the paper's L₀.
        specific_rank: The number of components of each W_j, the paper's L₁. It may be 0.
        specific: How the W_j relate: "tied" as above, "scaled" with scales of their own in place of
            β_j, or "own" with a covariance for each.
        mean_terms: For the position of each covariate that moves the means, the form of its effect:
            "shift" for a constant, or "smooth" for a curve in time.
        families: Each outcome's distribution about its curve, which is Gaussian by default.

    Examples:
        >>> basis = torchfjm.nn.SplineBasis(6, domain=(0.0, 14.0))
        >>> mixed = torchfjm.nn.MFMM(basis, n_outcomes=2, shared_rank=2, specific_rank=1)
        >>> batch = torchfjm.nn.Batch.from_cohort(cohort)
        >>> mixed.adapt(batch)
        >>> mixed(batch).mean.shape
        torch.Size([312, 4])
    """

    has_scales = True

    def __init__(
        self,
        basis: SplineBasis,
        n_outcomes: int,
        shared_rank: int = 2,
        specific_rank: int = 2,
        specific: str = "tied",
        mean_terms: Mapping[int, str] | None = None,
        *,
        families: Sequence[Family] | None = None,
    ) -> None:
        if not (1 <= shared_rank <= basis.n_basis and 0 <= specific_rank <= basis.n_basis):
            raise ValueError(
                f"Need 1 <= shared_rank <= {basis.n_basis} and 0 <= specific_rank <= "
                f"{basis.n_basis}, the size of the basis, not {shared_rank} and {specific_rank}."
            )
        if specific not in ("tied", "scaled", "own"):
            raise ValueError(f"specific must be tied, scaled or own, not {specific!r}.")
        reference = basis.legendre[:, :specific_rank]
        own = Process(reference.expand(n_outcomes, -1, -1) if specific == "own" else reference)
        super().__init__(
            basis, n_outcomes, Process(basis.legendre[:, :shared_rank]), own, mean_terms, families
        )
        self.specific_kind = specific
        self.relative_scale = nn.Parameter(basis.knots.new_ones(n_outcomes - 1))
        self.relative_specific_scale = (
            nn.Parameter(basis.knots.new_ones(n_outcomes - 1)) if specific == "scaled" else None
        )

    @torch.no_grad()
    def adapt_in_parts(self, parts: Iterable[Batch]) -> None:
        super().adapt_in_parts(parts)
        # Each β starts with its sign in the subjects' first principal component. Gradients cannot
        # mend a wrong sign: on the way through 0, the outcome loses both processes.
        products = self.log_noise.new_zeros(self.n_outcomes, self.n_outcomes)
        for part in parts:
            values = self.outcomes(self.family.as_gaussian(part).values).nan_to_num_()
            totals = values.new_zeros(part.n_subjects, self.n_outcomes)
            totals.index_add_(0, part.subject, values)
            products += totals.T @ totals
        leading = torch.linalg.eigh(products).eigenvectors[:, -1]
        self.relative_scale.copy_(torch.where(leading[1:] * leading[0] < 0, -1, 1))

    @property
    def scale(self) -> Tensor:
        """The scales β_j of the paper's equation 1, in the user's units: (outcome). The first is 1.

        Examples:
            Albumin falls as bilirubin rises.

            >>> fit.model.mfmm.scale.detach().numpy().round(1)
            array([ 1. , -0.3])
        """
        return self.estimates(self.loadings())["scale"].values

    @property
    def shared_eigenvalues(self) -> Tensor:
        """The variances d_0l of the shared scores, in the first outcome's squared units: (rank).

        Examples:
            >>> fit.model.mfmm.shared_eigenvalues.shape
            torch.Size([2])
        """
        return self.estimates(self.loadings())["shared_eigenvalues"].values

    @property
    def specific_eigenvalues(self) -> Tensor:
        """The variances d_1l of the specific scores, in the first outcome's squared units: (rank).

        With `specific="own"`, it holds each outcome's in turn, in that outcome's own units:
        (outcome × rank).

        Examples:
            >>> fit.model.mfmm.specific_eigenvalues.shape
            torch.Size([2])
        """
        return self.estimates(self.loadings())["specific_eigenvalues"].values

    @full_precision
    def shared_eigenfunctions(self, times: Tensor) -> Tensor:
        """The eigenfunctions φ_l of the shared process, orthonormal on the domain mapped to [0, 1].

        Args:
            times: Times on the model's clock: (time).

        Returns:
            A tensor (time, rank).

        Examples:
            >>> fit.model.mfmm.shared_eigenfunctions(torch.tensor([0.0, 5.0, 10.0])).shape
            torch.Size([3, 2])
        """
        return self.basis(times)[..., : self.basis.n_splines] @ self.shared.eigenvectors

    @full_precision
    def specific_eigenfunctions(self, times: Tensor) -> Tensor:
        """The eigenfunctions ψ_l of the specific process, orthonormal as the shared ones are.

        Args:
            times: Times on the model's clock: (time).

        Returns:
            A tensor (time, rank), or with `specific="own"`, (outcome, time, rank).

        Examples:
            >>> fit.model.mfmm.specific_eigenfunctions(torch.tensor([0.0, 5.0, 10.0])).shape
            torch.Size([3, 2])
        """
        return self.basis(times)[..., : self.basis.n_splines] @ self.specific.eigenvectors

    def loadings(self) -> MixedParameters:
        specific, scale = self.specific(), _after_one(self.relative_scale)
        apart = self.relative_specific_scale
        return MixedParameters(
            mean=self._mean(),
            shared=self.shared()[None],
            specific=specific if self.specific_kind == "own" else specific[None],
            scale=scale,
            specific_scale=scale[:0] if apart is None else _after_one(apart),
            log_noise=self.log_noise,
            shape=self.family.shape(),
        )

    @torch.no_grad()
    def assign(self, loadings: MixedParameters) -> tuple[MixedParameters, Tensor, Tensor]:
        loadings = loadings.rescaled(by_first=True)
        self._assign_mean_and_noise(loadings)
        self.relative_scale.copy_(loadings.scale[1:])
        shared, shared_rotation = self.shared.assign(loadings.shared[0])
        own = self.specific_kind == "own"
        given = loadings.specific if own else loadings.specific[0]
        specific, rotation = (x if own else x[None] for x in self.specific.assign(given))
        if self.relative_specific_scale is not None:
            # The data cannot tell a specific scale's sign, so it takes that of β.
            sign = torch.where(loadings.specific_scale * loadings.scale < 0, -1, 1)
            loadings = loadings._replace(specific_scale=loadings.specific_scale * sign)
            self.relative_specific_scale.copy_(loadings.specific_scale[1:])
            rotation = rotation * sign[:, None, None]
        return loadings._replace(shared=shared[None], specific=specific), shared_rotation, rotation

    def score_spread(self, loadings: MixedParameters) -> Tensor:
        shared, specific = self._deviations(loadings)
        return torch.cat([shared, specific.expand(self.n_outcomes, -1).flatten()])

    def estimates(self, loadings: MixedParameters) -> dict[str, Estimates]:
        shared, specific = self._deviations(loadings)
        groups, outcomes = {}, self.outcome_names
        for name in ("scale", "specific_scale"):
            if len(working := getattr(loadings, name)):
                scale = working * self.outcomes.spread
                groups[name] = Estimates(scale / scale[0], outcomes, fixed=1)
        owners = outcomes if self.specific_kind == "own" else [""]
        return (
            groups
            | super().estimates(loadings)
            | {
                "shared_eigenvalues": Estimates(shared.square(), numbered([""], self.shared.rank)),
                "specific_eigenvalues": Estimates(
                    specific.square().flatten(), numbered(owners, self.specific.rank)
                ),
            }
        )

    def _deviations(self, loadings: MixedParameters) -> tuple[Tensor, Tensor]:
        """The roots of the eigenvalues, in the first outcome's units or else in each one's own."""
        shared, specific = (part * self.outcomes.spread for part in loadings.multipliers())
        return (
            shared[0] * loadings.shared[0].norm(dim=0),
            specific[: len(loadings.specific), None] * loadings.specific.norm(dim=1),
        )


def _after_one(relative: Tensor) -> Tensor:
    return nn.functional.pad(relative, (1, 0), value=1.0)
