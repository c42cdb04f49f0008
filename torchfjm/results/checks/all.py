"""Every check as one table, and the findings that a fit warns of by itself."""

import warnings
from collections.abc import Iterator

import pandas as pd

from torchfjm.data.cohort import Cohort
from torchfjm.errors import DataWarning
from torchfjm.results.checks.draws import draw_columns, sample_of
from torchfjm.results.checks.finding import as_table
from torchfjm.results.checks.hazard import hazard_checks
from torchfjm.results.checks.incidence import incidence_checks
from torchfjm.results.checks.noise import noise_checks, noise_of, serial_correlation
from torchfjm.results.checks.values import value_checks
from torchfjm.results.forecaster import Forecaster

MISLEADING_CORRELATION = 0.25
"""From here, each measurement carries under 60% of the information that it is credited with."""


def check_model(fit: Forecaster, cohort: Cohort) -> pd.DataFrame:
    """See `Fit.check`."""
    fit._whole(cohort, None)
    model, some = fit.model, sample_of(cohort)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        columns = draw_columns(fit, some)
    checks = [check for noise in noise_of(model, some, columns) for check in noise_checks(noise)]
    checks += value_checks(model, cohort)
    checks += hazard_checks(model, some, columns)
    if model.events.can_end and model.events.n_terminal:
        checks += incidence_checks(fit, some)
    return as_table(checks)


def misleading_noise(fit: Forecaster, cohort: Cohort) -> Iterator[str]:
    """A warning of the outcomes whose noise is so correlated that the intervals are wrong."""
    some = sample_of(cohort)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        noises = noise_of(fit.model, some, draw_columns(fit, some))
    table = as_table([check for noise in noises for check in serial_correlation(noise)])
    found = table[table.flagged & (table["size"] > MISLEADING_CORRELATION)]
    if len(found):
        sizes = ", ".join(f"{x.size:.2f} for {x.about!r}" for x in found.itertuples())
        yield (
            f"The noise is correlated from one measurement to the next ({sizes}), where the model "
            "assumes that it is not. So the curves and forecasts are too sure. "
            + " ".join(found.remedy.unique())
        )
