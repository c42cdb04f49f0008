"""The parts of a joint model and their parameters, from which a likelihood is made."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.baselines.baseline import Baseline
from torchfjm.nn.baselines.breslow import Breslow, Timeline
from torchfjm.nn.baselines.piecewise import PiecewiseBaseline
from torchfjm.nn.baselines.smooth import SplineBaseline
from torchfjm.nn.cox.head import CoxHead
from torchfjm.nn.episodes import Events, longest_gap_of
from torchfjm.nn.events.interval import spread_over_intervals
from torchfjm.nn.events.processes import CompetingRisks, EventModel
from torchfjm.nn.parameters import GaussianPrior, Parameters
from torchfjm.nn.predictors.association import Association, PlainValues, by_name
from torchfjm.nn.predictors.classes import LogTime
from torchfjm.nn.predictors.mixed import Estimates, MixedModel
from torchfjm.nn.predictors.neural import NeuralAssociation
from torchfjm.nn.predictors.terms import Design, Place, Terms
from torchfjm.nn.predictors.time_effects import TimeBasis
from torchfjm.nn.standardise import Standardise
from torchfjm.parts import BASELINES


class ModelParts(nn.Module):
    """All of a `JointModel` that does not integrate. Its arguments are explained there."""

    linked: Tensor
    """Where the heads' features stand among all the features."""
    last_time: Tensor
    """The end of the training follow-up. It is kept only for a baseline that runs on gap time."""
    first_entries: Tensor
    """(stratum) Where each one's hazards start, since nobody shows what they were before."""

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
        self.n_frailties = association.n_frailties + (
            mfmm.variability.n_random if mfmm.variability else 0
        )
        """The standard normal effects after the scores: any frailty, and then the noise's own."""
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
        self.neural: NeuralAssociation | None = None
        self.has_formulas = any(hasattr(part, "adapt_formula") for part in self.modules())
        """Whether its curves or its hazards' functions of time read the covariates."""
        self.more_priors: Callable[[ModelParts], list[GaussianPrior]] | None = None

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
        for module in self.association.modules():
            getattr(module, "adapt_formula", lambda *_: None)(self.mfmm, parts)
        self.last_time.copy_(end)
        self._find_first_entries(parts)
        columns, longest_gap = [], torch.zeros_like(end)
        for part in parts:
            found = Events.of(part)
            stratum = 0 * found.subject if part.stratum is None else part.stratum[found.subject]
            after = found.time if part.event_after is None else part.event_after[found.subject]
            if part.last_clear is not None:
                after = torch.where(found.cause == 1, part.last_clear[found.subject], after)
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
        for basis in (x for x in self.modules() if isinstance(x, TimeBasis | LogTime)):
            basis.adapt(time, start, end)

    @property
    def head(self) -> CoxHead:
        """The head of the only cause, or of the first."""
        return self.heads[0]

    @property
    def baselines(self) -> list[Baseline]:
        return [head.baseline for head in self.heads]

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
        if centres := self.mfmm.centres:
            units = torch.cat([self.mfmm.outcomes.spread, centres.spread.new_ones(1)])[
                centres.outcomes
            ]
            groups["centre_variance"] = Estimates((centres.spread * units).square(), centres.names)
        if self.mfmm.variability:
            self.mfmm.variability.add_estimates(groups, parameters, self.mfmm)
        if classes := self.mfmm.classes:
            classes.add_estimates(groups, parameters, causes, self.covariates)
        shares = self.baselines_of(parameters)
        for number, (cause, baseline, own) in enumerate(
            zip(causes, self.baselines, shares, strict=True)
        ):
            for title, (values, strata) in baseline.estimates(own).items():
                several = len(baseline.sizes) > 1
                names = [cause + (f"{{strata[{at}]}}" if several else "") for at in strata]
                names = [name.removesuffix(":") or "event" for name in names]
                found = Estimates(values, names)
                (classes.weibull_shapes(found, parameters, number) if classes else found).add_to(
                    groups, title
                )
        return groups

    def working_parameters(self) -> Parameters:
        """The parameters in the form that the likelihood takes."""
        weight = torch.stack([head.weight for head in self.heads])
        weight = weight.new_zeros(self.n_causes, self.n_features).index_copy(1, self.linked, weight)
        weight = weight if self.terms.is_plain else self.terms.restrict(weight)
        smooth, jumps = map(torch.cat, zip(*(x.working() for x in self.baselines), strict=True))
        hazard = {"weight": weight, "baseline": smooth, **self._of_parts(), "log_jumps": jumps}
        return Parameters(self.mfmm.loadings()._asdict() | hazard)

    def priors(self) -> list[GaussianPrior]:
        """All but the penalties on the curves."""
        rough = [baseline.roughness() for baseline in self.baselines]
        blocks = torch.block_diag(*rough).split(list(map(len, rough)))
        priors = [
            GaussianPrior("baseline", root, True, ("baseline", f"{{events[{at}]}}"))
            for at, root in enumerate(blocks)
        ]
        for group, root in zip(self.terms.penalised, self.terms.roughness(), strict=True):
            priors.append(
                GaussianPrior("weight", root, True, ("time_effects", self.term_name(group[0])))
            )
        priors += self.mfmm.centres.priors() if self.mfmm.centres else []
        priors += self.mfmm.classes.priors() if self.mfmm.classes else []
        priors += self.more_priors(self) if self.more_priors else []
        weak = torch.block_diag(*(baseline.prior_root() for baseline in self.baselines))
        return [x for x in (*priors, GaussianPrior("baseline", weak)) if len(x.root)]

    def baselines_of(self, parameters: Parameters) -> tuple[Tensor, ...]:
        """Each cause's share of the baselines' coefficients and jumps."""
        sizes = [sum(map(len, baseline.working())) for baseline in self.baselines]
        return torch.cat([parameters.baseline, parameters.log_jumps]).split(sizes)

    @torch.no_grad()
    def assign(self, parameters: Parameters) -> Parameters:
        """Take on `parameters`, and return them as held: orthogonal, ordered, and with β₁ = 1."""
        if classes := self.mfmm.classes:
            parameters = classes.in_order(parameters, self.mfmm.basis.legendre[:, 0])
        loadings, shared, specific = self.mfmm.assign(parameters.loadings)
        parameters = self.following(parameters, shared, specific).replace(loadings=loadings)
        weight = parameters.weight
        shares = self.baselines_of(parameters)
        for head, row, share in zip(self.heads, weight[:, self.linked], shares, strict=True):
            head.weight.copy_(row)
            head.baseline.assign(share)
        for name, held in self._of_parts().items():
            held.copy_(parameters[name])
        return parameters

    def following(self, parameters: Parameters, shared: Tensor, specific: Tensor) -> Parameters:
        """With all else as it must be when the loadings are `rotated` by these matrices."""
        if self.mfmm.variability:
            parameters = self.mfmm.variability.rotated(parameters, shared, specific)
        terms, features = self.split(parameters.weight)
        weight = torch.cat([terms, self.association.rotated(features, shared, specific)], 1)
        return parameters.replace(weight=weight)

    def _of_parts(self) -> dict[str, Tensor]:
        """The parameters of the centres, the classes and the noise's formulas, by name."""
        parts = filter(None, [self.mfmm.centres, self.mfmm.classes, self.mfmm.variability])
        return {name: x for part in parts for name, x in part.working().items()}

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
            had_jumps = f"{prefix}heads.{at}.baseline.log_jumps" in state
            if had_jumps and head.baseline.is_smooth and isinstance(self.association, PlainValues):
                head.baseline = Breslow(len(old.sizes)).to(old.span).requires_grad_(True)
                self.association.leave_out_mean(not self.has_formulas)
                if options := getattr(self, "_options", None):
                    self._options = options.model_copy(update={"baseline": "breslow"})
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"n_terms={self.n_terms}"
