"""The joint likelihood. Estimation, gradients and forecasts all go through it.

For each subject it is f(y) E[f(T, Δ | η) | y], the paper's equation 6, with η the scores. The first
factor is Gaussian. `Objective` integrates the second for any model, and `ClosedForm` does so
for the paper's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.episodes import CovariatePaths, padded_events
from torchfjm.nn.families.measurements import Observations
from torchfjm.nn.integrate.conditioning import Conditioner, GaussianScores
from torchfjm.nn.integrate.sampling import Proposal
from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.likelihood.checks import check_follow_up
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.small_matrices import product, transpose

LEAST_LOG_SURVIVAL = -1e8
"""Until entry. Below it the likelihood is a ratio of two rounding errors, so it is taken as 0."""


class ReducedFollowUp(Protocol):
    def take(self, subjects: slice) -> Self: ...

    def until_entry(self) -> Self | None:
        """The follow-up that ends at entry, or None without delayed entry."""


class Weighted(Protocol):
    """The posterior of x, the standardised directions of the scores that the hazard sees."""

    @property
    def log_integral(self) -> Tensor:
        """log E[f(T, Δ | η) | y]: (subject)."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[x] (axis, subject), and Cov[x] - I (axis, axis, subject)."""


FollowUp = TypeVar("FollowUp", bound=ReducedFollowUp)
Risk = TypeVar("Risk", bound=Weighted)
Integrator = TypeVar("Integrator")


class Subjects(NamedTuple, Generic[FollowUp]):
    """Subjects reduced to what the likelihood reads."""

    sums: VisitSums
    follow_up: FollowUp
    offset: Tensor
    """A log risk from outside the model: (cause, subject)."""
    event: Tensor
    """Δ, the number of events: (cause, subject)."""
    constant: Tensor
    """The part of the log likelihood that no parameter touches: (subject)."""
    weights: Tensor
    """Of the subjects, in the sum of their log likelihoods: (subject)."""
    observations: Observations = Observations()
    paths: CovariatePaths | None = None
    """For a model with formulas."""
    centre: Tensor | None = None
    """From `Centres.index`: (subject)."""
    rotation: Tensor | None = None
    """Of each subject's points, where the likelihood is sampled: (subject, score, score)."""
    proposals: tuple[Proposal, ...] = ()
    """Where the likelihood is sampled, one for each class."""
    is_ready: bool = False
    """Whether `Likelihood.ready` has fitted the sums, constant and proposals to parameters."""

    def take(self, some: slice) -> "Subjects[FollowUp]":
        return Subjects(
            VisitSums(*(tensor[..., some] for tensor in self.sums)),
            self.follow_up.take(some),
            self.offset[:, some],
            self.event[:, some],
            self.constant[some],
            self.weights[some],
            self.observations.take(some),
            self.paths and self.paths.take(some),
            None if self.centre is None else self.centre[some],
            None if self.rotation is None else self.rotation[some],
            tuple(x.take(some) for x in self.proposals),
            self.is_ready,
        )

    def split(self, size: int) -> Iterator["Subjects[FollowUp]"]:
        if size >= len(self.constant):
            yield self
        else:
            yield from (self.take(slice(x, x + size)) for x in range(0, len(self.constant), size))

    def with_serial(self, outcome: int) -> "Subjects[FollowUp]":
        """From subjects who are ready, those in whom only this outcome is still to be whitened."""
        serial = tuple(x for x in self.observations.serial if x.outcome == outcome)
        return self._replace(observations=self.observations._replace(serial=serial), is_ready=False)

    def at_entry(self) -> "Subjects[FollowUp] | None":
        """All that being in the cohort says: no measurement yet, and no event before entry."""
        if (follow_up := self.follow_up.until_entry()) is None:
            return None
        sums = VisitSums(*map(torch.zeros_like, self.sums))._replace(fixed=self.sums.fixed)
        event, constant = torch.zeros_like(self.event), torch.zeros_like(self.constant)
        entering = Subjects(sums, follow_up, self.offset, event, constant, self.weights)
        return entering._replace(centre=self.centre, rotation=self.rotation)


