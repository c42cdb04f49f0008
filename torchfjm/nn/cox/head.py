"""The Cox model as a head for any features."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from torchfjm.nn.baselines.breslow import Breslow
from torchfjm.nn.cox.risk_sets import by_stratum
from torchfjm.nn.precision import full_precision

MOST_LOG_HAZARD = 80
"""Its exponential is still finite in float32, which keeps the gradients finite."""


class CoxHead(nn.Module):
    """Cox's proportional hazards on any features x: h(t) = h₀(t) exp(x'γ).

    Train it with `loss`, and then call `fit_baseline` before `survival`. Its `weight` is γ, which
    starts at random.

    Results have the dtype of the features, and float32 at least, so it can follow any encoder. Sums
    over risk sets are in float64, unless the head itself has been cast down.

    Args:
        in_features: The number of features.
        n_strata: The number of strata, each of which has a baseline of its own.

    Examples:
        >>> head = torchfjm.nn.CoxHead(in_features=2)
        >>> batch = torchfjm.nn.Batch.from_cohort(cohort)
        >>> head.loss(batch.covariates, batch.duration, batch.event).backward()
        >>> head.weight.grad.shape
        torch.Size([2])
    """

    def __init__(self, in_features: int, n_strata: int = 1) -> None:
        super().__init__()
        self.in_features = in_features
        bound = 1 / math.sqrt(max(in_features, 1))
        weight = torch.empty(in_features, dtype=torch.float64).uniform_(-bound, bound)
        self.weight = nn.Parameter(weight)
        self.baseline = Breslow(n_strata)

    @full_precision
    def forward(self, features: Tensor) -> Tensor:
        """The log risk, x'γ.

        Args:
            features: The features x: (subject, feature).

        Returns:
            A tensor (subject).

        Examples:
            >>> torchfjm.nn.CoxHead(in_features=3)(torch.ones(5, 3)).shape
            torch.Size([5])
        """
        dtype = torch.promote_types(features.dtype, torch.float32)
        return features.to(dtype) @ self.weight.to(dtype)

    def loss(
        self,
        features: Tensor,
        duration: Tensor,
        event: Tensor,
        ties: Literal["breslow", "efron"] = "breslow",
        reduction: Literal["mean", "sum"] = "mean",
        *,
        entry: Tensor | None = None,
        strata: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> Tensor:
        """Minus the log partial likelihood, Σ w_i Δ_i {log Σ_k w_k exp(x_k'γ) - x_i'γ}.

        The inner sum is over those in the same stratum with entry_k < T_i ≤ T_k.

        Args:
            features: The features x: (subject, feature).
            duration: T, the time of the event or of censoring: (subject).
            event: Δ, which is 1 for an event and 0 for censoring: (subject).
            ties: The approximation for tied events, "breslow" or "efron".
            reduction: "mean" for the mean over the events, by their weights, or "sum".
            entry: The time after which each subject is at risk: (subject).
            strata: Whole numbers that name each subject's stratum: (subject).
            weights: The case weights w, which may not be negative: (subject).

        Returns:
            One number. With no event, it and its gradient are 0.

        Examples:
            One event among three equal risks costs log 3.

            >>> duration, event = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([1, 0, 0])
            >>> torchfjm.nn.CoxHead(1).loss(torch.zeros(3, 1), duration, event).detach()
            tensor(1.0986)
        """
        if ties not in ("breslow", "efron") or reduction not in ("mean", "sum"):
            raise ValueError(
                f"ties is breslow or efron, and reduction mean or sum, not {ties!r}, {reduction!r}."
            )
        output = self(features)
        parts = list(by_stratum(self._widened(output), duration, event, entry, strata, weights))
        total = sum((x.loss(ties == "efron") for _, x in parts), 0 * self._widened(output).sum())
        count = sum(((x.event * x.weight).sum() for _, x in parts), total.new_zeros(()))
        return (total / count.masked_fill(count == 0, 1) if reduction == "mean" else total).to(
            output.dtype
        )

    @torch.no_grad()
    def fit_baseline(
        self,
        features: Tensor,
        duration: Tensor,
        event: Tensor,
        *,
        entry: Tensor | None = None,
        strata: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        """Set h₀ to Breslow's estimate. Call it on all the training subjects once training is over.

        Args:
            features: The features x: (subject, feature).
            duration: The time of the event or of censoring: (subject).
            event: 1 for an event and 0 for censoring: (subject).
            entry: The time after which each subject is at risk: (subject).
            strata: Each subject's stratum, from 0 to `n_strata` - 1: (subject).
            weights: Case weights, which may not be negative: (subject).

        Raises:
            ValueError: If there is no event.

        Examples:
            >>> head = torchfjm.nn.CoxHead(1)
            >>> duration, event = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([1, 1, 0])
            >>> head.fit_baseline(torch.zeros(3, 1), duration, event)
            >>> head.baseline.times.tolist(), head.baseline.log_jumps.exp().float()
            ([1.0, 2.0], tensor([0.3333, 0.5000]))
        """
        self._check(strata)
        log_risk, found = self._widened(self(features)), []
        for stratum, part in by_stratum(log_risk, duration, event, entry, strata, weights):
            times, log_jumps = part.jumps()
            found.append((times, torch.full_like(times, stratum, dtype=torch.long), log_jumps))
        if not sum(len(times) for times, *_ in found):
            raise ValueError("A baseline needs at least one event.")
        times, levels, log_jumps = map(torch.cat, zip(*found, strict=True))
        self.baseline.place(times, levels)
        self.baseline.log_jumps.copy_(log_jumps)

    def survival(
        self, features: Tensor, times: Tensor | Sequence[float], strata: Tensor | None = None
    ) -> Tensor:
        """The survival function, exp(-H₀(t) exp(x'γ)). It is flat after the last training event.

        Args:
            features: The features x: (subject, feature).
            times: The times t: (time).
            strata: Each subject's stratum, if there are several: (subject).

        Returns:
            The probability of no event by each time: (subject, time).

        Raises:
            RuntimeError: If `fit_baseline` has not been called.

        Examples:
            >>> head = torchfjm.nn.CoxHead(1)
            >>> duration, event = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([1, 1, 0])
            >>> head.fit_baseline(torch.zeros(3, 1), duration, event)
            >>> head.survival(torch.zeros(1, 1), [0.5, 1.5, 2.5]).detach()
            tensor([[1.0000, 0.7165, 0.4346]])
        """
        if not len(self.baseline.times):
            raise RuntimeError("This head has no baseline yet. Call fit_baseline first.")
        self._check(strata)
        log_risk = self(features)
        if not isinstance(times, Tensor):
            times = self.baseline.times.new_tensor(times)
        if times.isnan().any():
            raise ValueError("A time is NaN.")
        times = times.to(log_risk.device)
        if strata is not None:
            times, strata = times.expand(len(strata), -1), strata[:, None]
        log_hazard = log_risk[:, None] + self.baseline.log_cumulative(times, strata)
        return (-log_hazard.clamp(max=MOST_LOG_HAZARD).exp()).exp().to(log_risk.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}"

    def _check(self, strata: Tensor | None) -> None:
        count = len(self.baseline.sizes)
        if count > 1 if strata is None else (strata != strata.long().clamp(0, count - 1)).any():
            raise ValueError(
                f"With n_strata={count}, each subject needs a stratum from 0 to {count - 1}."
            )

    def _widened(self, log_risk: Tensor) -> Tensor:
        return log_risk.to(torch.promote_types(log_risk.dtype, self.weight.dtype))
