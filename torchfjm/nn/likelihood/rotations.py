"""Each subject's rotation of the importance sampler's points, which their own data decide."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.integrate.sampling import rotations
from torchfjm.nn.model_parts import ModelParts

SAME_PHASE = 1e-6


def subject_rotations(
    model: ModelParts, batch: Batch, twins: Tensor | None, n_scores: int
) -> Tensor:
    """`Subjects.rotation`, from each subject's own data and any `count_twins`."""
    phase = _phases(model, batch)[0] + (0 if twins is None else twins)
    return rotations(phase, n_scores + model.n_frailties)


def count_twins(model: ModelParts, parts: Sequence[Batch]) -> Sequence[Tensor]:
    """For each subject of each part, how many of those before them would have their rotation.

    Discrete measurements at fixed times make many subjects equal. With one rotation, their errors
    would add up.
    """
    phase, tiebreak = torch.cat([_phases(model, part) for part in parts], 1)
    ascending, order = phase.sort()
    group = (ascending.diff(prepend=ascending[:1]) > SAME_PHASE).cumsum(0)
    within = tiebreak[order].argsort(stable=True)
    order = order[within[group[within].argsort(stable=True)]]
    ranks = torch.arange(len(group), device=group.device) - torch.searchsorted(group, group)
    return ranks[order.argsort()].split([part.n_subjects for part in parts])


@torch.no_grad()
def _phases(model: ModelParts, batch: Batch) -> Tensor:
    """Two digests (2, subject) of each subject's data, which no change of unit alters."""
    outcomes, (start, end) = model.mfmm.outcomes, model.mfmm.basis.domain
    values, time = outcomes(batch.values).nansum(1), (batch.time - start) / (end - start)
    total = (batch.duration - start) / (end - start) + model.covariates(batch.covariates).sum(1)
    by_visit = torch.stack([values + time, values * time.exp()]).to(total)
    return 100 * total.repeat(2, 1).index_add(1, batch.subject, by_visit).to(start)
