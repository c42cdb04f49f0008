"""The Cox model as a head for any features."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from torchfjm.nn.hazard.breslow import Breslow, tied
from torchfjm.nn.precision import full_precision


class CoxHead(nn.Module):
    """Proportional hazards on features x: h(t) = h₀(t) exp(x'γ).

    Results have the dtype of the features, and float32 at least, so it follows any encoder. Sums
    over risk sets are in float64, unless the head itself has been cast down.
    """

    def __init__(self, in_features: int) -> None:
        super().__init__()
        self.in_features = in_features
        bound = 1 / math.sqrt(max(in_features, 1))
        weight = torch.empty(in_features, dtype=torch.float64).uniform_(-bound, bound)
        self.weight = nn.Parameter(weight)
        self.baseline = Breslow()

    @full_precision
    def forward(self, features: Tensor) -> Tensor:
        """The log risk x'γ: (subject, feature) -> (subject)."""
        dtype = torch.promote_types(features.dtype, torch.float32)
        return features.to(dtype) @ self.weight.to(dtype)

    def loss(
        self,
        features: Tensor,
        duration: Tensor,
        event: Tensor,
        ties: Literal["breslow", "efron"] = "breslow",
        reduction: Literal["mean", "sum"] = "mean",
    ) -> Tensor:
        """Minus the log partial likelihood, Σ Δ_i {log Σ_{T_k ≥ T_i} exp(x_k'γ) - x_i'γ}.

        The mean is over the events. With none, the loss and its gradient are 0.
        """
        if ties not in ("breslow", "efron") or reduction not in ("mean", "sum"):
            raise ValueError(
                f"ties is breslow or efron, and reduction mean or sum, not {ties!r}, {reduction!r}."
            )
        output = self(features)
        log_risk, duration, event = _by_duration(self._widened(output), duration, event)
        first, log_total = _risk_sets(log_risk, duration)
        terms = log_total - log_risk
        if ties == "efron":
            # The k-th of d tied events has lost k/d of their joint share of the risk set.
            def among_tied(values: Tensor) -> Tensor:
                return torch.zeros_like(values).index_add(0, first, values)[first]

            before = event.cumsum(0) - event
            lost = event * (before - before[first]) / among_tied(event).clamp(min=1)
            share = among_tied(event * (-terms).exp())
            share = share / share.detach().clamp(min=1)  # rounding can take it past 1
            terms = terms + torch.log1p(-lost * share)
        count = event.sum().clamp(min=1) if reduction == "mean" else 1
        return ((event * terms).sum() / count).to(output.dtype)

    @torch.no_grad()
    def fit_baseline(self, features: Tensor, duration: Tensor, event: Tensor) -> None:
        """Breslow's estimate of h₀, from the training subjects once training is over."""
        log_risk, duration, event = _by_duration(self._widened(self(features)), duration, event)
        if not event.any():
            raise ValueError("A baseline needs at least one event.")
        times, counts = duration[event > 0].unique_consecutive(return_counts=True)
        log_total = _risk_sets(log_risk, duration)[1][torch.searchsorted(duration, times)]
        self.baseline.place(times)
        self.baseline.log_jumps.copy_(counts.to(log_total.dtype).log() - log_total)

    def survival(self, features: Tensor, times: Tensor | Sequence[float]) -> Tensor:
        """exp(-H₀(t) exp(x'γ)): (subject, time). It is flat after the last training event."""
        if not len(self.baseline.times):
            raise RuntimeError("This head has no baseline yet. Call fit_baseline first.")
        log_risk = self(features)
        if not isinstance(times, Tensor):
            times = self.baseline.times.new_tensor(times)
        if times.isnan().any():
            raise ValueError("A time is NaN.")
        log_hazard = log_risk[:, None] + self.baseline.log_cumulative(times.to(log_risk.device))
        return (-log_hazard.clamp(max=80).exp()).exp().to(log_risk.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}"

    def _widened(self, log_risk: Tensor) -> Tensor:
        return log_risk.to(torch.promote_types(log_risk.dtype, self.weight.dtype))


def _by_duration(
    log_risk: Tensor, duration: Tensor, event: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if not (log_risk.ndim == 1 and log_risk.shape == duration.shape == event.shape):
        shapes = [tuple(x.shape) for x in (log_risk, duration, event)]
        raise ValueError(f"Need one log risk, duration and event a subject, not shapes {shapes}.")
    if (duration.isnan() | ((event != 0) & (event != 1))).any():
        raise ValueError("A duration is NaN, or an event is neither 0 nor 1.")
    duration, order = duration.sort()
    return log_risk[order], tied(duration), event[order].to(log_risk.dtype)


def _risk_sets(log_risk: Tensor, duration: Tensor) -> tuple[Tensor, Tensor]:
    """For sorted subjects: the first one tied with each, and the log of its risk set's total."""
    first = torch.searchsorted(duration, duration)
    return first, log_risk.flip(0).logcumsumexp(0).flip(0)[first]
