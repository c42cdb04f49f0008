"""The functional joint model."""

import math

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.cox import CoxHead
from torchfjm.nn.integrators import Quadrature
from torchfjm.nn.likelihood import Parameters, Posterior, Subjects, evaluate
from torchfjm.nn.mfmm import MFMM, Scores


class JointModel(nn.Module):
    """An MFMM whose scores η enter a Cox model: h(t) = h₀(t) exp(z'γ_z + η'γ_η).

    `association` names the scores in the hazard: "full", "shared", "specific" or "none". The
    baseline jumps at `event_times`. The head sees the covariates after `center` and `spread`
    (term) have standardised them, and the scores at unit variance; `coefficients` undoes both.
    """

    center: Tensor
    spread: Tensor
    linked: Tensor
    """Where the head's features stand among the covariates and all the scores."""

    def __init__(
        self,
        mfmm: MFMM,
        event_times: Tensor,
        n_terms: int = 0,
        association: str = "full",
        center: Tensor | None = None,
        spread: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.mfmm = mfmm
        self.n_terms = n_terms
        self.n_features = n_terms + mfmm.n_scores
        self.association = association
        middle = n_terms + mfmm.shared.rank
        scores = {
            "full": range(n_terms, self.n_features),
            "shared": range(n_terms, middle),
            "specific": range(middle, self.n_features),
            "none": range(0),
        }
        if association not in scores:
            raise ValueError(f"association must be one of {list(scores)}, not {association!r}.")
        linked = torch.tensor([*range(n_terms), *scores[association]], dtype=torch.long)
        self.register_buffer("linked", linked, persistent=False)

        ones = mfmm.center.new_ones(n_terms)
        self.register_buffer("center", 0 * ones if center is None else center.to(ones, copy=True))
        self.register_buffer("spread", ones if spread is None else spread.to(ones, copy=True))
        with torch.random.fork_rng(devices=[]):
            self.head = CoxHead(len(linked))
        nn.init.zeros_(self.head.weight)
        times = event_times.unique()
        self.head.baseline.assign(times, ones.new_full(times.shape, -math.log(max(len(times), 1))))
        self.head.baseline.requires_grad_(True)

    def forward(self, batch: Batch) -> Tensor:
        """The marginal log likelihood of each subject (subject), in the user's units.

        An event at a time when the baseline has no jump has likelihood 0, so it gives -inf.
        """
        return self._posterior(batch).log_likelihood

    def scores(self, batch: Batch) -> Scores:
        """The posterior of the scores given the visits and the survival data."""
        posterior = self._posterior(batch)
        mean, excess = posterior.moments()
        along = excess * posterior.direction * posterior.direction[:, None]
        return self.mfmm.in_user_units(mean, posterior.scores.covariance() + along)

    @property
    def coefficients(self) -> Tensor:
        """γ in the user's units: the covariates, then the scores that are in the hazard."""
        return self.head.weight / torch.cat([self.spread, self.mfmm.score_spread])[self.linked]

    def prepare(self, batch: Batch) -> Subjects:
        """Do, once, all the work on `batch` that does not depend on the parameters."""
        sums = self.mfmm.summarise(batch)
        baseline, event = self.head.baseline, batch.event.bool()
        jacobian = -self.mfmm.spread.log() @ sums.size
        n_jumps = baseline.count_jumps(batch.duration)
        latest = nn.functional.pad(baseline.times, (1, 0), value=math.nan)[n_jumps]
        impossible = event & (latest != batch.duration.to(latest.dtype))
        return Subjects(
            sums=sums,
            covariates=((batch.covariates.to(latest.dtype) - self.center) / self.spread).T,
            event=event.to(latest.dtype),
            n_jumps=n_jumps,
            constant=jacobian.masked_fill(impossible, -math.inf),
        )

    def working_parameters(self) -> Parameters:
        """The parameters in the form that the likelihood takes."""
        weight = self.head.weight
        return Parameters(
            self.mfmm.loadings(),
            weight.new_zeros(self.n_features).index_copy(0, self.linked, weight),
            self.head.baseline.log_jumps,
        )

    @torch.no_grad()
    def assign(self, parameters: Parameters) -> None:
        """Take on `parameters`, with orthonormal eigenfunctions, ordered eigenvalues and β₁ = 1."""
        shared, specific = self.mfmm.assign(parameters.loadings)
        weight = self.map_scores(parameters.weight, shared, specific)
        self.head.weight.copy_(weight[self.linked])
        self.head.baseline.log_jumps.copy_(parameters.log_jumps)

    def map_scores(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        """The γ (feature) that keeps each risk when these matrices multiply the loadings."""
        middle = self.n_terms + len(shared)
        own = weight[middle:].view(self.mfmm.n_outcomes, len(specific)) @ specific
        common = weight[self.n_terms : middle] @ shared
        return torch.cat([weight[: self.n_terms], common, own.flatten()])

    def extra_repr(self) -> str:
        return f"n_terms={self.n_terms}, association={self.association!r}"

    def _posterior(self, batch: Batch) -> Posterior:
        subjects = self.prepare(batch)
        band_to_gram = self.mfmm.basis.band_to_gram
        return evaluate(self.working_parameters(), subjects, band_to_gram, Quadrature())
