"""A sample of a large cohort, with a baseline of its own, since it lacks most of the jumps."""

from copy import deepcopy

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.estimation.em.passes import ExactPasses
from torchfjm.estimation.outcomes.data import in_sample
from torchfjm.nn.baselines.breslow import Breslow, Timeline
from torchfjm.nn.joint import JointModel

LEAST_COHORT = 30_000
SAMPLE_SIZES = (6000, 25_000)
"""A sample is a twelfth of the cohort, within these limits."""
EVENTS_A_TERM = 40
MOST_COPIES = 4
"""Of each distinct subject in a sample, on average."""


def draw_sample(engine: ExactPasses, parts: list[Batch]) -> tuple[JointModel, Batch] | None:
    """A copy of the model, and its subjects. None unless they have events enough in every stratum.

    Several processes would each have other event times in it, so they take none.
    """
    n_subjects = engine.outcomes.n_subjects
    if n_subjects < LEAST_COHORT or not engine.processes.is_alone:
        return None
    share = min(max(n_subjects / 12, SAMPLE_SIZES[0]), SAMPLE_SIZES[1]) / n_subjects
    masks = [in_sample(chunk.sums, share).cpu() for chunk in engine.chunks]
    batch = Batch.join([part.take(mask) for part, mask in zip(parts, masks, strict=True)])
    # Subjects with the same values are in the sample or out of it together. If many are, as in a
    # small cohort that has been resampled, it would say little about the rest.
    squares = [
        x.sums.square.sum(0).cpu()[mask] for x, mask in zip(engine.chunks, masks, strict=True)
    ]
    n_distinct = len(torch.cat(squares).unique())
    if batch.n_subjects > min(2 * share * n_subjects, MOST_COPIES * n_distinct):
        return None
    model, least = deepcopy(engine.model), EVENTS_A_TERM * engine.model.linked.shape[-1]
    for cause, baseline in enumerate(model.baselines, 1):
        assert isinstance(baseline, Breslow)
        chosen, had_jumps = batch.event == cause, [size > 0 for size in baseline.sizes]
        baseline.place(
            batch.duration[chosen], None if batch.stratum is None else batch.stratum[chosen]
        )
        if chosen.sum() < least or [size > 0 for size in baseline.sizes] != had_jumps:
            return None
    return model, batch


def nearest_jumps(timeline: Timeline, other: Timeline) -> Tensor:
    """For each jump: the index of the `other`'s next in its cause and stratum, or of its last."""
    pairs = zip(
        timeline.times().split(timeline.sizes), other.times().split(other.sizes), strict=True
    )
    found, start = [], 0
    for own, theirs in pairs:
        found.append(start + torch.searchsorted(theirs, own).clamp(max=len(theirs) - 1))
        start += len(theirs)
    return torch.cat(found)
