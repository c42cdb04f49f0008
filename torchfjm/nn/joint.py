"""The functional joint model."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.hazard.breslow import Baseline, Timeline, alike
from torchfjm.nn.hazard.cox import CoxHead
from torchfjm.nn.integrate.trapezoid import Quadrature
from torchfjm.nn.likelihoods.base import Likelihood, Parameters, Posterior, Subjects
from torchfjm.nn.precision import full_precision
from torchfjm.nn.standardise import Standardise
from torchfjm.nn.trajectories.mixed import Estimates, MixedModel, Scores
from torchfjm.times import by, same


class JointModel(nn.Module):
    """A mixed model whose scores η enter a Cox model: h(t) = h₀(t) exp(z'γ_z + η'γ_η).

    `association` names the scores in the hazard: "full", "shared", "specific" or "none". There is
    a head for each cause, with a baseline for each stratum. The heads see standardised covariates
    and unit-variance scores; `coefficients` undoes both. Call `adapt` on the training data first.
    """

    linked: Tensor
    """Where the heads' features stand among the covariates and all the scores."""

    def __init__(
        self,
        mfmm: MixedModel,
        n_terms: int = 0,
        association: str = "full",
        n_causes: int = 1,
        n_strata: int = 1,
    ) -> None:
        super().__init__()
        self.mfmm, self.covariates = mfmm, Standardise(n_terms)
        self.n_terms, self.n_causes, self.association = n_terms, n_causes, association
        self.n_features = len(self.feature_names)
        middle = min(n_terms + mfmm.shared.rank, self.n_features)
        scores = {
            "full": range(n_terms, self.n_features),
            "shared": range(n_terms, middle),
            "specific": range(middle, self.n_features),
            "none": range(0),
        }
        if association not in scores:
            raise ValueError(f"association must be one of {list(scores)}, not {association!r}.")
        self.linked_features = [*range(n_terms), *scores[association]]
        linked = torch.tensor(self.linked_features, dtype=torch.long)
        self.register_buffer("linked", linked, persistent=False)
        with torch.random.fork_rng(devices=[]):
            heads = [CoxHead(len(linked)) for _ in range(n_causes)]
        self.heads: Any = nn.ModuleList(heads)
        for head in heads:
            nn.init.zeros_(head.weight)
            head.baseline = Baseline(n_strata).requires_grad_(True)

    def adapt(self, batch: Batch) -> None:
        """Standardise by these training data, and put the baselines' jumps at their events."""
        self.adapt_in_parts([batch])

    @torch.no_grad()
    def adapt_in_parts(self, parts: Iterable[Batch]) -> None:
        """`adapt`, holding one part at a time. It goes through them more than once."""
        self.covariates.adapt(part.covariates for part in parts)
        self.mfmm.adapt_in_parts(parts)
        for cause, head in enumerate(self.heads, 1):
            times, strata = [], []
            for part in parts:
                chosen = part.event == cause
                times.append(part.duration[chosen])
                strata += [] if part.stratum is None else [part.stratum[chosen]]
            head.baseline.place(torch.cat(times), torch.cat(strata) if strata else None)

    def forward(self, batch: Batch, log_risk: Tensor | None = None) -> Tensor:
        """The marginal log likelihood of each subject (subject), in the user's units.

        `log_risk`, (subject) or (subject, cause), is added to the log hazard. An event at a time
        when the baseline has no jump has likelihood 0, so it gives -inf.
        """
        return self.posterior(batch, log_risk).log_likelihood

    @full_precision
    def scores(self, batch: Batch, log_risk: Tensor | None = None) -> Scores:
        """The posterior of the scores given the visits and the survival data."""
        moments = self.posterior(batch, log_risk).mean_and_covariance()
        return self.mfmm.in_user_units(self.mfmm.loadings(), *moments)

    @full_precision
    def posterior(self, batch: Batch, log_risk: Tensor | None = None) -> Posterior:
        return self.likelihood()(self.prepare(batch, log_risk), Quadrature())

    @property
    def head(self) -> CoxHead:
        """The head of the only cause, or of the first."""
        return self.heads[0]

    @property
    @full_precision
    def coefficients(self) -> Tensor:
        """γ in the user's units: for each cause, the covariates and the scores in the hazard."""
        return self.estimates(self.working_parameters())["coefficients"].values

    @property
    def timeline(self) -> Timeline:
        return Timeline([head.baseline for head in self.heads])

    @property
    def feature_names(self) -> list[str]:
        return [f"{{terms[{index}]}}" for index in range(self.n_terms)] + self.mfmm.score_names

    def feature_spread(self, parameters: Parameters) -> Tensor:
        return torch.cat([self.covariates.spread, self.mfmm.score_spread(parameters.loadings)])

    def estimates(self, parameters: Parameters) -> dict[str, Estimates]:
        """The main parameters, as differentiable functions of those with orthogonal loadings."""
        features = self.feature_names
        prefixes = (
            [f"{{causes[{c}]}}:" for c in range(self.n_causes)] if self.n_causes > 1 else [""]
        )
        names = [prefix + features[at] for prefix in prefixes for at in self.linked_features]
        values = (parameters.weight / self.feature_spread(parameters))[:, self.linked].flatten()
        return {
            "coefficients": Estimates(values, names),
            **self.mfmm.estimates(parameters.loadings),
        }

    def likelihood(self, parameters: Parameters | None = None) -> Likelihood:
        parameters = parameters or self.working_parameters()
        return Likelihood(parameters, self.mfmm.basis.band_to_gram, self.timeline)

    def subjects_at_once(self) -> int:
        """How many subjects' forecasts to hold in memory together."""
        return Quadrature().subjects_at_once(self.n_causes)

    def prepare(self, batch: Batch, log_risk: Tensor | None = None) -> Subjects:
        """Do, once, all the work on `batch` that does not depend on the parameters."""
        sums, timeline = self.mfmm.summarise(batch), self.timeline
        if not sum(timeline.sizes):
            raise RuntimeError("This model has no baseline yet. Call adapt on the training data.")
        _check_follow_up(batch, self.n_causes, len(self.head.baseline.sizes), timeline.tolerance)
        causes = torch.arange(1, self.n_causes + 1, device=batch.event.device)
        event = batch.event == causes[:, None]
        position = timeline.locate(batch.duration, batch.stratum)
        latest = nn.functional.pad(timeline.times(), (1, 0), value=math.nan)[position]
        impossible = (event & ~same(*alike(latest, batch.duration), timeline.tolerance)).any(0)
        return Subjects(
            sums=sums,
            covariates=self.covariates(batch.covariates).T.contiguous(),
            offset=torch.zeros_like(latest) if log_risk is None else _by_cause(log_risk, latest),
            event=event.to(latest.dtype),
            position=position,
            entry_position=(
                position[:0] if batch.entry is None else timeline.locate(batch.entry, batch.stratum)
            ),
            constant=(-self.mfmm.outcomes.spread.log() @ sums.size).masked_fill(
                impossible, -math.inf
            ),
        )

    def working_parameters(self) -> Parameters:
        """The parameters in the form that the likelihood takes."""
        weight = torch.stack([head.weight for head in self.heads])
        return Parameters(
            self.mfmm.loadings(),
            weight.new_zeros(self.n_causes, self.n_features).index_copy(1, self.linked, weight),
            torch.cat([head.baseline.log_jumps for head in self.heads]),
        )

    @torch.no_grad()
    def assign(self, parameters: Parameters) -> Parameters:
        """Take on `parameters`, and return them as held: orthogonal, ordered, and with β₁ = 1."""
        loadings, shared, specific = self.mfmm.assign(parameters.loadings)
        weight = self.turned_weight(parameters.weight, shared, specific)
        jumps = parameters.log_jumps.split(self.timeline.by_cause)
        for head, row, log_jumps in zip(self.heads, weight[:, self.linked], jumps, strict=True):
            head.weight.copy_(row)
            head.baseline.log_jumps.copy_(log_jumps)
        return Parameters(loadings, weight, parameters.log_jumps)

    def normalise(self) -> None:
        """Put the eigenfunctions back in order and sign, as gradient steps may not leave them."""
        self.assign(self.working_parameters())

    def turned_weight(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        """The γ that keeps each risk when the loadings are `turned` by these matrices."""
        terms, common, own = weight.tensor_split([self.n_terms, self.n_terms + len(shared)], 1)
        own = own.reshape(len(weight), self.mfmm.n_outcomes, 1, specific.shape[-1]) @ specific
        return torch.cat([terms, common @ shared, own.flatten(1)], 1)

    def shifted_jumps(self, parameters: Parameters, scores: Tensor) -> Tensor:
        """The log jumps that keep each hazard when `scores` (score) is taken off everyone's."""
        shifts = parameters.weight[:, self.n_terms :] @ scores
        jumps = parameters.log_jumps.split(self.timeline.by_cause)
        return torch.cat([part + shift for part, shift in zip(jumps, shifts, strict=True)])

    def extra_repr(self) -> str:
        return f"n_terms={self.n_terms}, association={self.association!r}"


def _check_follow_up(batch: Batch, n_causes: int, n_strata: int, within: float) -> None:
    """Each of these faults would otherwise give a finite likelihood."""
    for name, count in (("event", n_causes + 1), ("stratum", n_strata)):
        codes = getattr(batch, name)
        if codes is not None and (codes != codes.long().clamp(0, count - 1)).any():
            raise ValueError(f"Each {name} must be a whole number from 0 to {count - 1}.")
    entry = batch.duration if batch.entry is None else batch.entry
    if not by(entry, batch.duration, within).all():
        raise ValueError("A duration or an entry is NaN, or an entry comes after its duration.")


def _by_cause(log_risk: Tensor, like: Tensor) -> Tensor:
    n_causes, n_subjects = like.shape
    allowed: Sequence[tuple[int, ...]] = [(n_subjects,), (n_subjects, 1), (n_subjects, n_causes)]
    if log_risk.shape not in allowed:
        raise ValueError(f"log_risk has shape {tuple(log_risk.shape)}; it needs {allowed[0]}.")
    return log_risk.reshape(n_subjects, -1).T.to(like.dtype).expand_as(like)
