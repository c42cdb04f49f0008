"""The data analysis of Li, Xiao and Luo, with its appendices F and G, on any cohort."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from tqdm import tqdm

from torchfjm import metrics, plots
from torchfjm.api.comparison import compare
from torchfjm.api.fitting import Fitting
from torchfjm.api.gallery import Gallery
from torchfjm.api.selection import select_model
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.data.options import DataOptions
from torchfjm.errors import InputError
from torchfjm.options import FitOptions, ModelOptions, SelectOptions
from torchfjm.parallel import in_processes
from torchfjm.plots.canvas import canvas, colour_of, name_rows, note
from torchfjm.plots.groups import groups_of
from torchfjm.plots.histories import positions_of
from torchfjm.results.fit import Fit
from torchfjm.training.process_state import taking_turns

CURVES = {"n_basis", "smoothing", "domain"}
TWO_STEP = {"MFMM": "mfmm", "MFPCA": "mfpca", "PFL": "pfl"}
QUIET = {"enable_progress_bar": False}


@taking_turns()
def write_paper(gallery: Gallery, cohort: Cohort, config: Config) -> bool:
    """Returns whether the full model converged. Of the `model` keys it takes the `CURVES`."""
    if not cohort.schema.has_event or cohort.schema.has_steps:
        raise InputError(
            "The paper's analysis is of one event a subject. Give data.duration and data.event."
        )
    options, outcomes = config.paper, cohort.schema.outcomes
    ids = cohort.ids[positions_of(cohort, options.subjects)].tolist()
    groups_of(cohort, by := options.by or next(iter(cohort.schema.covariates), None))
    analysis, scheduled = _Analysis(config), _at_scheduled_times(cohort, config)
    with gallery.writing("The analysis of Li, Xiao and Luo"):
        gallery.figure(
            "figure_1",
            "Figure 1. Two subjects' markers",
            [partial(plots.trajectories, cohort, ids, x) for x in outcomes],
        )
        full = analysis.best(cohort)
        fits, ranks = (
            {"full": full},
            full.record.model.model_dump(include={"shared_rank", "specific_rank"}),
        )
        gallery.notes += full.warnings
        parts = [
            partial(plots.decomposition, full, cohort, x, id=ids[0], part=y)
            for x in outcomes[:2]
            for y in (None, "mean", "shared", "specific")
        ]
        gallery.figure("figure_2", "Figure 2. One subject's curves, and their parts", parts, 4)
        reduced: dict[str, Any] = {
            "A": {"association": "shared"},
            "B": {"association": "specific"},
            "C": {"specific_rank": 0},
        }
        for name, changes in reduced.items():
            with gallery.optional(f"The reduced model {name}"):
                fits[f"reduced {name}"] = analysis.best(cohort, **changes)
        with gallery.optional("The linear model"):
            fits["linear"] = analysis.fit(cohort, kind="linear")
        with gallery.optional("Table 1"):
            gallery.table(
                "table_1",
                "Table 1. Each model at its best ranks",
                compare(fits).loc[:, :"converged"].drop(columns=["kind", "method"]),
            )
        with gallery.optional("The tests of the reduced models"):
            nested = {"full": full} | {
                f"reduced {x}": analysis.fit(cohort, **ranks, **reduced[x]) for x in "AB"
            }
            gallery.table(
                "table_1_tests",
                "The reduced models at the full model's ranks",
                compare(nested).drop(
                    columns=["kind", "method", "baseline", "in_sample_concordance"]
                ),
            )
        analysis.estimates(
            gallery,
            cohort,
            full,
            fits.get("linear"),
            ("table_2", "figure_3", "f_estimates", "f_eigenfunctions"),
        )
        with gallery.optional("The comparison with the two-step methods"):
            analysis.against_two_steps(
                gallery, cohort, {x: fits[x] for x in ("full", "linear") if x in fits}
            )
        gallery.figure(
            "f_survival",
            "Appendix F. Fitted and observed survival",
            [partial(plots.survival, full, cohort, x) for x in dict.fromkeys([None, by])],
        )
        gallery.figure(
            "f_fitted",
            "Appendix F. Observed against fitted measurements",
            [partial(plots.observed_against_fitted, full, cohort, x) for x in outcomes],
        )
        gallery.figure(
            "f_subject",
            "Appendix F. One subject's curves, past the event",
            [partial(plots.past_event, full, cohort, x, id=ids[0]) for x in outcomes],
        )
        with gallery.optional("Appendix G"):
            again, linear = analysis.best(scheduled), None
            gallery.notes += [f"At the scheduled times: {x}" for x in again.warnings]
            with gallery.optional("The linear model at the scheduled times"):
                linear = analysis.fit(scheduled, kind="linear")
            analysis.estimates(
                gallery,
                scheduled,
                again,
                linear,
                ("g_coefficients", "g_means", "g_estimates", "g_eigenfunctions"),
            )
    return full.converged


class _Analysis:
    def __init__(self, config: Config) -> None:
        self.config, self.curves = (
            config,
            config.model.model_dump(include=CURVES, exclude_unset=True),
        )
        self.steering = config.fit.model_copy(update={"validation": 0, "method": "joint"})

    def fit(self, cohort: Cohort, method: str = "joint", **keys: Any) -> Fit:
        model = ModelOptions.parse(
            ({} if keys.get("kind") == "linear" else self.curves) | keys, "model"
        )
        steering = self.steering if method == "joint" else FitOptions(method="two_step")
        return Fitting(cohort, model, steering, self.config.trainer | QUIET).run()

    def best(self, cohort: Cohort, **keys: Any) -> Fit:
        """By BIC."""
        ranks = self.config.paper.ranks
        grid = SelectOptions(
            shared_ranks=ranks, specific_ranks=[0] if "specific_rank" in keys else ranks
        )
        sections = {
            "model": ModelOptions.parse(self.curves | keys, "model"),
            "fit": self.steering,
            "select": grid,
        }
        return select_model(cohort, self.config.model_copy(update=sections)).best

    def estimates(
        self,
        gallery: Gallery,
        cohort: Cohort,
        full: Fit,
        linear: Fit | None,
        names: tuple[str, ...],
    ) -> None:
        """The coefficients, the means, the other estimates and the eigenfunctions."""
        titles = [
            x.replace("_", " ").capitalize() if x[1] != "_" else f"Appendix {x[0].upper()}"
            for x in names
        ]
        methods, others = {"joint": full, "linear": linear}, full.parameters
        with gallery.optional("The two-step fit"):
            ranks = full.record.model.model_dump(include={"shared_rank", "specific_rank"})
            methods["two-step"] = two_step = self.fit(cohort, "two_step", **ranks)
            others = others.assign(two_step=two_step.parameters.estimate)

        def means(outcome: str, ax: Axes) -> None:
            for name, fit in methods.items():
                if fit is not None:
                    plots.mean_curve(
                        fit, cohort if fit is full else None, outcome, ax=ax, label=name
                    )

        gallery.table(names[0], f"{titles[0]}. The hazard's coefficients", full.coefficients)
        gallery.figure(
            names[1],
            f"{titles[1]}. Mean curves",
            [partial(means, x) for x in cohort.schema.outcomes],
        )
        gallery.table(names[2], f"{titles[2]}. The other estimates", others)
        processes = full.eigenfunctions(full.grid(2)).process.unique()
        gallery.figure(
            names[3],
            f"{titles[3]}. Eigenfunctions",
            [partial(plots.eigenfunctions, full, x) for x in processes],
        )

    def against_two_steps(self, gallery: Gallery, cohort: Cohort, joint: Mapping[str, Fit]) -> None:
        errors = {}
        for name, fit in ({**joint} | self._two_steps(cohort)).items():
            residuals = fit.residuals(cohort)
            errors[name] = (residuals.residual**2).groupby(residuals.outcome, sort=False).mean()
        table = pd.DataFrame(errors)
        gallery.table(
            "f_fitting_error", "Appendix F. Mean squared errors of the fitted markers", table
        )
        gallery.figure(
            "f_fitting_error",
            "Appendix F. Those errors",
            [partial(_bars, row) for _, row in table.iterrows()],
        )
        splits = range(self.config.paper.splits)
        each = in_processes(partial(self._split_half, cohort), splits, cohort.n_subjects)
        halves = pd.DataFrame(
            list(filter(None, tqdm(each, "Halves", len(splits), leave=False, disable=None)))
        )
        if len(halves) < len(splits):
            gallery.notes.append(f"{len(splits) - len(halves)} of the halves could not be fitted.")
        if len(halves):
            quartiles = halves.quantile([0.25, 0.5, 0.75]).T.set_axis(
                ["first quartile", "median", "third quartile"], axis=1
            )
            guide = "With all visits, the scores know how long each subject was followed."
            gallery.table(
                "f_concordance",
                "Appendix F. Concordance in held-out halves",
                quartiles.rename_axis("model"),
                guide,
            )
            gallery.figure(
                "f_concordance", "Appendix F. That concordance", [partial(_boxes, halves)]
            )

    def _two_steps(self, cohort: Cohort) -> dict[str, Fit]:
        share = self.config.paper.explained_variance
        return {
            name: self.fit(cohort, "two_step", kind=x, explained_variance=share)
            for name, x in TWO_STEP.items()
        }

    def _split_half(self, cohort: Cohort, number: int) -> dict[str, float]:
        """The other half's concordance, from all its visits as in the paper, and from its first."""
        known = (
            np.random.default_rng(self.config.fit.seed * 10**6 + number).permutation(
                cohort.n_subjects
            )
            % 2
            == 0
        )
        test, found = cohort.subset(~known), {}
        first = (
            pd.Series(test.time).groupby(test.ids[test.subject]).min().reindex(test.ids).fillna(0)
        )
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            for name, fit in self._two_steps(cohort.subset(known)).items():
                for visits, landmark in (("all visits", None), ("first visit", first)):
                    features = np.column_stack([test.covariates, fit.scores(test, landmark).mean])
                    risk = features @ fit.coefficients.estimate.to_numpy()[: features.shape[1]]
                    found[f"{name}, {visits}"] = metrics.concordance(
                        test.duration, test.cause == 1, risk, test.entry, test.stratum
                    )
        return found