class Posterior(NamedTuple, Generic[FollowUp, Risk]):
    """η given all of a subject's data.

    The survival data tilt the Gaussian `scores` along a few lines: η = mean + directions x + e,
    where x follows `risk`, and e is Gaussian and independent of it.
    """

    subjects: Subjects[FollowUp]
    scores: GaussianScores
    directions: Tensor
    """(score, axis, subject)"""
    risk: Risk
    log_likelihood: Tensor
    """(subject)"""
    entry: "Posterior[FollowUp, Risk] | None" = None
    """Given survival to entry alone. Its likelihood divides the subject's."""

    def moments(self) -> tuple[Tensor, Tensor]:
        """E[η] (score, subject), and the K for which Cov[η] = V + K directions'."""
        shift, change = self.risk.moments()
        mean = self.scores.mean + product(self.directions, shift[:, None])[:, 0]
        return mean, product(self.directions, change)

    def column_moments(self, mean: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """From `moments`: E[w] (outcome, column, subject), and E[ww'] with one more column."""
        return self.scores.column_moments(self.subjects.sums.fixed, mean, change, self.directions)

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        mean, change = self.moments()
        return mean, self.scores.covariance() + product(change, transpose(self.directions))

    def signed(self) -> list[tuple["Posterior[FollowUp, Risk]", int]]:
        """The factors of the likelihood, each with the sign of its log."""
        return [(self, 1)] if self.entry is None else [(self, 1), (self.entry, -1)]


class Summary(NamedTuple):
    """A posterior's first two moments and its expected events. The subject is the first axis."""

    lines: Tensor
    """The mean of the scores and any frailty is this times (1, x): (subject, latent, 1 + axis)."""
    second: Tensor
    """E[(1, x)(1, x)']: (subject, 1 + axis, 1 + axis)."""
    rates: Tensor
    """The events expected in each row of the follow-up: (subject, cause, row)."""


class PredictionWindow(NamedTuple):
    """The time that a forecast looks ahead."""

    forecast: Callable[[Any, Tensor, Tensor], Tensor]
    """From a likelihood of the same model, its effects and nodes, to (subject, node, kind)."""
    follow_up: Any
    """As if the subjects had been followed through it."""
    size: int
    """How many values the forecast at one node holds."""


class Likelihood(ABC, Generic[FollowUp, Risk, Integrator]):
    """At one set of parameters, for any subjects. Work that they all share is done once."""

    integrator: Integrator
    """The default one."""
    forecast_integrator: Integrator
    heeds_survival = True
    """Whether the time survived informs the scores."""
    for_averages = False
    """Whether `incidence` may be rough, since only its average over subjects is to be drawn."""

    def __init__(self, model: ModelParts, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self.conditioner = Conditioner(parameters.loadings, model.mfmm.basis.band_to_gram)

    def condition(self, subjects: Subjects[FollowUp]) -> GaussianScores:
        """The scores given the Gaussian outcomes, after any centre's effects that are not fixed."""
        centres, sums = self.model.mfmm.centres, subjects.sums
        if count := self.model.mfmm._n_contrasts:
            zeros = sums.fixed.new_zeros(count, sums.fixed.shape[1])
            return self.conditioner(sums, torch.stack([zeros, 1 + zeros]))
        if centres is None or subjects.centre is None or len(sums.fixed) > 1:
            return self.conditioner(sums)
        return self.conditioner(sums, centres.moments(self.parameters["centres"], subjects.centre))

    @classmethod
    def prepare(
        cls,
        model: ModelParts,
        batch: Batch,
        twins: Tensor | None = None,
        to_fit: bool = False,
        **how: Any,
    ) -> Subjects[FollowUp]:
        """Do, once, all the work on `batch` that does not depend on the parameters.

        `twins` (subject) are from `count_twins`, for a sampled likelihood that is to be summed.
        `to_fit` has the centres' effects fixed. Otherwise they are scores, for any new centre.
        """
        sums, observations = model.mfmm.read(batch)
        check_follow_up(model, batch)
        event = padded_events(batch, model.n_causes)[1].sum(2).T
        follow_up, possible = cls.reduce(model, batch, **how)
        constant = -model.mfmm.outcomes.spread.log() @ sums.size
        zeros, centres = constant.new_zeros(event.shape), model.mfmm.centres
        are_scores = model.mfmm.classes or (centres and not to_fit)
        return Subjects(
            sums=sums._replace(fixed=sums.fixed[:1]) if are_scores else sums,
            follow_up=follow_up,
            offset=zeros if batch.log_risk is None else zeros + batch.log_risk.T.to(zeros.dtype),
            event=event.to(zeros.dtype),
            constant=constant.masked_fill(((event > 0) & ~possible).any(0), -math.inf),
            weights=zeros[0] + (1 if batch.weights is None else batch.weights.to(zeros.dtype)),
            observations=observations,
            paths=CovariatePaths.of(batch, zeros) if model.has_formulas else None,
            centre=centres.index(batch.covariates) if centres else None,
        )

    def __call__(
        self, subjects: Subjects[FollowUp], integrator: Integrator | None = None
    ) -> Posterior[FollowUp, Risk]:
        """log f(y) + log E[f(T, Δ | η) | y] for each subject, and the posterior behind it."""
        subjects = self.ready(subjects)
        scores = self.condition(subjects)
        directions, risk = self.survival(subjects, scores, integrator or self.integrator)
        total, entry = subjects.constant + scores.log_density + risk.log_integral, None
        if (entering := subjects.at_entry()) is not None:
            entry = self(entering, integrator)
            is_lost = entry.log_likelihood < LEAST_LOG_SURVIVAL
            total = (total - entry.log_likelihood).masked_fill(is_lost, -math.inf)
        return Posterior(subjects, scores, directions, risk, total, entry)

    def ready(self, subjects: Subjects[FollowUp]) -> Subjects[FollowUp]:
        """The subjects after any work that suits these parameters alone."""
        return self.whitened(subjects)

    def whitened(self, subjects: Subjects[FollowUp]) -> Subjects[FollowUp]:
        """The subjects with any serial noise whitened, and any fixed effects of their centres."""
        if subjects.centre is not None and len(fixed := subjects.sums.fixed) > 1:
            fixed = torch.cat([fixed[:1], self.parameters["centres"][subjects.centre].T])
            subjects = subjects._replace(sums=subjects.sums._replace(fixed=fixed))
        if subjects.observations.serial and not subjects.is_ready:
            mixed, loadings = self.model.mfmm, self.parameters.loadings
            sums, change = mixed.family.whiten(
                subjects.sums, subjects.observations.serial, loadings, mixed.basis
            )
            subjects = subjects._replace(sums=sums, constant=subjects.constant + change)
        return subjects._replace(is_ready=True)

    @staticmethod
    @abstractmethod
    def reduce(model: ModelParts, batch: Batch) -> tuple[FollowUp, Tensor]:
        """The follow-up as it is read here, and whether each cause can happen at each duration."""

    @staticmethod
    @abstractmethod
    def subjects_at_once(model: ModelParts) -> int:
        """How many subjects' posteriors to hold in memory together."""

    @abstractmethod
    def survival(
        self, subjects: Subjects[FollowUp], scores: GaussianScores, integrator: Integrator
    ) -> tuple[Tensor, Risk]:
        """Weigh `scores` by the survival data. Returns a `Posterior`'s directions and risk."""

    @abstractmethod
    def rough_posteriors(self, subjects: Subjects[FollowUp]) -> Iterator[Posterior[FollowUp, Risk]]:
        """For runs of the subjects, by a rule that is good enough for two moments."""

    @abstractmethod
    def log_risk(self, posterior: Posterior[FollowUp, Risk]) -> Tensor:
        """One number (subject) that ranks the first cause's risks, given the outcomes alone."""

    @abstractmethod
    def expected_events(self, subjects: Subjects[FollowUp]) -> Tensor:
        """The posterior mean of the hazard integrated over the time at risk: (cause, subject)."""

    @abstractmethod
    def incidence(self, subjects: Subjects[FollowUp], batch: Batch, times: Tensor) -> Tensor:
        """Each cause's chance (time, cause, subject) by `times` (time, subject).

        With states or recurrences, the second axis is what their `EventModel` forecasts.
        `subjects` are reduced from `batch`, in which each is event-free at its duration.
        """

    # The rest serves `ImportanceProposal`. The rows of `effects` (subject, column, any) are 1, the
    # mean covariates, the scores and any frailty. Times a node, they give one point.

    @abstractmethod
    def summary(self, posterior: Posterior[FollowUp, Risk]) -> Summary:
        """Its first two moments, and its expected events."""

    @abstractmethod
    def log_rates(self, subjects: Subjects[FollowUp], effects: Tensor) -> Tensor:
        """Of the events expected in each row, at the point `effects`: (subject, cause, row)."""

    @abstractmethod
    def log_survival(self, subjects: Subjects[FollowUp], effects: Tensor, nodes: Tensor) -> Tensor:
        """log f(T, Δ | η), up to a constant for each subject: (subject, node)."""

    @abstractmethod
    def survival_slope(self, subjects: Subjects[FollowUp], rates: Tensor) -> Tensor:
        """Its gradient (subject, latent), where the rows have these `rates`."""

    @abstractmethod
    def look_ahead(
        self, subjects: Subjects[FollowUp], batch: Batch, end: Tensor
    ) -> PredictionWindow:
        """From each subject's duration until `end` (subject)."""
