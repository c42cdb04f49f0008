"""The fit's own iterations on the whole cohort, between the epochs of a network's training."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler, RandomSampler, SequentialSampler

from torchfjm.data.batch import Batch
from torchfjm.data.loading import SubjectDataset, collate
from torchfjm.estimation.choose import make_optimiser, threads_for
from torchfjm.estimation.optimise.schedule import Schedule
from torchfjm.nn.joint import JointModel
from torchfjm.options import FitOptions
from torchfjm.parallel import Processes

SUBJECTS_AT_ONCE = 128
"""Whose inputs go through the network together."""


class ExactSteps:
    """With the network's term held fixed, they maximise the penalised likelihood in the rest.

    `state` carries the smoothing and the optimiser's memory from one epoch to the next.
    """

    def __init__(self, model: JointModel, smoothing: float | Literal["auto"]) -> None:
        self.model, self.smoothing = model, smoothing
        self.state: dict[str, Any] | None = None
        self._reached: Tensor | None = None

    def applies_to(self, loader: Any) -> bool:
        """Whether all of the model is to be trained, in float64, on a whole cohort."""
        model = self.model
        if not _gives_its_whole_dataset(loader) or model.neural is not None:
            return False
        parameters = (x for x in model.parameters() if x.numel())
        if not all(x.requires_grad and x.dtype == torch.float64 for x in parameters):
            return False
        if model.head.baseline.is_smooth:
            return True
        # Breslow's jumps must each have an event, which a part of the cohort would lack.
        whole, timeline = (
            Batch.join(loader.dataset.subjects).to(model.linked.device),
            model.timeline,
        )
        if whole.steps is not None:
            return False
        happened = whole.event > 0
        position = timeline.locate(whole.duration, whole.stratum)[
            whole.event - 1, torch.arange(len(happened))
        ]
        return len(position[happened].unique()) == sum(timeline.sizes)

    @torch.no_grad()
    def take(
        self,
        count: int,
        dataset: SubjectDataset,
        read: Callable[[Any], Batch],
        processes: Processes,
        share: slice,
    ) -> None:
        """At most `count` iterations. `read` puts a network's outputs into a batch."""
        model, here = self.model, self.model.working_parameters()
        is_untouched = self._reached is None or torch.equal(self._reached, here.to_vector())
        state = self.state if is_untouched else None
        if state and dataset.inputs is None and state["progress"]["converged"]:
            return
        if state:
            state = state | {"progress": state["progress"] | {"spent": 0, "converged": False}}
        own = range(len(dataset))[share]
        runs = (own[at : at + SUBJECTS_AT_ONCE] for at in range(0, len(own), SUBJECTS_AT_ONCE))
        batch = Batch.join([read(collate([dataset[at] for at in run])) for run in runs])
        with threads_for(model, "quadrature"):
            optimiser = make_optimiser(model, batch, FitOptions(), processes)
            # A model that has never been trained has no better start than the fit's own.
            schedule = Schedule(
                optimiser, self.smoothing, here if here.weight.any() else None, state
            )
            while not schedule.finished and count:
                schedule.step()
                count -= 1
        model.smoothing_weights = schedule.ascent.penalty.weights.tolist()
        self.state, self._reached = schedule.state_dict(), model.working_parameters().to_vector()


def _gives_its_whole_dataset(loader: Any) -> bool:
    """The steps read the dataset itself, so the loader may not choose or alter subjects."""
    if not isinstance(getattr(loader, "dataset", None), SubjectDataset):
        return False
    if loader.collate_fn is not collate or type(loader.batch_sampler) is not BatchSampler:
        return False
    sampler: Any = loader.batch_sampler.sampler
    if type(sampler) is DistributedSampler:
        return sampler.dataset is loader.dataset
    is_plain = type(sampler) in (SequentialSampler, RandomSampler)
    return (
        is_plain
        and len(sampler) == len(loader.dataset)
        and not getattr(sampler, "replacement", False)
    )