def _at_scheduled_times(cohort: Cohort, config: Config) -> Cohort:
    """By default each visit moves to a multiple of a short gap, and stays within follow-up."""
    if keys := config.paper.scheduled:
        return Cohort.from_options(
            DataOptions.parse(config.data.model_dump(exclude_unset=True) | keys, "paper.scheduled")
        )
    gaps = np.diff(cohort.time)[np.diff(cohort.subject) == 0]
    gap = float(f"{np.quantile(gaps[gaps > 0], 0.25):.1g}") if (gaps > 0).any() else 1.0
    start, end = cohort.start[cohort.subject], cohort.duration[cohort.subject]
    steps = np.minimum(np.round((cohort.time - start) / gap), np.floor((end - start) / gap))
    return replace(cohort, time=np.clip(start + gap * steps, cohort.time.min(), cohort.time.max()))


def _bars(errors: pd.Series, ax: Axes) -> None:
    canvas(ax, f"mean squared error of {errors.name}", "")
    ax.barh(range(len(errors)), errors, color=colour_of(0))
    name_rows(ax, errors.index)


def _boxes(halves: pd.DataFrame, ax: Axes) -> None:
    canvas(ax, "concordance", "")
    quartiles, places = halves.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy(), range(halves.shape[1])
    ax.hlines(places, quartiles[0], quartiles[4], colour_of(0), lw=1)
    ax.hlines(places, quartiles[1], quartiles[3], colour_of(0), lw=6)
    ax.plot(quartiles[2], places, "|", color="white", ms=8)
    name_rows(ax, halves.columns)
    note(ax, "range, quartiles and median")
