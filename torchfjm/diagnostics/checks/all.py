"""Every check as one table, and the findings that a fit warns of by itself."""

import warnings
from collections.abc import Iterator

import pandas as pd

from torchfjm.data.cohort import Cohort
from torchfjm.diagnostics.checks.draws import draw_columns, sample_of
from torchfjm.diagnostics.checks.finding import as_table
from torchfjm.diagnostics.checks.hazard import hazard_checks
from torchfjm.diagnostics.checks.incidence import incidence_checks
from torchfjm.diagnostics.checks.noise import noise_checks, noise_of, serial_correlation
from torchfjm.diagnostics.checks.values import value_checks
from torchfjm.diagnostics.remedies import Remedies
from torchfjm.errors import DataWarning
from torchfjm.results.forecaster import Forecaster
from torchfjm.results.record import Record

MISLEADING_CORRELATION = 0.25
"""From here, each measurement carries under 60% of the information that it is credited with."""


def check_fit(fit: Forecaster, record: Record, cohort: Cohort) -> pd.DataFrame:
    """See `Fit.check`."""
    digests = record.digests
    if not (digests and digests.whole == cohort.portable_digest()):
        fit._whole(cohort, None)  # Other subjects than its own pass the gate.
    remedies = Remedies(cohort, record.model, record.fit)
    model, some = fit.model, sample_of(cohort)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        columns = draw_columns(fit, some)
    checks = [*value_checks(model, remedies)]
    first = {x.about: x for x in reversed(checks) if x.matters}
    for noise in noise_of(model, some, columns):
        # Codes, bounds and levels spoil the noise too, and their remedy is then the one to take.
        cause = first.get(noise.name)
        checks += [
            x._replace(remedy=cause.remedy) if cause else x for x in noise_checks(noise, remedies)
        ]
    if not cohort.schema.has_illness:  # whose counts of each transition are not known
        checks += hazard_checks(model, some, columns, remedies)
    if model.events.can_end and model.events.n_terminal:
        checks += incidence_checks(fit, some)
    return as_table(checks, _in_hazard(remedies))


def _in_hazard(remedies: Remedies) -> set[str]:
    """Any outcome shapes the scores, but only a named one has a value or a slope in the hazard."""
    schema, found = remedies.cohort.schema, set[str]()
    for own in map(remedies.model.for_event, schema.event_names):
        if own.association != "none":
            found.update(own.curve_features(schema.outcomes) or schema.outcomes)
    return found


def misleading_noise(fit: Forecaster, remedies: Remedies) -> Iterator[str]:
    """A warning of the outcomes whose noise is so correlated that the intervals are wrong."""
    some = sample_of(remedies.cohort)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        noises = noise_of(fit.model, some, draw_columns(fit, some))
    table = as_table(
        [
            x._replace(matters=x.size > MISLEADING_CORRELATION)
            for noise in noises
            for x in serial_correlation(noise, remedies)
        ]
    )
    found = table[table.flagged]
    if len(found):
        sizes = ", ".join(f"{x.size:.2f} for {x.about!r}" for x in found[:8].itertuples())
        sizes += f", and {len(found) - 8} more" * (len(found) > 8)
        yield (
            f"The noise is correlated from one measurement to the next ({sizes}), where the model "
            "assumes that it is not. So the curves and forecasts are too sure. "
            + " ".join(found.remedy.unique()[:8])
        )
