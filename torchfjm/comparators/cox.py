"""A plain Cox model on known features, with Breslow's ties."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.linear_algebra import solve
from torchfjm.nn.baselines.breslow import Breslow, Timeline
from torchfjm.nn.cox.segment_tree import SegmentTree

MOST_ITERATIONS = 50


class CoxFit(NamedTuple):
    """The Cox model of one cause."""

    weight: Tensor
    """(feature)"""
    information: Tensor
    """(feature, feature)"""
    baseline: Breslow
    events: Tensor
    """(jump) The number of events at each jump of the baseline."""
    average: Tensor
    """The features' risk-weighted mean in each risk set: (jump, feature)."""
    log_likelihood: float
    """The log partial likelihood."""
    converged: bool


@torch.no_grad()
def fit_cox(features: Tensor, batch: Batch, cause: int = 1, n_strata: int = 1) -> CoxFit:
    """Newton's method with step halving. `features` (subject, feature) should be standardised."""
    event = batch.event == cause
    with torch.device(features.device):
        baseline = Breslow(n_strata)
    baseline.place(batch.duration[event], None if batch.stratum is None else batch.stratum[event])
    timeline = Timeline([baseline])
    (position,) = timeline.locate(batch.duration, batch.stratum)
    counts = features.new_ones(len(features)) if batch.weights is None else batch.weights
    events = torch.bincount(position[event], counts[event], 1 + len(baseline.times))[1:].to(
        features
    )
    cases = (features * counts[:, None])[event].sum(0)
    with_one, tree = torch.nn.functional.pad(features, (1, 0), value=1.0), None
    if batch.entry is not None:
        (low,) = timeline.locate(batch.entry, batch.stratum)
        if batch.stratum is not None:
            low = low.maximum(torch.searchsorted(baseline.strata, batch.stratum.long()))
        tree = SegmentTree(low, position, len(events))

    def at(weight: Tensor) -> CoxFit:
        risk = (counts * (features @ weight).exp())[:, None]
        if tree:
            sums = tree.at_risk(risk * with_one)
            hazard = tree.while_at_risk(events / sums[:, 0])
        else:
            table = features.new_zeros(1 + len(events), with_one.shape[1])
            sums = timeline.at_risk(table.index_add_(0, position, risk * with_one)[1:])
            hazard = timeline.log_cumulative((events / sums[:, 0]).log()).exp()[position]
        average, exposure = sums[:, 1:] / sums[:, :1], risk[:, 0] * hazard
        baseline.log_jumps.copy_((events / sums[:, 0]).log())
        information = features.T * exposure @ features - average.T * events @ average
        value = cases @ weight - events @ sums[:, 0].log()
        return CoxFit(weight, information, baseline, events, average, value.item(), False)

    fit = at(features.new_zeros(features.shape[1]))
    for _ in range(MOST_ITERATIONS):
        gradient = cases - events @ fit.average
        ridge = 1e-9 * torch.ones_like(gradient).diag()
        step = solve(fit.information + ridge, gradient[:, None])[:, 0]
        if gradient @ step < 1e-10:
            return at(fit.weight)._replace(converged=True)
        trials = (at(fit.weight + step / 2**halvings) for halvings in range(20))
        fit = next((x for x in trials if 0 >= x.log_likelihood >= fit.log_likelihood - 1e-9), fit)
    return at(fit.weight)
