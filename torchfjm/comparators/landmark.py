"""The plain forecasts that a joint model has to beat: Cox models refitted at a landmark."""

import numpy as np
import torch
from torch import Tensor

from torchfjm.comparators.cox import fit_cox
from torchfjm.data.batch import Batch
from torchfjm.data.by_subject import closes_subject
from torchfjm.data.cohort import Cohort
from torchfjm.data.gate.fittable import without_groups
from torchfjm.nn.baselines.breslow import Timeline
from torchfjm.nn.events.incidence import window_incidence
from torchfjm.nn.integrate.risk import bounded_exp
from torchfjm.options import ModelOptions
from torchfjm.specify.hazards import make_events
from torchfjm.times import by


def landmark_risks(
    train: Cohort, test: Cohort, landmark: float, horizons: np.ndarray, last_values: bool
) -> np.ndarray:
    """Each cause's chance (subject, cause, horizon), from the training subjects then at risk.

    The features are the covariates as they are at the landmark and, with `last_values`, each
    outcome as last measured. One that has not been measured yet takes the training average. An
    event within an interval counts as at its midpoint. With transitions or recurrences, the second
    axis is what their `EventModel` forecasts.
    """
    train = train.at_midpoints()
    train = train.subset(train.at_risk(landmark))
    if not train.n_events and train.steps is None:
        return np.zeros((test.n_subjects, test.schema.n_causes, len(horizons)))
    known, new = (torch.from_numpy(_features(x, landmark, last_values)) for x in (train, test))
    center = known.nanmean(0)
    spread = (known - center).square().nanmean(0).sqrt()
    usable = spread > 1e-12 * center.abs()
    known, new = (((x - center) / spread)[:, usable].nan_to_num() for x in (known, new))

    if train.steps is not None:
        return _over_steps(train, test, (known, new), landmark, horizons)
    batch, schema = Batch.from_cohort(train), train.schema
    fits = [fit_cox(known, batch, 1 + cause, schema.n_strata) for cause in range(schema.n_causes)]
    timeline = Timeline([fit.baseline for fit in fits])
    log_hazard = timeline.log_cumulative(torch.cat([fit.baseline.log_jumps for fit in fits]))
    log_risk = torch.stack([new @ fit.weight for fit in fits])[:, None]
    # The cohort knows how its times were stored, which the jumps alone do not show.
    start = new.new_full((len(new),), landmark + train.tolerance)
    stratum = Batch.from_cohort(test).stratum
    risks = [
        window_incidence(timeline, log_hazard, log_risk, start, start + x, stratum)
        for x in horizons
    ]
    return torch.cat(risks, 1).movedim(-1, 0).numpy()


def _over_steps(
    train: Cohort,
    test: Cohort,
    features: tuple[Tensor, Tensor],
    landmark: float,
    horizons: np.ndarray,
) -> np.ndarray:
    """A Cox model for each transition, or Andersen and Gill's for the recurrences."""
    (known, new), schema, start = features, train.schema, landmark + train.tolerance
    times = torch.from_numpy(train.events().time).unique()
    times = times[(times > start) & (times <= start + horizons.max())]
    rates = new.new_zeros(len(new), 1, schema.n_causes, 1 + len(times))
    whole, stratum = Batch.from_cohort(train), Batch.from_cohort(test).stratum
    for cause in range(schema.n_causes):
        spells = train.spells(1 + cause)
        subject, entry, stop, event = (torch.from_numpy(x[spells.stop > start]) for x in spells[:4])
        if event.any():
            strata = None if whole.stratum is None else whole.stratum[subject]
            batch = whole._replace(duration=stop, event=event, entry=entry, stratum=strata)
            batch = batch._replace(
                weights=None if whole.weights is None else whole.weights[subject]
            )
            fit = fit_cox(known[subject], batch, 1, schema.n_strata)
            jumps = fit.baseline.design(times.expand(len(new), -1), stratum)
            log_rates = jumps.log_hazard(fit.baseline.log_jumps) + (new @ fit.weight)[:, None]
            rates[:, 0, cause, 1:] = bounded_exp(log_rates) * jumps.has_hazard
    steps, events = test.until(landmark).steps, make_events(schema, ModelOptions())
    assert steps is not None
    state, ends = (
        torch.from_numpy(steps.final_state()),
        [(times <= start + x).sum() for x in horizons],
    )
    risks = [events.forecast(rates[..., : 1 + end], state, True)[:, 0] for end in ends]
    return torch.stack(risks, 2).numpy()


def _features(cohort: Cohort, landmark: float, last_values: bool) -> np.ndarray:
    columns = [cohort.covariates_at(landmark)[:, without_groups(cohort.schema)[1]]]
    for values in cohort.values.T if last_values else ():
        seen = np.flatnonzero(~np.isnan(values) & by(cohort.time, landmark, cohort.tolerance))
        latest = seen[closes_subject(cohort.subject[seen])]
        columns.append(np.full((cohort.n_subjects, 1), np.nan))
        columns[-1][cohort.subject[latest], 0] = values[latest]
    return np.hstack(columns)
