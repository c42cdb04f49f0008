"""The faults of a batch's follow-up that would otherwise give a finite, wrong likelihood."""

from torchfjm.data.batch import Batch
from torchfjm.nn.events.processes import IllnessDeath
from torchfjm.nn.model_parts import ModelParts
from torchfjm.times import by


def check_follow_up(model: ModelParts, batch: Batch) -> None:
    """Raise an error if `model` cannot read the follow-up of `batch`."""
    events, baseline, within = model.events, model.head.baseline, model.timeline.tolerance
    if events.happens and not any(part.numel() for x in model.baselines for part in x.working()):
        raise RuntimeError("This model has no baseline yet. Call adapt on the training data.")
    n_strata = len(baseline.sizes)
    if batch.stratum is None and n_strata > 1:
        raise ValueError("This baseline has strata, so each subject needs a stratum.")
    for name, count in (("event", events.n_terminal + 1), ("stratum", n_strata)):
        codes = getattr(batch, name)
        if codes is not None and (codes != codes.long().clamp(0, count - 1)).any():
            raise ValueError(f"Each {name} must be a whole number from 0 to {count - 1}.")
    entry = batch.duration if batch.entry is None else batch.entry
    if not by(entry, batch.duration, within).all():
        raise ValueError("A duration or an entry is NaN, or an entry comes after its duration.")
    if batch.changes is not None and not model.time_varying:
        raise ValueError("These covariates change in time. Build the model with time_varying.")
    term = batch.log_risk if batch.risk_changes is None else batch.risk_changes.covariates
    if term is not None and term.shape[1] not in (1, model.n_causes):
        raise ValueError(f"log_risk has shape {tuple(term.shape)}; it needs {(len(term),)}.")
    if batch.weights is not None and not (batch.weights.isfinite() & (batch.weights >= 0)).all():
        raise ValueError("A weight is negative, infinite or NaN.")
    if (batch.steps is not None) != events.has_steps:
        raise ValueError("A batch has steps if, and only if, its model has states or recurrences.")
    if (batch.last_clear is not None) != isinstance(events, IllnessDeath):
        raise ValueError("A batch has last_clear if, and only if, its model has an unseen illness.")
    if (after := batch.event_after) is not None:
        if not baseline.is_smooth or events.has_steps:
            raise ValueError("An event within an interval needs a smooth baseline, and no steps.")
        inside = (after <= batch.duration) & (batch.entry is None or after >= entry)
        if not (inside & ((batch.event > 0) | (after == batch.duration))).all():
            raise ValueError(
                "Each event_after must lie from the entry to the duration, and equal the duration "
                "for a censored subject."
            )
