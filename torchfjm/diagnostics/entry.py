"""Whether the model can believe that the subjects survived until their delayed entry."""

import warnings

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.errors import DataWarning
from torchfjm.nn.likelihood.base import LEAST_LOG_SURVIVAL, Subjects
from torchfjm.results.forecaster import Forecaster

IMPLAUSIBLE = -12.0
"""The log of a chance of surviving until entry, which is about 1 in 160,000."""


@torch.no_grad()
def implausible_entrants(fit: Forecaster, cohort: Cohort) -> tuple[str | None, bool]:
    """Any warning of subjects who could hardly have entered, and whether they stopped the climb."""
    if cohort.entry is None or not cohort.schema.has_event or fit._plug_in:
        return None, False
    likelihood = fit.model.likelihood()

    def work(subjects: Subjects, batch: Batch, times: Tensor) -> Tensor:
        entering = subjects.at_entry()
        assert entering is not None
        return likelihood(entering).log_likelihood

    with warnings.catch_warnings(action="ignore", category=DataWarning):
        logs = fit._over_chunks(fit._whole(cohort, None), cohort.duration[None], work)
    is_lost = bool(logs.min() < LEAST_LOG_SURVIVAL / 10)
    count = int((logs < IMPLAUSIBLE).sum())
    if not (is_lost or (count and fit.model.association.linked)):
        return None, False
    effect = (
        "the likelihood cannot be computed" if is_lost else "the association is drawn towards 0"
    )
    return (
        f"By the model, {count:,} subject{'s' * (count > 1)} had under 1 chance in 100,000 of "
        f"staying event-free until their entry. The fit conditions on that, so {effect}. Look for "
        "extreme covariates among the late entrants. If a covariate was measured at entry and did "
        "not hold before, start the clock there with data.origin."
    ), is_lost
