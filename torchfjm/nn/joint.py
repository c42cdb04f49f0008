"""The functional joint model."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.hazard.association import Association, by_name
from torchfjm.nn.hazard.baseline import Baseline
from torchfjm.nn.hazard.breslow import Breslow, Timeline
from torchfjm.nn.hazard.checks import check_follow_up
from torchfjm.nn.hazard.cox import CoxHead
from torchfjm.nn.hazard.events import CompetingRisks, EventModel
from torchfjm.nn.hazard.follow_up import Events, longest_gap_of, padded_events
from torchfjm.nn.hazard.interval import spread_over_intervals
from torchfjm.nn.hazard.neural import NeuralAssociation
from torchfjm.nn.hazard.piecewise import PiecewiseBaseline
from torchfjm.nn.hazard.smooth import SplineBaseline, WeibullBaseline
from torchfjm.nn.hazard.terms import Design, Place, Terms
from torchfjm.nn.hazard.time_effects import TimeBasis
from torchfjm.nn.likelihoods.base import Likelihood, Posterior, Subjects
from torchfjm.nn.likelihoods.exact import ExactLikelihood
from torchfjm.nn.likelihoods.general import GeneralLikelihood
from torchfjm.nn.likelihoods.neural import NeuralLikelihood
from torchfjm.nn.likelihoods.sampled import SampledLikelihood, count_twins, own_rotations
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.precision import full_precision
from torchfjm.nn.standardise import Standardise
from torchfjm.nn.trajectories.mixed import Estimates, MixedModel, Scores

BASELINES: dict[str, Any] = {
    "breslow": Breslow,
    "spline": SplineBaseline,
    "piecewise": PiecewiseBaseline,
    "weibull": WeibullBaseline,
}
MOST_EXACT_CAUSES = 3
"""The exact rule is a full grid, with an axis for each cause."""


class JointModel(nn.Module):
    """The functional joint model: a mixed model whose curves enter a Cox model.

    The hazard is h(t) = h₀(t) exp{z'γ_z + F(x, t)}, the paper's equation 3, where z are the
    covariates and F is the association with the curves x.

    Call `adapt` on the training data first, or use `torchfjm.training.build_model`, which does.
    There is one of `heads` for each cause, which holds its γ and its baseline. The heads see
    standardised features, and `coefficients` undoes that.

    Args:
        mfmm: The model of the outcomes, such as an `MFMM` or `RandomLines`.
        n_terms: The number of columns of covariates, z.
        association: What F is. "full", "shared", "specific" and "none" choose among the scores, as
            in the paper. "value", "slope" and "average" take that feature of every curve. It may
            also be an `Association`.
        n_causes: The number of competing causes.
        n_strata: The number of strata, each of which has a baseline of its own.
        baseline: The form of h₀: "breslow", "spline", "piecewise" or "weibull".
        time_varying: Whether batches may hold covariates that change.
        events: In place of `n_causes`, a model of several states or of recurrences.
        design: The terms that some causes lack or share, and those whose effects change in time.

    Examples:
        >>> from torchfjm.nn import MFMM, Batch, JointModel, SplineBasis
        >>> model = JointModel(MFMM(SplineBasis(6, (0.0, 14.0)), n_outcomes=2), n_terms=2)
        >>> batch = Batch.from_cohort(cohort)
        >>> model.adapt(batch)
        >>> model(batch).mean().neg().backward()
        >>> model.heads[0].weight.grad.shape
        torch.Size([8])
    """

    linked: Tensor
    """Where the heads' features stand among all the features."""
    last_time: Tensor
    """The end of the training follow-up. It is kept only for a baseline that runs on gap time."""
    first_entries: Tensor
    """(stratum) Where each one's hazards start, since nobody shows what they were before."""
    smoothing: float | Literal["auto"] = 0.0
    """The `smoothing` that it was built with, which training by gradient follows."""
    smoothing_weights: Sequence[float] = ()
    """Those that a fit chose."""

    def __init__(
        self,
        mfmm: MixedModel,
        n_terms: int = 0,
        association: str | Association = "full",
        n_causes: int = 1,
        n_strata: int = 1,
        *,
        baseline: str = "breslow",
        time_varying: bool = False,
        events: EventModel | None = None,
        design: Design | None = None,
    ) -> None:
        super().__init__()
        if baseline not in BASELINES:
            raise ValueError(f"baseline must be one of {list(BASELINES)}, not {baseline!r}.")
        self.mfmm, self.covariates = mfmm, Standardise(n_terms)
        self.events, design = events or CompetingRisks(n_causes), design or Design()
        n_causes = self.events.n_causes
        association = by_name(mfmm, association) if isinstance(association, str) else association
        self.association = design.extend(association, n_terms)
        self.terms = Terms(n_terms, association, n_causes, design)
        self.n_terms, self.n_causes, self.time_varying = n_terms, n_causes, time_varying
        self.n_features = self.terms.n_features
        linked = torch.tensor(self.terms.linked, dtype=torch.long)
        self.register_buffer("linked", linked, persistent=False)
        last_time = torch.zeros((), dtype=torch.float64)
        self.register_buffer("last_time", last_time, persistent=bool(self.events.gap_causes))
        with torch.random.fork_rng(devices=[]):
            heads = [CoxHead(len(linked)) for _ in range(n_causes)]
        self.heads: Any = nn.ModuleList(heads)
        for head in heads:
            nn.init.zeros_(head.weight)
            head.baseline = BASELINES[baseline](n_strata).requires_grad_(True)
        first_entries = last_time.new_full((n_strata,), -math.inf)
        is_needed = n_strata > 1 and self.head.baseline.is_smooth
        self.register_buffer("first_entries", first_entries, persistent=is_needed)
        changes = time_varying or self.association.changes_in_time
        richer = self.events.has_steps or self.association.n_frailties > 0
        richer |= self.head.baseline.is_smooth or bool(mfmm.family.special)
        richer |= not self.terms.is_plain
        self.has_closed_form = not (changes or richer) and n_causes <= MOST_EXACT_CAUSES
        """Whether this is the paper's kind of model, whose EM needs no integral over time."""
        self.is_sampled = bool(mfmm.family.in_rows)
        general = SampledLikelihood if self.is_sampled else GeneralLikelihood
        self._likelihood: Any = ExactLikelihood if self.has_closed_form else general
        self.neural: NeuralAssociation | None = None

    def with_association(self, neural: NeuralAssociation) -> Self:
        """A copy whose log hazard also has a network's function of the markers' curves.

        Args:
            neural: It becomes part of the copy, and of its `state_dict`.

        Returns:
            A model for `GradientModule` to train, and for a `Forecaster`.

        Examples:
            This network sees two values, two slopes and two covariates.

            >>> model = torchfjm.training.build_model(cohort, baseline="spline")
            >>> neural = torchfjm.nn.NeuralAssociation(torch.nn.Linear(6, 1))
            >>> model.with_association(neural).neural is neural
            True
        """
        if not self.head.baseline.is_smooth or self.events.gap_causes:
            raise ValueError('A neural association needs baseline="spline", and calendar time.')
        model = copy.deepcopy(self)
        model.neural, model.is_sampled, model._likelihood = neural, True, NeuralLikelihood
        return model

    def adapt(self, batch: Batch) -> None:
        """Standardise by the training data, and shape the baselines to their events, in place.

        Call it once, before you make an optimizer, since it changes the size of some parameters.

        Args:
            batch: All the training subjects.

        Examples:
            >>> lines = torchfjm.nn.RandomLines(n_outcomes=2, domain=(0.0, 14.0))
            >>> model = torchfjm.nn.JointModel(lines, n_terms=2)
            >>> model.adapt(torchfjm.nn.Batch.from_cohort(cohort))
            >>> len(model.heads[0].baseline.times)  # the distinct times of death
            137
        """
        self.adapt_in_parts([batch])

    @torch.no_grad()
    def adapt_in_parts(self, parts: Iterable[Batch]) -> None:
        """`adapt`, holding one part at a time. It goes through them more than once."""
        self.covariates.adapt(part.all_covariates() for part in parts)
        self.mfmm.adapt_in_parts(parts)
        ends = [(x.duration.max(), None if x.entry is None else x.entry.min()) for x in parts]
        end = torch.stack([duration for duration, _ in ends]).max()
        entries = [entry for _, entry in ends if entry is not None]
        start = torch.stack(entries).min() if entries else torch.zeros_like(end)
        visits = [part.time.min().to(start) for part in parts if entries and len(part.time)]
        self.association.adapt(torch.stack([start, *visits]).min())
        self.last_time.copy_(end)
        self._find_first_entries(parts)
        columns, longest_gap = [], torch.zeros_like(end)
        for part in parts:
            found = Events.of(part)
            stratum = 0 * found.subject if part.stratum is None else part.stratum[found.subject]
            after = found.time if part.event_after is None else part.event_after[found.subject]
            columns.append((after, found.time, found.gap, found.cause, stratum))
            longest_gap = longest_gap.maximum(longest_gap_of(part))
        after, time, gap, cause, stratum = map(torch.cat, zip(*columns, strict=True))
        for at, baseline in enumerate(self.baselines):
            own = cause == 1 + at
            if at in self.events.gap_causes:
                baseline.adapt(gap[own], stratum[own], 0 * end, longest_gap)
            else:
                onsets = spread_over_intervals(after[own], time[own])
                baseline.adapt(onsets, stratum[own], start, end)
        for basis in (x for x in self.modules() if isinstance(x, TimeBasis)):
            basis.adapt(time, start, end)

    def forward(self, batch: Batch, log_risk: Tensor | None = None) -> Tensor:
        """The log of each subject's marginal likelihood, which is the paper's equation 6.

        The scores are integrated out, and there is no penalty. Under Breslow's baseline, an event
        at a time with no jump has likelihood 0, so it gives -inf.

        Args:
            batch: The subjects, with their visits and their follow-up.
            log_risk: A term to add to the log hazard, such as a network's output: (subject),
                (subject, 1) or (subject, cause). If the batch has `risk_changes`, it has a row for
                each of those instead.

        Returns:
            A differentiable tensor (subject), for the measurements in the user's units.

        Examples:
            >>> log_likelihood = fit.model(torchfjm.nn.Batch.from_cohort(cohort))
            >>> abs(log_likelihood.sum().item() - fit.log_likelihood) < 0.001
            True
        """
        return self.posterior(batch, log_risk).log_likelihood

    @full_precision
    def scores(self, batch: Batch, log_risk: Tensor | None = None) -> Scores:
        """The posterior of the scores given the visits and the survival data, as in the E-step.

        Args:
            batch: The subjects, with their visits and their follow-up.
            log_risk: A term to add to the log hazard, such as a network's output: (subject),
                (subject, 1) or (subject, cause). If the batch has `risk_changes`, it has a row for
                each of those instead.

        Returns:
            A named pair of the `mean` (subject, score) and the `covariance` (subject, score,
            score). The shared scores ξ come first, and then each outcome's specific scores ζ_j.
            They are on the scale of the eigenvalues.

        Examples:
            >>> mean, covariance = fit.model.scores(torchfjm.nn.Batch.from_cohort(cohort))
            >>> mean.shape, covariance.shape
            (torch.Size([312, 6]), torch.Size([312, 6, 6]))
        """
        moments = self.posterior(batch, log_risk).mean_and_covariance()
        return self.mfmm.in_user_units(self.mfmm.loadings(), *moments)

    @full_precision
    def posterior(self, batch: Batch, log_risk: Tensor | None = None) -> Posterior:
        twins = count_twins(self, [batch])[0] if self.is_sampled else None
        return self.likelihood()(self.prepare(batch, log_risk, twins))

    @full_precision
    def posterior_and_ranking(
        self, batch: Batch, log_risk: Tensor | None
    ) -> tuple[Posterior, Tensor]:
        """Also a log risk (subject) of the first cause, given the outcomes alone, to rank by."""
        posterior = self.posterior(batch, log_risk)
        return posterior, self.likelihood().log_risk(posterior)

    @property
    def head(self) -> CoxHead:
        """The head of the only cause, or of the first."""
        return self.heads[0]

    @property
    def baselines(self) -> list[Baseline]:
        return [head.baseline for head in self.heads]

    @property
    @full_precision
    def coefficients(self) -> Tensor:
        """The log hazard ratios γ, in the user's units: (coefficient).

        For each cause in turn, those of the covariates come before those of the association.

        Examples:
            >>> np.allclose(fit.model.coefficients.detach(), fit.coefficients.estimate)
            True
        """
        return self.estimates(self.working_parameters())["coefficients"].values

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.baselines)

    @property
    def cause_prefixes(self) -> list[str]:
        """A pattern for what the names of each cause's estimates start with."""
        return [f"{{causes[{at}]}}:" for at in range(self.n_causes)] if self.n_causes > 1 else [""]

    def term_name(self, place: Place) -> str:
        """A pattern for one cause's term, such as `{causes[0]}:{terms[2]}`."""
        return self.cause_prefixes[place[0]] + self.terms.names[place[1]]

    def known_until(self) -> Tensor:
        """The last time (stratum) at which the data inform any hazard, or -inf if none."""
        ends = torch.stack([baseline.known_until() for baseline in self.baselines])
        for cause in self.events.gap_causes:
            ends[cause] = torch.where(ends[cause].isfinite(), self.last_time, ends[cause])
        return ends.amax(0)

    def feature_units(self, parameters: Parameters) -> Tensor:
        """The size of each feature's working unit, in the user's units."""
        features = self.association.units(self.mfmm, parameters.loadings)
        return self.terms.units(self.covariates.spread, features)

    def split(self, weight: Tensor) -> Sequence[Tensor]:
        """γ (cause, feature) as that of the covariates and that of the association."""
        return weight.tensor_split([self.terms.n_known], 1)

    def estimates(self, parameters: Parameters) -> dict[str, Estimates]:
        """The main parameters, as differentiable functions of those with orthogonal loadings."""
        causes, names = self.cause_prefixes, list(map(self.term_name, self.terms.places))
        values = self.terms.reported(parameters.weight / self.feature_units(parameters))
        groups = {"coefficients": Estimates(values, names)}
        groups |= self.mfmm.estimates(parameters.loadings)
        for cause, baseline, own in zip(
            causes, self.baselines, self.baselines_of(parameters), strict=True
        ):
            for title, (values, strata) in baseline.estimates(own).items():
                several = len(baseline.sizes) > 1
                names = [cause + (f"{{strata[{at}]}}" if several else "") for at in strata]
                earlier = groups.get(title, Estimates(values[:0], []))
                names = earlier.names + [name.removesuffix(":") or "event" for name in names]
                groups[title] = Estimates(torch.cat([earlier.values, values]), names)
        return groups

    def likelihood(self, parameters: Parameters | None = None) -> Likelihood:
        return self._likelihood(self, parameters or self.working_parameters())

    def subjects_at_once(self) -> int:
        """How many subjects' forecasts to hold in memory together."""
        return self._likelihood.subjects_at_once(self)

    def prepare(
        self, batch: Batch, log_risk: Tensor | None = None, twins: Tensor | None = None, **how: Any
    ) -> Subjects:
        """Do, once, all the work on `batch` that does not depend on the parameters.

        `twins` (subject) are from `count_twins`, for a sampled likelihood that is to be summed.
        """
        batch = batch if log_risk is None else batch.with_log_risk(log_risk)
        sums, listed = self.mfmm.read(batch)
        check_follow_up(self, batch)
        event = padded_events(batch, self.n_causes)[1].sum(2).T
        follow_up, possible = self._likelihood.reduce(self, batch, **how)
        constant = -self.mfmm.outcomes.spread.log() @ sums.size
        zeros = constant.new_zeros(event.shape)
        return Subjects(
            sums=sums,
            follow_up=follow_up,
            offset=zeros if batch.log_risk is None else zeros + batch.log_risk.T.to(zeros.dtype),
            event=event.to(zeros.dtype),
            constant=constant.masked_fill(((event > 0) & ~possible).any(0), -math.inf),
            listed=listed,
            rotation=own_rotations(self, batch, twins) if self.is_sampled else None,
        )

    def working_parameters(self) -> Parameters:
        """The parameters in the form that the likelihood takes."""
        weight = torch.stack([head.weight for head in self.heads])
        weight = weight.new_zeros(self.n_causes, self.n_features).index_copy(1, self.linked, weight)
        return Parameters(
            self.mfmm.loadings(),
            weight if self.terms.is_plain else self.terms.restrict(weight),
            *map(torch.cat, zip(*(baseline.working() for baseline in self.baselines), strict=True)),
        )

    def baselines_of(self, parameters: Parameters) -> tuple[Tensor, ...]:
        """Each cause's share of the baselines' coefficients and jumps."""
        sizes = [sum(map(len, baseline.working())) for baseline in self.baselines]
        return torch.cat([parameters.baseline, parameters.log_jumps]).split(sizes)

    @torch.no_grad()
    def assign(self, parameters: Parameters) -> Parameters:
        """Take on `parameters`, and return them as held: orthogonal, ordered, and with β₁ = 1."""
        loadings, shared, specific = self.mfmm.assign(parameters.loadings)
        weight = self.rotated_weight(parameters.weight, shared, specific)
        shares = self.baselines_of(parameters)
        for head, row, share in zip(self.heads, weight[:, self.linked], shares, strict=True):
            head.weight.copy_(row)
            head.baseline.assign(share)
        return parameters._replace(loadings=loadings, weight=weight)

    def normalise(self) -> None:
        """Put the eigenfunctions back in their order and signs, in place.

        Gradient steps keep neither. The coefficients are rotated too, so the likelihood is kept.

        Examples:
            >>> import copy
            >>> model, batch = copy.deepcopy(fit.model), torchfjm.nn.Batch.from_cohort(cohort)
            >>> _ = model.mfmm.shared.log_eigenvalues.data.copy_(torch.tensor([-1.0, 0.0]))
            >>> before = model(batch)
            >>> model.normalise()
            >>> first, second = model.mfmm.shared_eigenvalues.tolist()
            >>> first > second, torch.allclose(model(batch), before)
            (True, True)
        """
        self.assign(self.working_parameters())

    def rotated_weight(self, weight: Tensor, shared: Tensor, specific: Tensor) -> Tensor:
        """The γ that keeps each hazard when the loadings are `rotated` by these matrices."""
        terms, features = self.split(weight)
        return torch.cat([terms, self.association.rotated(features, shared, specific)], 1)

    def _find_first_entries(self, parts: Iterable[Batch]) -> None:
        found = torch.full_like(self.first_entries, math.inf)
        if "first_entries" not in self._non_persistent_buffers_set:
            for part in parts:
                if part.entry is not None and part.stratum is not None:
                    found.scatter_reduce_(0, part.stratum.long(), part.entry.to(found), "amin")
        self.first_entries.copy_(found.masked_fill(found.isinf(), -math.inf))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if "first_entries" not in self._non_persistent_buffers_set:  # which format 2 lacked
            none = torch.full_like(self.first_entries, -math.inf)
            state.setdefault(f"{prefix}first_entries", none)
        # `baseline: auto` chooses between these by the data, so a new model may have the other.
        for at, head in enumerate(self.heads):
            for key, kind in (("basis.knots", SplineBaseline), ("edges", PiecewiseBaseline)):
                old, is_saved = head.baseline, f"{prefix}heads.{at}.baseline.{key}" in state
                if is_saved and {type(old), kind} == {SplineBaseline, PiecewiseBaseline}:
                    head.baseline = kind(len(old.sizes)).to(old.span)
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"n_terms={self.n_terms}"
