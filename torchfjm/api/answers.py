"""The answers that a config asks for, of a run that has been fitted."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchfjm import plots
from torchfjm.api.fitting import Fitting
from torchfjm.api.gallery import Gallery
from torchfjm.api.resampling import bootstrap, pool
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.options import AnswersOptions
from torchfjm.results.answers.marginal import ASSUMPTIONS
from torchfjm.results.fit import Fit
from torchfjm.training.process_state import taking_turns

CURVE_POINTS = 25


@taking_turns()
def write_answers(gallery: Gallery, fit: Fit, cohort: Cohort, config: Config) -> None:
    options, level = config.answers, config.answers.level
    with gallery.writing("Answers"):
        gallery.notes += fit.warnings
        gallery.table("estimates", "Estimates", fit.estimates(level))
        if len(ratios := fit.marker_ratios(level=level)):
            gallery.table("marker_ratios", "Each marker's effect on the hazard", ratios)
        if options.tests:
            gallery.table("tests", "Wald tests", fit.wald_test(options.tests))
        _marginal(gallery, fit, cohort, options)
        if options.replicates:
            check = fit.simulated_check(cohort, options.replicates, config.fit.seed, level)
            panels = [
                partial(plots.simulated_check, check, x or None) for x in check.about.unique()
            ]
            gallery.figure("simulated_check", "The data against simulations from the fit", panels)
            gallery.table("simulated_check", "The numbers of that check", check)
        if options.resamples:
            how: Any = {"resamples": options.resamples, "seed": config.fit.seed, "level": level}
            gallery.table("bootstrap", "The bootstrap", bootstrap(fit, cohort, **how).table)
        if options.imputations:
            each = (
                Cohort.from_options(config.data.model_copy(update={"path": x, "dataset": None}))
                for x in options.imputations
            )
            fits = [Fitting(x, config.model, config.fit, config.trainer).run() for x in each]
            gallery.table("pooled", "Pooled over the imputations", pool(fits, level))
        if options.recalibrate:
            found = fit.recalibrate(Cohort.from_schema(fit.schema, options.recalibrate))
            found.save(gallery.folder / "recalibrated")
            factors = found.to_dict()["recalibration"]
            rows = {f"baseline of {x}": y for x, y in factors["hazard_ratios"].items()}
            table = pd.DataFrame({"factor": rows | {"coefficients": factors["slope"]}})
            gallery.table("recalibration", "Recalibration", table.rename_axis("part"))


def _marginal(gallery: Gallery, fit: Fit, cohort: Cohort, options: AnswersOptions) -> None:
    """Each table is at the config's times, and its figure is over all the times until those."""
    schema, by = fit.schema, options.by
    start = (
        options.start if options.start is not None else cohort.common_start() * bool(schema.entry)
    )
    seen = cohort.events().time if schema.has_event else cohort.time
    usual = [
        float(f"{x:.2g}")
        for x in np.quantile(
            seen[seen > start] if (seen > start).any() else seen, [0.25, 0.5, 0.75]
        )
    ]
    times = np.unique(options.times or np.maximum(usual, start))
    grid = np.union1d(np.linspace(start, times[-1], CURVE_POINTS), times)
    how: Any = {"values": options.values, "start": start, "level": options.level}

    def add(name: str, title: str, apart: str = "", guide: str = "") -> None:
        table = getattr(fit, name)(cohort, grid, by, **how)
        kinds = [{apart: x} for x in table[apart].unique()] if apart else [{}]
        gallery.figure(name, title, [partial(plots.over_time, table, **x) for x in kinds])
        gallery.table(
            name,
            f"{title}, at some times",
            table[table.time.isin(times)].reset_index(drop=True),
            guide,
        )

    if fit.model.events.can_end:
        add("marginal_survival", "Marginal survival")
        gallery.table(
            "restricted_mean",
            f"Restricted means, until {times[-1]:g}",
            fit.restricted_mean(cohort, times[-1], by, **how),
        )
    if schema.n_causes > 1 or schema.has_steps:
        add("marginal_incidence", "Marginal incidence", "state" if schema.state_names else "cause")
    if by and fit.model.events.can_end:
        add("marginal_contrasts", "Contrasts of the marginal survival", "contrast")
        with gallery.optional("The division of the effect"):
            add("mediation", "Direct and indirect effects", "measure", ASSUMPTIONS)
    add("marginal_means", "The markers' marginal means", "outcome")
    if by:
        add("marginal_mean_differences", "Differences in the markers' means", "outcome")
